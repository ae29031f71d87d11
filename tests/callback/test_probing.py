"""Probes as people really run them: sweeps of heads, backbones that still learn, and batches as they come."""

import io
import itertools

import lightning as L
import pytest
import torch
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot
from torch.utils.data import DataLoader, Subset, default_collate

from benchmarks.lightning_probe import Probe, Sweep, loader, trainer
from torch_adacrr import FitWarning
from torch_adacrr.lightning import NoisyLabelFilter

from ..helpers import noisy_blobs
from ..processes import run_ranks
from .test_filter import TRUTH, X, Y, found, stored_features, train
from .test_modules import Custom

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

ROWS = loader(X, Y).dataset


def state_size(callback):
    torch.save(callback.state_dict(), file := io.BytesIO())
    return file.tell()


class RecordingSweep(Sweep):
    def on_after_backward(self):
        self.gradients = [head.weight.grad.clone() for head in self.heads]


@pytest.mark.parametrize("naming", ["none", "names", "layers", "list", "its name"])
def test_many_heads_share_one_store_and_get_no_gradient_from_a_suspect(naming):
    module = RecordingSweep(20, 5, [0.0] * 3)
    head = {"names": [f"heads.{n}" for n in range(3)], "layers": list(module.heads), "list": module.heads}
    callback = train(module, loader(X, Y, 600), head=(head | {"its name": "heads"}).get(naming), indices=2)[0]
    kept = torch.ones(600, dtype=torch.bool).index_fill(0, callback.suspects(), False)
    for layer, gradient in zip(module.heads, module.gradients, strict=True):
        torch.testing.assert_close(
            gradient, torch.autograd.grad(cross_entropy(layer(X[kept]), Y[kept]), layer.weight)[0]
        )
    assert found(callback) > 0.97 and state_size(callback) < 1.01 * state_size(train(indices=2)[0])


def test_last_layers_on_different_features_are_in_doubt():
    class Apart(Sweep):
        def training_step(self, batch, _):
            return sum(cross_entropy(head(batch[0] + n), batch[1]) for n, head in enumerate(self.heads))

    with pytest.raises(ValueError, match=r"head=.*\['heads.0', 'heads.1'\]"):
        train(Apart(20, 5, [0.1, 0.1]))


class Online(Sweep):
    """Heads on a backbone that begins by seeing two features of twenty, and learns to pass them all on."""

    def __init__(self):
        super().__init__(20, 5, [0.1, 0.3])
        self.backbone = nn.Linear(20, 20, bias=False)
        self.backbone.weight.data = (
            torch.ones(20, 1) * torch.eye(20)[0] + torch.arange(20.0)[:, None] * torch.eye(20)[1] / 9
        )

    def training_step(self, batch, index):
        features = self.backbone(batch[0])
        lesson = (self.backbone.weight - torch.eye(20)).square().sum()
        return lesson + super().training_step([features.detach(), batch[1]], index)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.03)


HEADS = ["heads.0", "heads.1"]


@pytest.mark.parametrize("indices", [2, None])
def test_an_online_probe_is_judged_on_its_latest_features(indices):
    callback, module, _ = train(Online(), loader(X, Y, 100, shuffle=False), head=HEADS, indices=indices, epochs=8)
    stored = stored_features(callback)
    assert found(callback) > 0.97 and (stored - module.backbone(X)).abs().mean() < 0.1


def test_a_backbone_whose_weights_are_flat_is_seen_to_learn():
    """FSDP flattens them."""

    class Flat(Probe):
        def __init__(self):
            super().__init__(20, 5)
            self.flat = nn.Parameter(torch.eye(20).flatten())

        def training_step(self, batch, index):
            lesson = (self.flat - 1.001 * torch.eye(20).flatten()).square().sum()
            return lesson + super().training_step([batch[0] @ self.flat.detach().view(20, 20), batch[1]], index)

    assert train(Flat(), indices=2, epochs=1)[0].state_dict()["memory"]["values"]["cautious"]


def test_features_that_drift_with_no_weights_in_sight_are_renewed():
    class Sharpening(Probe):
        def forward(self, X):
            return self.head(X * (torch.arange(20) < (2 if self.current_epoch < 1 else 20)))

    assert found(train(Sharpening(20, 5), indices=2, epochs=4)[0]) > 0.97


def test_the_weights_of_another_task_do_not_weaken_the_mask():
    class TwoTasks(Sweep):
        def training_step(self, batch, _):
            return cross_entropy(self.heads[0](batch[0]), batch[1]) + self.heads[1](batch[0]).square().mean()

    X, y, _ = noisy_blobs(rows=600, separation=2)
    callback, _, runner = train(TwoTasks(20, 5, [0.1, 0.1]), loader(X, y, 100), head="heads.0", indices=2, epochs=3)
    assert runner.callback_metrics["label_filter/kept_fraction"] == pytest.approx(1 - len(callback.suspects()) / 600)


@pytest.mark.filterwarnings("ignore:You're resuming")
def test_an_online_sweep_resumes(tmp_path):
    saver = L.pytorch.callbacks.ModelCheckpoint(tmp_path, "stop", every_n_train_steps=15)
    train(
        Online(), None, saver, head=HEADS, indices=2, epochs=9, options={"max_steps": 15, "enable_checkpointing": True}
    )
    resumed = NoisyLabelFilter(HEADS, indices=2)
    trainer(resumed, max_epochs=9).fit(Online(), loader(X, Y, 100), ckpt_path=tmp_path / "stop.ckpt")
    assert found(resumed) > 0.97 and len(resumed.result.mask) == 600


def online_sweep_on_rank(rank, world):
    options = {"strategy": "ddp", "devices": world, "plugins": [TorchElasticEnvironment()]}
    callback, module, _ = train(Online(), loader(X, Y, 50), head=HEADS, indices=2, epochs=8, options=options)
    return module.heads[1].weight.detach(), callback.suspects(), torch.tensor(found(callback))


def test_an_online_sweep_in_two_processes(tmp_path):
    first, second = run_ranks(online_sweep_on_rank, 2, tmp_path)
    assert all(torch.equal(a, b) for a, b in zip(first, second, strict=True)) and first[2] > 0.97


def test_all_that_the_callback_tells_is_in_the_users_row_numbers():
    part = torch.randperm(600, generator=torch.Generator().manual_seed(0))[:400].tolist()
    data = DataLoader(Subset(ROWS, part), 100)
    callback = train(data=data, indices=2)[0]
    table = callback.result.to_frame()
    assert table["given"].to_dict() == {row: Y[row] for row in part} and "callback.to_verify" in str(callback.result)
    assert set(table.index[~table["kept"]]) == set(callback.suspects().tolist())
    assert torch.equal(callback.result.suspects(), callback.suspects())

    answers = {row: int(TRUTH[row]) for row in callback.to_verify(60).tolist()}
    absent = min(set(range(600)) - set(part))
    with pytest.warns(FitWarning, match=rf"never brought, such as \[{absent}\]"):
        callback = train(data=data, indices=2, verified=answers | {absent: 0})[0]
    assert callback.result.audit.rows == 60 and not answers.keys() & set(callback.to_verify(400).tolist())
    assert set(callback.to_recheck(5).tolist()) < answers.keys()


STACKED = {
    "cat": lambda m, X, y: cross_entropy(m(torch.cat([X, X + 0.1 * X.roll(1, 1)])), y.repeat(2)),
    "interleaved": lambda m, X, y: cross_entropy(m(X.repeat_interleave(3, 0)), y.repeat_interleave(3)),
}


@pytest.mark.parametrize(
    ("step", "labels"),
    [
        ("cat", None),
        ("cat", lambda b: b[1].repeat(2)),
        ("interleaved", None),
        ("interleaved", lambda b: b[1].repeat_interleave(3)),
    ],
)
def test_stacked_views(step, labels):
    class Recording(Custom):
        def on_after_backward(self):
            self.gradient = self.head.bias.grad.clone()

    (module := Recording(STACKED[step])).lr = 0.0
    callback = train(module, loader(X, Y, 600), labels=labels, indices=2)[0]
    kept = torch.ones(600, dtype=torch.bool).index_fill(0, callback.suspects(), False)
    assert found(callback) > 0.97
    torch.testing.assert_close(
        module.gradient, torch.autograd.grad(STACKED[step](module, X[kept], Y[kept]), module.head.bias)[0]
    )


@pytest.mark.parametrize("skipped", [0, 200])
def test_rows_keep_their_numbers_after_a_batch_that_is_none(skipped):
    data = DataLoader(ROWS, 100, collate_fn=lambda rows: None if rows[0][2] == skipped else default_collate(rows))
    table = train(data=data)[0].result.to_frame()
    assert table["given"].to_dict() == {row: Y[row] for row in range(600) if row // 100 != skipped // 100}


@pytest.mark.parametrize("classes", [2, 3, 4])
@pytest.mark.parametrize("where", ["loss", "batch"])
def test_smoothed_labels_are_ordinary_labels(classes, where):
    X, y, truth = noisy_blobs(0.2, rows=600, classes=classes, separation=6)
    module = Custom(lambda m, X, y: cross_entropy(m(X), y, label_smoothing=0.2 * (where == "loss")), classes)
    targets = y if where == "loss" else 0.8 * one_hot(y) + 0.2 / classes
    assert found(train(module, loader(X, targets, 100), indices=2, epochs=5)[0], y == truth) > 0.97


def test_smoothed_targets_of_one_logit_are_two_classes():
    X, y, truth = noisy_blobs(0.2, rows=600, classes=2, separation=6)
    module = Custom(lambda m, X, y: binary_cross_entropy_with_logits(m(X)[:, 0], y), outputs=1)
    assert found(train(module, loader(X, 0.9 * y + 0.05, 100), indices=2)[0], y == truth) > 0.97


def mixing(pattern):
    turns, shares = itertools.cycle(pattern), itertools.cycle([0.6, 0.137, 1e-9, 0.999])

    def collate(rows):
        X, y, numbers = default_collate(rows)
        share, targets = next(shares), one_hot(y, 5).float()
        return (
            [X.flip(0).lerp(X, share), targets.flip(0).lerp(targets, share), numbers]
            if next(turns)
            else [X, y, numbers]
        )

    return DataLoader(ROWS, 100, shuffle=True, collate_fn=collate, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("relabel", [False, True])
@pytest.mark.parametrize("pattern", [(0, 1), (1, 1, 0)])
def test_mixing_in_some_batches_only(pattern, relabel):
    module = Custom(lambda m, X, y: cross_entropy(m(X), y))
    assert found(train(module, mixing(pattern), indices=2, epochs=12, relabel=relabel)[0]) > 0.96


def test_mixing_in_every_batch_names_no_row():
    with pytest.warns(FitWarning, match="mixed"):
        callback = train(Custom(lambda m, X, y: cross_entropy(m(X), y)), mixing([1]), indices=2)[0]
    with pytest.raises(ValueError, match="mix"):
        callback.suspects()


def test_labels_passed_as_indices_get_a_warning():
    with pytest.warns(FitWarning, match="not its label"):
        train(indices=1)


def test_a_second_run_without_the_answers_warns():
    callback, module, runner = train(indices=2, verified={row: int(TRUTH[row]) for row in range(10)})
    callback.verified, runner.fit_loop.max_epochs = None, 3
    with pytest.warns(FitWarning, match="`verified` again"):
        runner.fit(module, loader(X, Y, 100))
