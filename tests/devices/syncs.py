"""Count each batch's operations and waits on the stand-in device, as `python -m tests.devices.syncs`.

Uploads count as waits. A batch that refits, or merges the waiting rows into the sample, is counted apart.
"""

import statistics
import warnings
from unittest import mock

import lightning as L
import torch

from benchmarks.report import table
from benchmarks.synthetic import regression
from torch_adacrr import RobustLinearTrainer
from torch_adacrr._classes import sample
from torch_adacrr._stream.filter import Filter

from ..helpers import noisy_blobs
from .entries import filtering, on
from .stand_in import DEVICE, operations, syncs

ROWS = 8000
CLASSES, VALUES = noisy_blobs(rows=ROWS, features=6)[:2], [part.float() for part in regression(ROWS, 6, rate=0.2)[:2]]


class Counts(L.Callback):
    def __init__(self):
        self.plain, self.merging = [], 0

    def watch(self):
        merge = Filter.merge

        def counted(own):
            operations.append("merge")
            merge(own)

        return mock.patch.object(Filter, "merge", counted)

    def on_train_batch_start(self, *_):
        syncs.clear(), operations.clear()

    def on_train_batch_end(self, *_):
        self.merging += "merge" in operations
        self.plain += [] if "merge" in operations else [(len(operations), len(syncs))]

    def cells(self):
        """The first two batches also check the input and the training step."""
        by_kind = zip(*self.plain[2:], strict=True)
        figures = [f"{statistics.median(own):g} / {max(own)}" for own in by_kind]
        return [*figures, f"{self.merging} of {self.merging + len(self.plain)}"]


def of_steps(data, outputs, update):
    trainer = RobustLinearTrainer(torch.nn.Linear(6, outputs).to(DEVICE), update=update)
    with (counts := Counts()).watch():
        for batch in zip(*(part.split(80) for part in on(DEVICE, [*data, torch.arange(ROWS)])), strict=True):
            counts.on_train_batch_start()
            trainer.step(*batch)
            counts.on_train_batch_end()
    return counts


def of_callback(data, outputs, **options):
    with (counts := Counts()).watch():
        filtering(*data, outputs, first=counts, **options)(DEVICE)
    return counts


def beyond_the_sample(*arguments, **options):
    with mock.patch.object(sample, "MOST_ROWS", ROWS // 3):
        return of_callback(*arguments, **options)


def runs():
    for kind, data, outputs in (("classes", CLASSES, 5), ("real targets", VALUES, 1)):
        for update in ("fc", "gd"):
            yield f"{update.upper()} step, {kind}", of_steps(data, outputs, update)
        yield f"Lightning alone, {kind}", of_callback(data, outputs, filters=False)
        yield f"with the callback, {kind}", of_callback(data, outputs)
        yield f"the same beyond the sample, with no `indices`, {kind}", beyond_the_sample(data, outputs, indices=None)
    yield "with `relabel=True`", of_callback(CLASSES, 5, relabel=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    header = ["batch", "operations, median / most", "waits, median / most", "batches that merge or refit"]
    table(header, ([name, *counts.cells()] for name, counts in runs()))
