from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot
from torch.utils.data import DataLoader, TensorDataset, default_collate

from benchmarks.lightning_probe import Probe, Sweep, loader, trainer
from torch_adacrr import FitWarning, RobustLinearTrainer, fit, load
from torch_adacrr.lightning import NoisyLabelFilter

from ..helpers import agreement, noisy_blobs

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

X, Y, TRUTH = noisy_blobs(rows=600, separation=5)


class Recording(Probe):
    """Remembers the label that each row last trained under. An `early` one converts them before it calls the head."""

    def __init__(self, outputs=5, early=False):
        super().__init__(20, outputs)
        self.early, self.trained = early, torch.full((600,), -1)

    def training_step(self, batch, _):
        before = batch[1].clone()
        logits = self(batch[0])
        y = before if self.early else batch[1]
        self.trained[batch[2]] = y
        return (
            cross_entropy(logits, y)
            if logits.shape[1] > 1
            else binary_cross_entropy_with_logits(logits[:, 0], y.float())
        )


def train(module, data, epochs=2, **settings):
    callback = NoisyLabelFilter(relabel=True, **settings)
    trainer(callback, max_epochs=epochs).fit(module, data)
    return callback


@pytest.mark.parametrize(("indices", "early"), [(2, False), (2, True), (None, False)])
def test_rows_train_under_their_suggested_labels(indices, early):
    module = Recording(early=early)
    train(module, loader(X, Y, 100), indices=indices)
    assert agreement(module.trained, TRUTH) > 0.98


def test_a_binary_head_is_relabelled():
    features, y, truth = noisy_blobs(0.2, rows=600, classes=2, separation=5)
    module = Recording(outputs=1)
    train(module, loader(features, y, 100))
    assert agreement(module.trained, truth) > 0.98


def test_answers_hold_from_the_first_batch_and_the_users_batches_are_not_changed():
    y = Y.masked_fill(torch.arange(600) == 3, -100)
    batches = [list(parts) for parts in zip(X.split(100), y.split(100), torch.arange(600).split(100), strict=True)]
    module, before = Recording(), y.clone()
    train(
        module,
        DataLoader(batches, None, collate_fn=lambda batch: batch),
        epochs=1,
        indices=2,
        verified={0: (int(Y[0]) + 1) % 5, 1: None, 3: 0},
    )
    assert module.trained[:4].tolist() == [(Y[0] + 1) % 5, Y[1], Y[2], -100]
    assert torch.equal(y, before) and torch.equal(torch.cat([batch[1] for batch in batches]), before)


@pytest.mark.parametrize(
    ("module", "data", "settings", "message"),
    [
        (
            Recording(),
            DataLoader(loader(X, Y).dataset, 100, collate_fn=lambda rows: tuple(default_collate(rows))),
            {},
            "list",
        ),
        (Recording(), loader(X, Y, 100), {"labels": lambda batch: batch[1] + 0}, "cannot be replaced"),
        (Probe(20, 1), loader(X, X[:, 0], 100), {}, "regression"),
        (Probe(20, 5), loader(X, one_hot(Y).float(), 100), {}, "shares"),
    ],
    ids=["tuple", "computed", "real targets", "soft labels"],
)
def test_labels_that_cannot_be_reached_raise_on_the_first_batch(module, data, settings, message):
    runner = trainer(NoisyLabelFilter(relabel=True, **settings), max_epochs=1)
    with pytest.raises(ValueError, match=message):
        runner.fit(module, data)
    assert runner.global_step == 0


def test_numpy_scalars_reach_no_saved_state(tmp_path):
    outputs, seed, answers = Y.numpy().max() + 1, np.uint8(255), {np.int64(0): np.int32(1)}
    callback = NoisyLabelFilter(np.str_("head"), task=np.str_("classification"), seed=seed, verified=answers)
    runner = trainer(callback, max_epochs=1)
    runner.fit(Probe(np.int64(20), outputs), DataLoader(TensorDataset(X, Y), 100))
    runner.save_checkpoint(tmp_path / "model.ckpt")
    state = torch.load(tmp_path / "model.ckpt", weights_only=True)["callbacks"][callback.state_key]
    assert state["memory"]["shape"][2] == 5

    stepper = RobustLinearTrainer(seed=seed, lr=np.float32(0.1), update=np.str_("gd"))
    stepper.step(X, Y), stepper.step(X, Y)
    torch.save(stepper.state_dict(), tmp_path / "trainer.pt")
    assert torch.load(tmp_path / "trainer.pt", weights_only=True)["steps"] == 2
    fit(X, Y, seed=seed, ignore_index=np.longdouble(-1), verified=answers).save(tmp_path / "result.pt")
    assert load(tmp_path / "result.pt").ignore_index == -1


@pytest.mark.filterwarnings("ignore:You're resuming", "ignore:Be aware")
def test_a_checkpoint_that_holds_numpy_values_resumes_as_the_manual_says(tmp_path):
    checkpoint, path = torch.load(Path(__file__).parents[1] / "format_2" / "callback.ckpt"), tmp_path / "model.ckpt"
    (state,) = checkpoint["callbacks"].values()
    (expected := NoisyLabelFilter()).load_state_dict(state)
    state["memory"]["settings"]["outputs"], state["memory"]["next_fit"] = np.int64(3), np.int64(450)
    torch.save(checkpoint, path)

    torch.save(NoisyLabelFilter.repair_checkpoint(torch.load(path, weights_only=False)), path)
    rows = loader(*noisy_blobs(rows=150, features=4, classes=3, separation=6)[:2], 5)
    trainer(resumed := NoisyLabelFilter(indices=2), max_steps=4).fit(Probe(4, 3), rows, ckpt_path=path)
    assert torch.equal(resumed.suspects(), expected.suspects()) and len(expected.suspects()) > 30


def test_labels_that_the_step_copies_too_early_get_a_warning():
    with pytest.warns(FitWarning, match="`indices`"):
        train(Recording(early=True), loader(X, Y, 100))


@pytest.mark.parametrize("second_relabels", [True, False])
def test_a_second_filter_reads_the_given_labels_and_not_the_firsts(second_relabels):
    batches = [list(parts) for parts in zip(X.split(100), Y.split(100), torch.arange(600).split(100), strict=True)]
    originals = [batch[1] for batch in batches]
    filters = [NoisyLabelFilter(f"heads.{n}", indices=2, relabel=n == 0 or second_relabels) for n in range(2)]
    trainer(*filters, max_epochs=3).fit(Sweep(20, 5, [0.1, 0.3]), DataLoader(batches, None, collate_fn=lambda b: b))
    assert torch.equal(filters[1].result.given_index, Y) and torch.equal(filters[0].suspects(), filters[1].suspects())
    assert all(batch[1] is original for batch, original in zip(batches, originals, strict=True))
