"""`RobustLinearTrainer.step` in batches of 256, beside `fit` and beside the same steps without a mask.

python -m benchmarks.steps [--only values classes cost] [--seeds 3]
"""

import math
import statistics
from unittest import mock

import torch

import torch_adacrr
from torch_adacrr import RobustLinearTrainer

from . import labels
from .operations import count_work
from .report import means, median_times, parser_for, run_parts, table
from .synthetic import regression

BATCH = 256


def streamed(trainer, X, y, epochs=1):
    for batch in list(zip(X.split(BATCH), y.split(BATCH), strict=True)) * epochs:
        trainer.step(*batch)
    return trainer


def values_table(args):
    def cells(rate):
        problems = [regression(20_000, 50, rate=rate, seed=seed, bias=3.0) for seed in range(args.seeds)]
        ways = [lambda p: p._replace(clean=torch.ones_like(p.clean)).oracle(intercept=True)]
        ways += [lambda p, m=m: streamed(RobustLinearTrainer(memory=m), p.X, p.y).weight for m in (0, "auto", math.inf)]
        ratios = ([p.error(way(p)) / p.error(p.oracle(intercept=True)) for p in problems] for way in ways)
        return [f"{rate:.0%}", *(f"{statistics.fmean(own):.1f} / {max(own):.1f}" for own in ratios)]

    header = ["corrupted", "least squares on all rows", "`memory=0`", '`"auto"`', "`math.inf`"]
    table(header, map(cells, (0.0, 0.3, 0.7)))


def class_accuracies(data, noise, seed):
    y, classes = labels.given_labels(data, noise, seed), int(data["y"].max()) + 1
    rows = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    X, y = data["X"][rows[y[rows] >= 0]], y[rows[y[rows] >= 0]]

    def after_steps(update):
        head = torch.nn.Linear(X.shape[1], classes).requires_grad_(False)
        head.weight.zero_(), head.bias.zero_()
        streamed(RobustLinearTrainer(head, update=update, seed=seed), X, y, epochs=3)
        return 100 * float((head(data["X_test"]).argmax(1) == data["y_test"]).float().mean())

    found = {"fit": labels.accuracy(torch_adacrr.fit(X, y, seed=seed), data), "FC steps": after_steps("fc")}
    with mock.patch.object(
        RobustLinearTrainer, "_judge", lambda _, __, X, *___: torch.ones(len(X), 1, dtype=torch.bool)
    ):
        found["GD steps, no mask"] = after_steps("gd")
    return found | {"GD steps": after_steps("gd")}


def classes_table(args):
    rows = [
        means([class_accuracies(labels.load(args.data, name), noise, seed) for seed in range(args.seeds)])
        for name, noises in labels.REAL_NOISE.items()
        for noise in noises
    ]
    pairs = {"worst FC less fit": ("FC steps", "fit"), "worst GD less no mask": ("GD steps", "GD steps, no mask")}
    worst = [f"{min(row[a] - row[b] for row in rows):+.1f}" for a, b in pairs.values()]
    table([*rows[0], *pairs], [[*(f"{value:.1f}" for value in means(rows).values()), *worst]])


def cost_table(_):
    p = regression(4096, 384, rate=0.3)
    X, y = p.X.float(), p.y.float()
    trainer, batch = streamed(RobustLinearTrainer(), X, y), (X[:BATCH], y[:BATCH])
    with mock.patch("torch.linalg.lstsq", wraps=torch.linalg.lstsq) as solver:
        counts = count_work(lambda: trainer.step(*batch), X)
    A, b = solver.call_args.args
    step, solve = median_times([lambda: trainer.step(*batch), lambda: torch.linalg.lstsq(A, b, driver="gels")], 40)
    figures = f"{1000 * step:.0f}", f"{step / solve:.1f}", counts["operations"], counts["syncs"]
    table(["system", "step, ms", "step / lstsq", "operations", "host syncs"], [[f"{len(A)} × {A.shape[1]}", *figures]])


def main():
    parts = {"values": values_table, "classes": classes_table, "cost": cost_table}
    run_parts(parser_for(__doc__, parts), parts)


if __name__ == "__main__":
    main()
