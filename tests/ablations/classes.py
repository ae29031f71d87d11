"""What each part of the class model buys: the benchmark's means with that part switched off.

python -m tests.ablations.classes [--seeds 1] [--keep FOLDER] [--only NAME ...]
"""

import contextlib
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks import labels, panel, probe
from benchmarks.report import means, parser_for, remembered, table
from torch_adacrr._classes import fit, neighbours
from torch_adacrr._classes.head import recipe
from torch_adacrr._classes.labels import forms, transition
from torch_adacrr._classes.linear import discriminant
from torch_adacrr._classes.prior import price, rounds, scorers, totals

ROWS = {
    "real": [(name, noise) for name, noises in labels.REAL_NOISE.items() for noise in noises],
    "clean": [(name, "clean") for name in labels.REAL_NOISE],
    # These are the hardest rows of made-up noise. The others would take most of the time, and hardly move.
    "made-up": [
        (name, noise) for name in ("banking77", "cifar10n") for noise in ("symmetric 80", "pair 40", "nearest 30")
    ],
}
FIT_DISCRIMINANTS = discriminant.fit_discriminants


def without_scorer(number):
    def fitted(*sums):
        return FIT_DISCRIMINANTS(*sums).index_fill_(0, torch.tensor(number), 0)

    return [(module, "fit_discriminants", fitted) for module in (totals, recipe)]


SWITCHES = {
    "nothing": [],
    "the flips' price": [(price, "MISFIT", 0.0), (price, "LUCK", 0.0)],
    "the logistic head": [(scorers, "PENALTIES", (1e6, 1e6))],
    "the move to the discriminant": [(recipe, "MOST_BUDGET", 0.0)],
    "the soft labels' further flips": [(module, "SOFT_POWER", 1.0) for module in (rounds, fit)],
    "neighbours' votes": [(neighbours.Neighbours, "log_votes", lambda _, shares: [0 * shares] * 2)],
    "the class means": without_scorer(1),
    "the covariance": [(discriminant, "SHRINKAGE", 1e9), (discriminant, "MOST_SHRINKAGE", 1.0)],
    "anchors": [(forms, "anchors", lambda sureness, predicted, counted: counted)],
    "the pattern of flips": [(transition, "shrunk_ratio", lambda counts, _: torch.ones_like(counts))],
    "the suspects' odds": [(fit, "SUSPECT_ODDS", 1.0)],
    "outliers": [(fit, "fit_outliers", lambda *_: None)],
}


def figures(name, args):
    def mean_of(kind):
        return means(
            [
                probe.ours(data, labels.given_labels(data, noise, seed), seed)
                for set_name, noise in ROWS[kind]
                for data in [labels.load(args.data, set_name)]
                for seed in range(args.seeds)
            ]
        )

    with contextlib.ExitStack() as stack:
        for switch in SWITCHES[name]:
            stack.enter_context(mock.patch.object(*switch))
        real, clean, made_up = map(mean_of, ROWS)
        similar = probe.similar((100, 25), 0)["ours"]
        tables = [panel.compare_classes(X, y, 0.0) for X, y in panel.read(Path(args.data) / "tables.npz", False)]
    behind = np.mean([any(lost for _, lost in each.values()) for each in tables])
    on_real, on_clean = (part["suggested"] - part["given"] for part in (real, clean))
    return [real["ours"], real["f1"], on_real, clean["ours"], on_clean, made_up["ours"], similar, behind]


def main():
    parser = parser_for(__doc__, SWITCHES)
    parser.set_defaults(seeds=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    def cells(name):
        found = remembered(args.keep, f"without-{name}", figures, name, args)
        return [name, *map(format, found, (".1f", ".2f", "+.1f", ".1f", "+.1f", ".1f", ".1f", ".0%"))]

    header = ["without", "real: accuracy", "F1", "labels", "clean: accuracy", "labels", "made-up", "similar classes"]
    table([*header, "tables behind"], map(cells, args.only))


if __name__ == "__main__":
    main()
