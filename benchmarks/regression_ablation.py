"""What each part of the regression search buys: the benchmarks' figures with that part switched off.

python -m benchmarks.regression_ablation [--data FOLDER] [--count 180] [--only NAME ...]
"""

import contextlib
import statistics
import warnings
from unittest import mock

import torch

from torch_adacrr import fit
from torch_adacrr._regression import restarts, search, starts

from . import real_targets, sweep
from .report import parser_for, table
from .synthetic import regression

# Larger real sets would take most of the time.
MOST_CELLS = 15_000


def skipped(*stages):
    return [(search.Search, stage, lambda *_: None) for stage in stages]


def never(_, state, *__):
    return torch.zeros_like(state.kept, dtype=torch.bool)


def no_dropped_rows(problem, best):
    return starts.Start(best.theta, best.mask, 0.0, never(problem, best))


SWITCHES = {
    "nothing": [],
    "the start from the dropped rows": [(part, "dropped_rows_start", no_dropped_rows) for part in (starts, search)],
    "the densest windows": [
        (starts, "WINDOWS", starts.WINDOWS[:1]),
        (starts, "densest_windows", lambda residuals, _: residuals.nanmedian(1, keepdim=True).values),
    ],
    "the central rows": [(starts, "_central_rows", lambda _: [])],
    "the exact fits": [(starts, "SUBSET_FEATURES", 0)],
    "the test for a regional minority": [(restarts, "_is_regional", never)],
    "uneven noise": skipped("allow_for_uneven_noise"),
    "undoing a local scale": [(search, "_left_its_rows", never)],
    "the largest group": skipped("take_largest_group", "take_largest_group_in_categories"),
    "fill values": skipped("drop_fill_values"),
    "the penalty": skipped("tune"),
    "heavy tails": skipped("allow_for_heavy_tails"),
}


def few_clean_rows():
    """Problems where 90% or 96% of the targets are corrupted, or 45% of them follow a second line."""
    for seed in range(10):
        yield regression(2000, rate=0.9, seed=seed, bias=2.0)
        yield regression(10_000, rate=0.96, seed=seed, bias=2.0)
        line, clean = regression(seed=seed), regression(rate=0.45, seed=seed).clean
        yield line._replace(y=line.y.where(clean, -line.y), clean=clean)


def figures(problems, real_sets):
    failures = sum(p.is_failed_by(sweep.ours(p.X, p.y)(p.X).numpy()) for p in problems)
    missed = sum(p.error(fit(p.X, p.y, progress=False).weight) > 3 * p.error(p.oracle(True)) for p in few_clean_rows())
    over_ridge = [
        real_targets.held_out_error(real_targets.ours, X, y, real_targets.with_gross_errors(y)) / baseline
        for X, y, baseline in real_sets
    ]
    return [failures, missed, f"{statistics.geometric_mean(over_ridge):.3f}"]


def main():
    parser = parser_for(__doc__, SWITCHES)
    parser.add_argument("--count", type=int, default=180, help="of random problems")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = [sweep.draw(seed) for seed in range(args.count)]
    real_sets = [
        (X, y, real_targets.held_out_error(real_targets.ridge, X, y, y))
        for _, X, y in real_targets.real_sets(args.data)
        if X.size <= MOST_CELLS
    ]

    def cells(name):
        with contextlib.ExitStack() as stack:
            for switch in SWITCHES[name]:
                stack.enter_context(mock.patch.object(*switch))
            return [name, *figures(problems, real_sets)]

    header = ["without", f"failures in {args.count}", "in 30 with few clean rows", "real: error / ridge"]
    table(header, map(cells, args.only))


if __name__ == "__main__":
    main()
