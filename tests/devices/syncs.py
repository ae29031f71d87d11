"""Count the host syncs of a batch on the stand-in device. The median leaves out the batches that refit."""

import statistics
import warnings

import lightning as L
import torch

from benchmarks.synthetic import regression
from torch_adacrr import RobustLinearTrainer

from ..helpers import noisy_blobs
from .entries import filtering, on
from .stand_in import DEVICE, syncs

CLASSES, VALUES = noisy_blobs(rows=2400, features=6)[:2], [part.float() for part in regression(2400, 6, rate=0.2)[:2]]


def of_steps(data, update):
    trainer, counts = RobustLinearTrainer(update=update), []
    for batch in zip(*(part.split(80) for part in on(DEVICE, data)), strict=True):
        syncs.clear()
        trainer.step(*batch)
        counts.append(len(syncs))
    return counts


def of_callback(data, outputs, **options):
    counts = []

    class Counter(L.Callback):
        def on_train_batch_end(self, *_):
            counts.append(len(syncs))
            syncs.clear()

    filtering(*data, outputs, extra=[Counter()], epochs=1, **options)(DEVICE)
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    runs = [of_steps(data, update) for data in (CLASSES, VALUES) for update in ("fc", "gd")]
    runs += [of_callback(CLASSES, 5), of_callback(CLASSES, 5, indices=None, relabel=True), of_callback(VALUES, 1)]
    for counts in runs:
        print("ok  " if 0 < statistics.median(counts) <= 3 else "many", counts)
