"""What each part of the class model buys: the benchmark's means with that part switched off.

python -m benchmarks.ablation [--seeds 1] [--keep FOLDER] [--only NAME ...]
"""

import contextlib
import warnings
from unittest import mock

import torch

from torch_adacrr._classes import fit, model, neighbours
from torch_adacrr._classes.head import blend
from torch_adacrr._classes.labels import forms, transition
from torch_adacrr._classes.linear import discriminant
from torch_adacrr._classes.prior import rounds, scorers

from . import labels, probe
from .report import means, parser_for, remembered, table

# Made-up noise on the two large sets is left out, but for two rows, because it would take most of the time.
ROWS = {
    "real": [(name, noise) for name, noises in labels.REAL_NOISE.items() for noise in noises],
    "clean": [(name, "clean") for name in labels.REAL_NOISE],
    "made-up": [(name, noise) for name in ("cifar10n", "noisyag") for noise in probe.MADE_UP[name]]
    + [("banking77", "symmetric 80"), ("banking77", "pair 40")],
}


def only(*parts):
    """A head whose blend keeps only these of its four parts."""
    return lambda weights, heads: torch.einsum("ko,k...oc->...oc", weights[list(parts)] + 1e-6, heads[list(parts)])


def one_round(loop, *_):
    residuals = loop.residuals()
    loop.update(residuals, loop.select(residuals))
    return True


def no_votes(table, rows, weights):
    return table.new_zeros(len(rows), *table.shape[1:])


SWITCHES = {
    "nothing": [],
    "later rounds": [(rounds, "iterate", one_round)],
    "neighbours' votes": [(neighbours, "_log_votes", no_votes)],
    "the discriminants in the head": [(blend, "combine", only(3))],
    "the logistic part of the head": [(blend, "combine", only(0, 1, 2))],
    "the covariance": [(discriminant, "SHRINKAGE", 1.0)],
    "a row's own influence": [(rounds, "own_influence", lambda *_: 0.0)],
    "dropping masked labels": [(rounds, "drop_masked", lambda masses, *_: masses)],
    "learning odds": [(rounds, "LEARNING_ODDS", 1.0)],
    "verdict odds": [(fit, "MOST_FLIP_ODDS", 1.0)],
    "the test for a pattern": [(fit, "PATTERNED_SHARE", 1e-9)],
    "anchors": [(forms, "anchors", lambda sureness, predicted, counted: counted)],
    "the pattern of flips": [(transition, "shrunk_ratio", lambda counts, _: torch.ones_like(counts))],
    "less weight on relabelled rows": [(part, "RELABELLED_WEIGHT", 1.0) for part in (scorers, model)],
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
    return [real["ours"], real["f1"], clean["ours"], clean["dropped"], made_up["ours"], made_up["f1"]]


def main():
    parser = parser_for(__doc__, SWITCHES)
    parser.set_defaults(seeds=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    def cells(name):
        found = remembered(args.keep, f"without-{name}", figures, name, args)
        return [name, *map(format, found, (".2f", ".3f", ".2f", ".1f", ".2f", ".3f"))]

    header = ["without", "real: accuracy", "F1", "clean: accuracy", "flagged, %", "made-up: accuracy", "F1"]
    table(header, map(cells, args.only))


if __name__ == "__main__":
    main()
