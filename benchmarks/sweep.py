"""Random regression problems with bad targets or bad features: how often each method fails.

python -m benchmarks.sweep [--count 450] [--first 0] [--no-peers]

A fit fails if its predictions for the clean rows are over three times as far off as those of least squares on those
rows, and off by over a third of the noise level. `lmrob` comes with Debian's `r-cran-robustbase`.
"""

import argparse
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

import torch_adacrr

from .report import table

KINDS = ("none", "wild targets", "shifted targets", "swapped targets", "fill value", "second line")
KINDS += ("scaled rows", "far cluster", "wrong unit")


class Problem(NamedTuple):
    kind: str
    X: np.ndarray
    y: np.ndarray
    clean: np.ndarray
    signal: np.ndarray
    level: float

    def is_failed_by(self, predictions):
        design = np.column_stack([self.X, np.ones(len(self.y))])[self.clean]
        best = design @ np.linalg.lstsq(design, self.y[self.clean], rcond=None)[0]
        own, least = (np.linalg.norm(found - self.signal[self.clean]) for found in (predictions[self.clean], best))
        return not own <= max(3 * least, self.level / 3 * len(best) ** 0.5)


def draw(seed, widths=(2, 4, 8, 16, 32)):
    """The columns may be correlated, skewed or partly binary, and the noise heavy-tailed or uneven."""
    random, kind = np.random.default_rng([24, seed]), KINDS[seed % len(KINDS)]
    width = random.choice(widths)
    rows, (shape, tails) = int(width * random.uniform(30, 250)), random.integers(4, size=2)
    X = random.standard_normal((rows, width)) + (shape == 1) * 1.5 * random.standard_normal((rows, 1))
    X = np.exp(0.6 * X) if shape == 2 else X
    X[:, 1::2] = X[:, 1::2] > 0.5 if shape == 3 else X[:, 1::2]
    signal = 3 + X @ random.standard_normal(width)
    level = signal.std() * np.exp(random.uniform(np.log(0.01), np.log(0.15)))
    noise = random.standard_t(3, rows) if tails == 0 else random.standard_normal(rows)
    y = signal + level * noise * np.exp((tails == 1) * np.tanh(X[:, 0] - X[:, 0].mean()))

    bad = random.random(rows) < random.uniform(0.05, 0.4) * (kind != "none")
    count, centre, spread = int(bad.sum()), y.mean(), y.std()
    unrelated = centre + spread / 3 * random.standard_normal(count)
    targets = {
        "wild targets": y[bad] + spread * random.uniform(3, 40, count),
        "shifted targets": y[bad] - 3 * spread,
        "swapped targets": y[bad][::-1],
        "fill value": np.full(count, np.floor(centre + spread)),
        "second line": unrelated + (X[bad] - X.mean(0)) @ random.standard_normal(width),
        "scaled rows": unrelated,
        "far cluster": unrelated,
    }
    features = {
        "scaled rows": X[bad] * np.exp(random.uniform(1, 4.5)),
        "far cluster": X[bad] / 3 + X.mean(0) + X.std(0) * random.choice([-5, 5], width),
        "wrong unit": X[bad] * np.where(np.arange(width) == 0, 12, 1),
    }
    X[bad], y[bad] = features.get(kind, X[bad]), targets.get(kind, y[bad])
    return Problem(kind, X, y, ~bad, signal, level)


def ours(X, y):
    return torch_adacrr.fit(X, y, task="regression", progress=False).predict


def main():
    from .real_targets import huber, mm_estimate

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=450)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    methods = {"ours": ours} | ({} if args.no_peers else {"lmrob": mm_estimate, "Huber": huber})
    failures = Counter()
    for problem in map(draw, range(args.first, args.first + args.count)):
        for name, method in methods.items():
            failures[problem.kind, name] += problem.is_failed_by(np.asarray(method(problem.X, problem.y)(problem.X)))
    shares = [f"{sum(failures[kind, name] for kind in KINDS) / args.count:.1%}" for name in methods]
    table(
        ["failures", *methods],
        [*([kind, *(failures[kind, name] for name in methods)] for kind in KINDS), ["all", *shares]],
    )


if __name__ == "__main__":
    main()
