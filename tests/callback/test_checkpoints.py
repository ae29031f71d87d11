"""What a checkpoint holds, and how a run goes on from one."""

import io
import pickle

import lightning as L
import pytest
import torch

from benchmarks import labels
from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr.lightning import NoisyLabelFilter

from ..helpers import holds_rows, noisy_blobs
from .test_filter import CLEAN, TRUTH, X, Y, found, train

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning", "ignore:You're resuming", "ignore:Be aware"
)


def stopped_at(steps, folder, *callbacks, **settings):
    saver = L.pytorch.callbacks.ModelCheckpoint(folder, "stop", every_n_train_steps=steps)
    options = {"max_steps": steps, "enable_checkpointing": True}
    return train(None, None, saver, *callbacks, epochs=9, indices=2, options=options, **settings)[
        0
    ], folder / "stop.ckpt"


@pytest.mark.parametrize("keep_rows", [False, True])
def test_only_on_request_does_it_hold_rows_labels_or_answers(keep_rows, tmp_path):
    callback, path = stopped_at(12, tmp_path, keep_rows=keep_rows, verified=dict(enumerate(TRUTH[:40].tolist())))
    assert holds_rows(torch.load(path)["callbacks"], X, Y) == keep_rows
    assert holds_rows(pickle.loads(pickle.dumps(callback)).result, X, Y) == keep_rows


@pytest.mark.parametrize("steps", [8, 12])
def test_a_resumed_run_masks_from_its_first_batch(steps, tmp_path):
    class Gradients(Probe):
        def training_step(self, batch, _):
            (logits := self(batch[0])).retain_grad()
            self.seen = getattr(self, "seen", (logits, batch[2]))
            return torch.nn.functional.cross_entropy(logits, batch[1])

    callback, path = stopped_at(steps, tmp_path)
    trainer(resumed := NoisyLabelFilter(indices=2), max_steps=steps + 1).fit(
        module := Gradients(20, 5), loader(X, Y, 100), ckpt_path=path
    )
    logits, rows = module.seen
    assert labels.f1(logits.grad.any(1), CLEAN[rows]) > 0.95 and found(resumed) > 0.97
    assert torch.equal(resumed.result.mask, callback.result.mask)

    trainer(resumed := NoisyLabelFilter(indices=2), max_epochs=4).fit(Probe(20, 5), loader(X, Y, 100), ckpt_path=path)
    assert torch.equal(resumed.result.to_frame()["given"].sort_index().pipe(torch.tensor), Y) and found(resumed) > 0.97


def test_an_epoch_that_resumes_with_no_batch_left_logs_its_own_loss(tmp_path):
    class Losses(L.Callback):
        def __init__(self):
            self.seen = {}

        def on_train_epoch_end(self, runner, _):
            self.seen[runner.current_epoch] = float(runner.callback_metrics["label_filter/kept_loss"])

    _, path = stopped_at(12, tmp_path, first := Losses())
    stopper = L.pytorch.callbacks.EarlyStopping("label_filter/kept_loss", patience=2, check_on_train_epoch_end=True)
    runner = trainer(NoisyLabelFilter(indices=2), second := Losses(), stopper, max_epochs=7)
    runner.fit(Probe(20, 5), loader(X, Y, 100), ckpt_path=path)
    assert runner.current_epoch == 7 and second.seen.get(1, first.seen[1]) == pytest.approx(first.seen[1])


def test_at_384_features_and_77_classes_it_adds_under_a_megabyte():
    X, y, _ = noisy_blobs(rows=2000, features=384, classes=77, separation=8)
    torch.save(train(Probe(384, 77), loader(X, y, 1000), indices=2, epochs=1)[0].state_dict(), file := io.BytesIO())
    # Each of the 20,000 rows that the sample has room for adds 17 bytes, and 12 more if it is a suspect.
    assert file.tell() + 18_000 * (17 + 0.4 * 12) < 1e6
