"""What each part of the regression search buys: the benchmarks' figures with that part switched off.

python -m tests.ablations.regression [--data FOLDER] [--count 90] [--only NAME ...]
"""

import contextlib
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks import panel, real_targets, sweep
from benchmarks.report import parser_for, table
from benchmarks.synthetic import regression, scaled_rows
from torch_adacrr import fit
from torch_adacrr._regression.in_range import weights
from torch_adacrr._regression.search import stages, starts


def skipped(name):
    return [(stages, name, lambda search: search)]


SWITCHES = {
    "nothing": [],
    "the densest windows": [
        (starts, "WINDOWS", starts.WINDOWS[:1]),
        (starts, "densest_windows", lambda residuals, _: residuals.nanmedian(1, keepdim=True).values),
    ],
    "the central rows": [(starts, "_central_rows", lambda _: [])],
    "the exact fits": [(starts, "SUBSET_FEATURES", 0)],
    "the test of cuts": skipped("check_cuts"),
    "dropping far rows": [(stages, "far_and_wrong", lambda design, targets, mask: torch.zeros_like(mask))],
    "errors in the range": [(weights, "find_errors", lambda *_: None)],
}


def over_oracle(problems):
    return np.array([p.error(fit(p.X, p.y, progress=False).weight) / p.error(p.oracle(True)) for p in problems])


def figures(problems, tables, stars):
    failures = sum(p.is_failed_by(sweep.ours(p.X, p.y)(p.X).numpy()) for p in problems)
    few_clean = over_oracle(regression(10_000, rate=0.96, seed=seed, bias=2.0) for seed in range(10))
    scaled = over_oracle(scaled_rows(seed) for seed in range(10))
    behind = sum(panel.compare(X, y, "none", 0)[1] for X, y in tables)
    gain = np.median([panel.compare(X, y, "shuffled", 0.3)[0] for X, y in tables])
    giants = ~fit(*stars, progress=False).mask[stars[0][:, 0] < 3.6]
    return [failures, (few_clean > 3).sum(), f"{scaled.mean():.2f}", behind, f"{gain:+.3f}", int(giants.sum())]


def main():
    parser = parser_for(__doc__, SWITCHES)
    parser.add_argument("--count", type=int, default=90, help="of random problems")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = [sweep.draw(seed) for seed in range(args.count)]
    tables = panel.read(Path(args.data) / "tables.npz", amounts=True)
    stars = real_targets.split_target(real_targets.r_table("starsCYG"), "log.light")

    def cells(name):
        with contextlib.ExitStack() as stack:
            for switch in SWITCHES[name]:
                stack.enter_context(mock.patch.object(*switch))
            return [name, *figures(problems, tables, stars)]

    header = [
        "without",
        f"failures in {args.count}",
        "in 10 at 96%",
        "scaled rows / oracle",
        "tables behind",
        "median gain, shuffled",
        "far stars",
    ]
    table(header, map(cells, args.only))


if __name__ == "__main__":
    main()
