"""What each part of the regression search buys: the benchmarks' figures with that part switched off.

python -m tests.ablations.regression [--data FOLDER] [--count 90] [--only NAME ...]
"""

import contextlib
import warnings
from unittest import mock

import numpy as np
import torch

from benchmarks import real_targets, sweep
from benchmarks.report import parser_for, table
from benchmarks.synthetic import regression, scaled_rows
from torch_adacrr import fit
from torch_adacrr._regression.search import stages, starts

# The other real sets would take most of the time, or give every variant the same score.
REAL_SETS = ("ChickWeight", "randhie", "grunfeld", "fair", "cancer", "star98")


def skipped(*names):
    return [(stages.Search, name, lambda *_: None) for name in names]


SWITCHES = {
    "nothing": [],
    "the densest windows": [
        (starts, "WINDOWS", starts.WINDOWS[:1]),
        (starts, "densest_windows", lambda residuals, _: residuals.nanmedian(1, keepdim=True).values),
    ],
    "the central rows": [(starts, "_central_rows", lambda _: [])],
    "the exact fits": [(starts, "SUBSET_FEATURES", 0)],
    "uneven noise": skipped("allow_for_uneven_noise"),
    "dropping far rows": [(stages, "far_and_wrong", lambda design, targets, mask: torch.zeros_like(mask))],
    "keeping a long tail": skipped("keep_long_tail"),
}


def over_oracle(problems):
    return np.array([p.error(fit(p.X, p.y, progress=False).weight) / p.error(p.oracle(True)) for p in problems])


def figures(problems, real_sets, stars):
    failures = sum(p.is_failed_by(sweep.ours(p.X, p.y)(p.X).numpy()) for p in problems)
    few_clean = over_oracle(regression(10_000, rate=0.96, seed=seed, bias=2.0) for seed in range(10))
    scaled = over_oracle(scaled_rows(seed) for seed in range(10))
    scores = [
        real_targets.r_squared(real_targets.held_out(real_targets.ours, X, real_targets.with_gross_errors(y)), y)
        for X, y in real_sets
    ]
    giants = ~fit(*stars, progress=False).mask[stars[0][:, 0] < 3.6]
    return [failures, (few_clean > 3).sum(), f"{scaled.mean():.2f}", f"{np.mean(scores):.3f}", int(giants.sum())]


def main():
    parser = parser_for(__doc__, SWITCHES)
    parser.add_argument("--count", type=int, default=90, help="of random problems")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = [sweep.draw(seed) for seed in range(args.count)]
    real_sets = [(X, y) for name, X, y in real_targets.real_sets(args.data) if name in REAL_SETS]
    stars = real_targets.split_target(real_targets.r_table("starsCYG"), "log.light")

    def cells(name):
        with contextlib.ExitStack() as stack:
            for switch in SWITCHES[name]:
                stack.enter_context(mock.patch.object(*switch))
            return [name, *figures(problems, real_sets, stars)]

    header = [
        "without",
        f"failures in {args.count}",
        "in 10 at 96%",
        "scaled rows / oracle",
        "real: R²",
        "far stars",
    ]
    table(header, map(cells, args.only))


if __name__ == "__main__":
    main()
