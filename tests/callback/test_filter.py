import pickle
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import labels
from benchmarks.lightning_probe import Probe, loader, trainer
from benchmarks.synthetic import regression
from torch_adacrr import FitWarning
from torch_adacrr._classes import sample
from torch_adacrr.lightning import NoisyLabelFilter

from ..helpers import agreement, noisy_blobs
from ..processes import run_ranks

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

X, Y, TRUTH = noisy_blobs(rows=600, separation=5)
CLEAN = Y == TRUTH


def train(module=None, data=None, *extra, epochs=2, options=(), **settings):
    callback, module = NoisyLabelFilter(**settings), Probe(20, 5) if module is None else module
    runner = trainer(callback, *extra, max_epochs=epochs, **dict(options))
    runner.fit(module, loader(X, Y, 100) if data is None else data)
    return callback, module, runner


def found(callback, clean=CLEAN):
    return labels.f1(torch.ones_like(clean).index_fill_(0, callback.suspects(), False), clean)


def stored_features(callback):
    callback.keep_rows = True
    rows = callback.state_dict()["memory"]["rows"]
    return rows["X"][rows["numbers"].argsort()]


class Recording(Probe):
    def on_after_backward(self):
        self.gradient = self.head.weight.grad.clone()


def test_masked_rows_give_no_gradient_and_ignored_rows_are_left_alone():
    y = Y.masked_fill(torch.arange(600) % 10 == 0, -100)
    callback, module, runner = train(Recording(20, 5, lr=0.0), loader(X, y, 600), epochs=1, indices=2)
    kept = (y != -100).index_fill(0, callback.suspects(), False)
    (expected,) = torch.autograd.grad(cross_entropy(module(X[kept]), y[kept]), module.head.weight)
    torch.testing.assert_close(module.gradient, expected)
    assert found(callback, CLEAN | (y == -100)) > 0.97 and len(callback.result.mask) == 540
    assert runner.callback_metrics["label_filter/kept_fraction"] == pytest.approx(kept.sum() / 540)


@pytest.mark.parametrize("options", [{}, {"precision": "bf16-mixed"}, {"accumulate_grad_batches": 3}], ids=str)
def test_names_the_wrong_rows_under_shuffling(options):
    callback, module, _ = train(indices=2, options=options)
    assert found(callback) > 0.97 and torch.equal(callback.suspects(5), callback.result.suspects(5))
    assert not module.head._forward_hooks and pickle.loads(pickle.dumps(module.head)).weight.shape == (5, 20)


def test_row_numbers_come_from_the_sampler_or_are_refused():
    assert found(train(data=loader(X, Y, 100, shuffle=False))[0]) > 0.97
    callback = train()[0]
    assert len(callback.result.mask) == 600 and callback.result.noise_fraction == pytest.approx(0.3, abs=0.02)
    for name_rows in (callback.suspects, callback.result.suspects, callback.result.to_frame):
        with pytest.raises(ValueError, match="indices="):
            name_rows()


class Keyed(Probe):
    def training_step(self, batch, index):
        return super().training_step((batch["x"], batch["label"]), index)


@pytest.mark.parametrize(
    "settings", [{"indices": "row"}, {"labels": lambda b: b["label"], "indices": lambda b: b["row"]}]
)
def test_dict_batches(settings):
    rows = [{"x": X[i], "label": Y[i], "row": i} for i in range(600)]
    assert found(train(Keyed(20, 5), DataLoader(rows, 100, shuffle=True), **settings)[0]) > 0.97


class Backbone(Probe):
    """A frozen layer, then dropout, so that no row has the same features twice."""

    def __init__(self):
        super().__init__(20, 5)
        self.body = nn.Sequential(nn.Linear(20, 20).requires_grad_(False), nn.Dropout(0.05))
        nn.init.eye_(self.body[0].weight)

    def forward(self, X):
        return self.head(self.body(X))


@pytest.mark.parametrize("indices", [2, None])
def test_changing_features_enter_the_sample_once(indices):
    callback, _, runner = train(Backbone(), epochs=4, indices=indices)
    assert len(callback.result.mask) == 600
    assert runner.callback_metrics["label_filter/kept_fraction"] == pytest.approx(0.7, abs=0.02)


def test_memory_is_bounded_and_rows_outside_it_are_still_named(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 250)
    sizes = []
    for epochs in (2, 5):
        callback = train(epochs=epochs, indices=2)[0]
        sizes.append(len(pickle.dumps(callback.state_dict())))
        assert len(callback.result.mask) == 250 and found(callback) > 0.95
    assert sizes[1] < 1.02 * sizes[0]


def test_regression_wins_back_the_clean_rows_error():
    p = regression(2000, 5, rate=0.4)
    X, y = p.X.float(), p.y.float()
    _, filtered, _ = train(Probe(5, 1), loader(X, y, 250), epochs=30)
    trainer(max_epochs=30).fit(clean := Probe(5, 1), loader(X[p.clean], y[p.clean], 150))
    assert p.error(filtered.head.weight.detach()) < 2 * p.error(clean.head.weight.detach())


class Binary(Probe):
    def __init__(self):
        super().__init__(20, 1)
        self.automatic_optimization = False

    def training_step(self, batch, _):
        self.optimizers().zero_grad()
        self.manual_backward(binary_cross_entropy_with_logits(self(batch[0])[:, 0], batch[1]))
        self.optimizers().step()


def test_one_logit_under_manual_optimisation():
    X, y, truth = noisy_blobs(0.2, rows=600, classes=2)
    assert found(train(Binary(), loader(X, y.float(), 100), indices=2)[0], y == truth) > 0.93


class Tagger(Probe):
    def training_step(self, batch, _):
        return cross_entropy(self(batch[0]).mT, batch[1])


def test_a_label_per_token():
    callback = train(Tagger(20, 5), loader(X.view(200, 3, 20), Y.view(200, 3), 50), indices=2)[0]
    assert found(callback, CLEAN.view(200, 3).all(1)) > 0.97


class TwoHeads(Probe):
    def __init__(self):
        super().__init__(20, 5)
        self.other = nn.Linear(20, 5)

    def training_step(self, batch, _):
        return cross_entropy(self.head(batch[0]), batch[1]) + cross_entropy(self.other(batch[0]), batch[2])


def test_two_heads_have_a_filter_each():
    module, data = TwoHeads(), DataLoader(TensorDataset(X, Y, TRUTH), 100)
    second = NoisyLabelFilter(module.other, labels=2)
    first, _, runner = train(module, data, second, head="head")
    assert found(first) > 0.97 and len(second.suspects()) < 5 and first.state_key != second.state_key
    assert runner.callback_metrics["label_filter/other/kept_fraction"] > 0.99


class Stacked(Probe):
    def __init__(self):
        super().__init__(20, 5, lr=1e-4)
        self.first = nn.Linear(20, 20)  # registered last, but called first

    def forward(self, X):
        return self.head(self.first(X))


def test_the_last_layer_called_is_the_head():
    with pytest.warns(FitWarning, match="inputs need gradients"):
        assert found(train(Stacked(), indices=2)[0]) > 0.9


class Idle(TwoHeads):
    training_step = Probe.training_step


@pytest.mark.parametrize(
    ("module", "y", "settings", "cause"),
    [
        (Probe(20, 5), Y, {"head": "missing"}, "head="),
        (Idle(), Y, {"head": "other"}, "head="),
        (Probe(20, 5), Y, {"labels": "label"}, "labels="),
        (Probe(20, 5), Y, {"labels": 0}, "labels="),
        (Probe(20, 5), Y, {"indices": 7}, "indices="),
        (Probe(20, 5), Y + 3, {}, "labels="),
    ],
)
def test_what_it_cannot_judge_raises_on_the_first_batch(module, y, settings, cause):
    with pytest.raises(ValueError, match=cause):
        train(module, loader(X, y, 100), options={"max_steps": 1}, **settings)


def test_filtering_nothing_is_not_silent():
    with pytest.warns(FitWarning, match="filtered nothing"):
        train(data=loader(X, Y * 0, 100))


@pytest.mark.filterwarnings("ignore:You're resuming")
@pytest.mark.parametrize("steps", [1, 4, 6, 9])
def test_resumes_with_its_state(steps, tmp_path):
    saver = L.pytorch.callbacks.ModelCheckpoint(tmp_path, "stop", every_n_train_steps=steps)
    options = {"max_steps": steps, "enable_checkpointing": True}
    stopped = train(None, None, saver, indices=2, keep_rows=True, options=options)[0]
    saved = torch.load(tmp_path / "stop.ckpt", weights_only=True)["callbacks"][stopped.state_key]

    class Check(L.Callback):
        def on_train_start(self, *_):
            self.keys = resumed.state_dict()["memory"]["rows"]["keys"]

    resumed, check = NoisyLabelFilter(indices=2, keep_rows=True), Check()
    trainer(resumed, check, max_epochs=3).fit(
        Probe(20, 5), loader(X, Y, 100), ckpt_path=tmp_path / "stop.ckpt", weights_only=True
    )
    assert torch.equal(check.keys, saved["memory"]["rows"]["keys"]) and len(check.keys) == min(600, 100 * steps)
    assert found(resumed) > 0.97


@pytest.mark.filterwarnings("ignore:You're resuming", "ignore:Be aware")
@pytest.mark.parametrize("folder", ["format_1", "format_2", "releases/format_3", "format_4", "format_5"])
def test_a_saved_checkpoint_resumes(folder):
    X, y, truth = noisy_blobs(rows=150, features=4, classes=3, separation=6)
    callback, path = NoisyLabelFilter(indices=2), Path(__file__).parents[1] / folder / "callback.ckpt"
    # One batch is too few to fit on, so every verdict must come from the file.
    trainer(callback, max_steps=4).fit(Probe(4, 3), loader(X, y, 5), ckpt_path=path, weights_only=True)
    assert found(callback, y == truth) > 0.8


def test_builds_from_yaml(tmp_path, monkeypatch):
    (tmp_path / "config.yaml").write_text("""
model: {features: 20, outputs: 5}
trainer:
  {max_epochs: 1, accelerator: cpu, logger: false, enable_checkpointing: false, enable_progress_bar: false,
   callbacks: [{class_path: torch_adacrr.lightning.NoisyLabelFilter, init_args: {head: head, labels: 1, indices: 2}}]}
""")
    monkeypatch.setattr("sys.argv", ["train"])
    arguments = ["--config", str(tmp_path / "config.yaml")]
    cli = LightningCLI(Probe, run=False, save_config_callback=None, seed_everything_default=False, args=arguments)
    cli.trainer.fit(cli.model, loader(X, Y, 100))
    assert found(cli.trainer.callbacks[0]) > 0.97


def train_on_rank(rank, world):
    rows = torch.arange(600)[rank::world]
    all_wrong = rows[~CLEAN[rows]][:3]
    sizes = [[150, 100, 50], [60, 40, 200]][rank]
    batches = [(X[part], Y[part], part) for part in (*rows.split(sizes), all_wrong if rank else rows[:9])]
    options = {"strategy": "ddp", "devices": world, "plugins": [TorchElasticEnvironment()]}
    callback, module, runner = train(
        data=DataLoader(batches, None), indices=2, options=options | {"use_distributed_sampler": False}
    )
    return module.head.weight.detach(), callback.suspects(), runner.callback_metrics["label_filter/kept_fraction"]


def test_two_processes_end_with_equal_weights_and_suspects(tmp_path):
    first, second = run_ranks(train_on_rank, 2, tmp_path)
    assert all(torch.equal(a, b) for a, b in zip(first, second, strict=True)) and first[0].isfinite().all()
    assert labels.f1(torch.ones_like(CLEAN).index_fill_(0, first[1], False), CLEAN) > 0.97
    assert first[2] == pytest.approx(0.7, abs=0.02)


def test_banking77(banking):
    y = labels.spoil(banking["y"], "symmetric", 0.4, seed=0)
    callback, module, _ = train(Probe(384, 77), loader(banking["X"], y), epochs=20, indices=2)
    assert found(callback, y == banking["y"]) >= 0.95
    assert agreement(module(banking["X_test"]).argmax(1), banking["y_test"]) > 0.9
