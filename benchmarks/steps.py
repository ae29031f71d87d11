"""`RobustLinearTrainer.step`, beside `fit` and beside the same steps without a mask.

python -m benchmarks.steps [--only values sweep classes cost memory] [--seeds 3] [--first 0]
"""

import math
import statistics
from functools import partial

import numpy as np
import torch

import torch_adacrr
from torch_adacrr import RobustLinearTrainer

from . import labels, sweep
from .memory import peak_growth
from .report import means, median_times, parser_for, run_parts, table
from .synthetic import regression

BATCH = 256


def keep_all(residuals):
    return torch.ones_like(residuals, dtype=torch.bool)


def streamed(trainer, X, y, epochs=1, size=BATCH):
    for batch in list(zip(X.split(size), y.split(size), strict=True)) * epochs:
        trainer.step(*batch)
    return trainer


def values_table(args):
    def cells(rate):
        problems = [regression(20_000, 50, rate=rate, seed=seed, bias=3.0) for seed in range(args.seeds)]
        ways = [lambda p: p._replace(clean=torch.ones_like(p.clean)).oracle(intercept=True)]
        for options in ({}, {"memory": 2000}, {"memory": 0}, {"update": "gd"}):
            ways.append(lambda p, options=options: streamed(RobustLinearTrainer(**options), p.X, p.y).weight)
        ratios = ([p.error(way(p)) / p.error(p.oracle(intercept=True)) for p in problems] for way in ways)
        return [f"{rate:.0%}", *(f"{statistics.fmean(own):.1f} / {max(own):.1f}" for own in ratios)]

    header = ["corrupted", "least squares on all rows", "FC", "FC, `memory=2000`", "FC, `memory=0`", "GD"]
    table(header, map(cells, (0.0, 0.3, 0.7)))


def shortfalls(seed):
    """How far one epoch of FC steps is behind `fit` on a random stream, in R², with the mask and without."""
    p, random = sweep.draw(seed, widths=(2, 4, 8, 16, 32, 64)), np.random.default_rng([37, seed])
    noise = p.signal.std() * random.choice([0, 0.3, 1.5]) * random.standard_normal(len(p.y)) * p.clean
    keys = random.choice([random.random(len(p.y)), random.random(len(p.y)), p.y + noise, p.X[:, 0]])
    X, y = (torch.tensor(part[keys.argsort()], dtype=torch.float32) for part in (p.X, p.y + noise))
    size = int(2 ** random.integers(5, 11))

    def r2(head):
        errors = p.X[p.clean] @ head.weight[0].numpy() + head.bias.item() - p.signal[p.clean]
        return 1 - np.mean(errors**2) / p.signal[p.clean].var()

    best = r2(torch_adacrr.fit(X, y, task="regression"))
    trainers = RobustLinearTrainer(), RobustLinearTrainer(mask_fn=keep_all, memory=math.inf)
    return [best - r2(streamed(trainer, X, y, size=size)) for trainer in trainers]


def sweep_table(args):
    found = np.array([shortfalls(seed) for seed in range(args.first, args.first + 200)]).T
    rows = ([f"{(own > 0.05).mean():.1%}", f"{np.median(own):.3f}", f"{own.max():.2f}"] for own in found)
    table(["steps", "over 0.05 behind", "median", "worst"], ([name, *next(rows)] for name in ("default", "no mask")))


def class_accuracies(data, noise, seed):
    y, classes = labels.given_labels(data, noise, seed), int(data["y"].max()) + 1
    X, y = data["X"][y >= 0], y[y >= 0]

    def after_steps(**options):
        torch.manual_seed(seed)
        trainer = RobustLinearTrainer(head := torch.nn.Linear(X.shape[1], classes), seed=seed, **options)
        for rows in (rows for _ in range(3) for rows in torch.randperm(len(y)).split(BATCH)):
            trainer.step(X[rows], y[rows])
        return 100 * float((head(data["X_test"]).argmax(1) == data["y_test"]).float().mean())

    return {
        "fit": labels.accuracy(torch_adacrr.fit(X, y, seed=seed), data),
        "FC steps": after_steps(),
        "GD steps": after_steps(update="gd"),
        "GD steps, no mask": after_steps(update="gd", mask_fn=keep_all),
    }


def classes_table(args):
    rows = [
        means([class_accuracies(labels.load(args.data, name), noise, seed) for seed in range(args.seeds)])
        for name, noises in labels.REAL_NOISE.items()
        for noise in noises
    ]
    worst = [f"{min(row[name] - row['fit'] for row in rows):+.1f}" for name in rows[0]]
    table(["", *rows[0]], [["mean", *(f"{value:.1f}" for value in means(rows).values())], ["worst, less fit", *worst]])


def cost_table(_):
    X, y = (part.float() for part in regression(20_000, 384, rate=0.3)[:2])
    blobs, truth = labels.blobs(20_000, 384, 10, 4)

    def cells(name, rows):
        jobs = [lambda update=update: streamed(RobustLinearTrainer(update=update), *rows) for update in ("fc", "gd")]
        return [name, *(f"{own:.2f}" for own in median_times([*jobs, lambda: torch_adacrr.fit(*rows)], 5))]

    data = {"real targets": (X, y), "10 classes": (blobs, labels.spoil(truth, "symmetric", 0.3, 1))}
    table(["seconds", "FC steps", "GD steps", "`fit`"], (cells(*item) for item in data.items()))


def long_stream(rows):
    trainer, weight = RobustLinearTrainer(), torch.randn(32)
    for start in range(0, rows, 1000):
        X = torch.randn(1000, 32)
        y = X @ weight + torch.randn(1000) + 50 * (torch.rand(1000) < 0.3)
        trainer.step(X, y, torch.arange(start, start + 1000))


def memory_table(_):
    table(
        ["rows", "memory added, MB"],
        ([f"{rows:,}", f"{peak_growth(partial(long_stream, rows))[1]:.0f}"] for rows in (200_000, 2_000_000)),
    )


def main():
    parts = {"values": values_table, "sweep": sweep_table, "classes": classes_table}
    parts |= {"cost": cost_table, "memory": memory_table}
    parser = parser_for(__doc__, parts)
    parser.add_argument("--first", type=int, default=0, help="the first seed of the sweep")
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
