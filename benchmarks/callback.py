"""The same Lightning probe with and without `NoisyLabelFilter`, and on the clean rows only.

python -m benchmarks.callback [--data FOLDER] [--only accuracy cost]
"""

import argparse
import logging
import statistics
import time
import warnings
from unittest import mock

import lightning as L
import torch

import torch_adacrr
from torch_adacrr._callback import memory
from torch_adacrr.lightning import NoisyLabelFilter

from . import labels
from .lightning_probe import Probe, loader, trainer
from .report import table, timed
from .synthetic import regression

CASES = {
    "banking77": ["clean", "symmetric 40", "pair 40"],
    "clinc150": ["clean", "symmetric 40", "pair 40"],
    "cifar10n": ["crowd worst"],
    "noisyag": ["crowd noisy"],
}


def train(X, y, *callbacks, epochs=20):
    probe = Probe(X.shape[1], 1 if y.is_floating_point() else int(y.max()) + 1)
    trainer(*callbacks, max_epochs=epochs).fit(probe, loader(X, y))
    return probe.requires_grad_(False)


def accuracy_rows(folder):
    for name, noises in CASES.items():
        data = labels.load(folder, name)
        for noise in noises:
            X, y, callback = data["X"], labels.given_labels(data, noise, seed=0), NoisyLabelFilter(indices=2)
            clean = y == data["y"]
            probes = [train(X, y), train(X, y, callback)]
            probes.append(probes[0] if clean.all() else train(X[clean], y[clean]))
            plain, ours, best = (
                100 * float((p(data["X_test"]).argmax(1) == data["y_test"]).float().mean()) for p in probes
            )
            found = labels.f1(torch.ones_like(clean).index_fill_(0, callback.suspects(), False), clean)
            gains = ["", ""] if clean.all() else [f"{(ours - plain) / (best - plain):.0%}", f"{found:.3f}"]
            yield [name, noise, f"{plain:.1f}", f"{ours:.1f}", f"{best:.1f}", *gains]


def accuracy(folder):
    table(["data", "labels", "unfiltered", "filtered", "clean rows", "won back", "F1"], accuracy_rows(folder))
    p = regression(10_000, rate=0.4)
    X, y = p.X.float(), p.y.float()
    probes = (
        train(X, y, epochs=40),
        train(X, y, NoisyLabelFilter(), epochs=40),
        train(X[p.clean], y[p.clean], epochs=40),
    )
    table(["weight error: unfiltered", "filtered", "clean rows"], [[f"{p.error(q.head.weight):.4f}" for q in probes]])


class Alternating(NoisyLabelFilter):
    """After the first epoch, filters every other batch, and times each step with its loading."""

    def __init__(self, indices):
        super().__init__(indices=indices)
        self.seconds, self.last = {True: [], False: []}, 0.0

    def on_train_batch_start(self, trainer: L.Trainer, *args):
        self.filtering = trainer.current_epoch == 0 or trainer.global_step % 2 == 0
        if self.filtering:
            super().on_train_batch_start(trainer, *args)

    def on_train_batch_end(self, trainer, *args):
        super().on_train_batch_end(trainer, *args)
        now = time.perf_counter()
        if trainer.current_epoch > 0:
            self.seconds[self.filtering].append(now - self.last)
        self.last = now


def cost_row(folder, indices):
    data, refits, callback = labels.load(folder, "banking77"), [], Alternating(indices)
    X, y = data["X"], labels.given_labels(data, "symmetric 40", seed=0)
    _, one_fit = timed(lambda: torch_adacrr.fit(X, y, progress=False))

    def timed_run(*args, run=memory.run, **options):
        value, seconds = timed(lambda: run(*args, **options))
        refits.append(seconds)
        return value

    with mock.patch.object(memory, "run", timed_run):
        train(X, y, callback)
    plain, filtered = (statistics.median(callback.seconds[key]) for key in (False, True))
    steps = [f"{1000 * plain:.2f}", f"{filtered / plain - 1:+.0%}"]
    return [indices is not None, *steps, len(refits), f"{sum(refits) / one_fit:.1f}"]


def cost(folder):
    header = ["with indices", "ms per plain step", "filtered step", "refits", "all refits / one fit"]
    table(header, (cost_row(folder, indices) for indices in (2, None)))


def main():
    parts = {"accuracy": accuracy, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=labels.DEFAULT_FOLDER)
    parser.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for name in args.only:
        parts[name](args.data)


if __name__ == "__main__":
    main()
