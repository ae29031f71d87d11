"""Real tables that nobody picked, beside tuned ridge: how often the default fit is clearly behind.

python -m benchmarks.panel [--data FOLDER] [--tables tables.npz]

A fit is behind if its test R² is lower by over 0.05, and by over two standard errors.
"""

import warnings
from pathlib import Path

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_adacrr

from .report import parser_for, table
from .scores import spoil

# With gross errors, ridge is given only the right rows.
ERRORS = {"as recorded": ("none", 0.0), "30% shuffled": ("shuffled", 0.3), "30% gross": ("gross", 0.3)}
LEAST_KEPT = 0.85


def amounts(path):
    """The features and targets of each table whose target is a real number."""
    with np.load(path) as file:
        pairs = [(file[key.removesuffix("y") + "X"], file[key]) for key in file.files if key.endswith("|y")]
    return [(X, y) for X, y in pairs if y.dtype.kind == "f"]


def compare(X, y, kind, share):
    """Our gain in R² over ridge on two fifths of the rows, whether that is a clear loss, and the share of rows kept."""
    order = np.random.default_rng(0).permutation(len(y))
    own, held = order[: len(y) * 3 // 5], order[len(y) * 3 // 5 :]
    given, wrong = spoil(y[own].astype(float), kind, share)
    result, used = torch_adacrr.fit(X[own], given, task="regression", progress=False), ~(wrong & (kind == "gross"))
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 5, 17))).fit(
        X[own][used].astype(float), given[used]
    )
    theirs, ours = ((np.asarray(model.predict(X[held])) - y[held]) ** 2 / y[held].var() for model in (ridge, result))
    gain, error = (theirs - ours).mean(), (theirs - ours).std() / np.sqrt(len(held))
    return gain, gain < -max(0.05, 2 * error), float(result.mask.float().mean())


def rows(tables):
    for name, errors in ERRORS.items():
        gains, behind, kept = np.array([compare(X, y, *errors) for X, y in tables]).T
        figures = (f"{figure:+.3f}" for figure in (gains.mean(), np.median(gains), gains.min()))
        yield [name, f"{behind.mean():.0%}", *figures, "" if errors[1] else f"{(kept < LEAST_KEPT).mean():.0%}"]


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--tables", default="tables.npz", help="a file in the data folder, or a path")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = amounts(Path(args.data) / args.tables)
    header = [f"{len(tables)} tables", "behind", "mean gain", "median", "worst", f"under {LEAST_KEPT:.0%} kept"]
    table(header, rows(tables))


if __name__ == "__main__":
    main()
