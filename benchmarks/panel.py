"""Real tables that nobody picked, beside tuned ridge or logistic regression: how often the default fit is behind.

python -m benchmarks.panel [--only classes values] [--data FOLDER] [--tables tables.npz]

A fit is behind if it loses over 2 points of accuracy, 0.05 of log loss or 0.05 of R², and over two standard errors.
"""

from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_adacrr

from . import labels
from .report import parser_for, run_parts, table
from .scores import spoil

# With gross errors, ridge is given only the right rows.
ERRORS = {"as recorded": ("none", 0.0), "30% shuffled": ("shuffled", 0.3), "30% gross": ("gross", 0.3)}
LEAST_KEPT = 0.85


def read(path, amounts):
    """The features and targets of each table whose target is a real number, or else of each with classes."""
    with np.load(path) as file:
        pairs = [(file[key.removesuffix("y") + "X"], file[key]) for key in file.files if key.endswith("|y")]
    return [(X, y) for X, y in pairs if (y.dtype.kind == "f") == amounts]


def training_and_test(rows):
    return np.split(np.random.default_rng(0).permutation(rows), [rows * 3 // 5])


def mean_and_behind(gains, allowed):
    return gains.mean(), gains.mean() < -max(allowed, 2 * gains.std() / np.sqrt(len(gains)))


def compare(X, y, kind, share):
    """Our gain in R² over ridge on two fifths of the rows, whether that is a clear loss, and the share of rows kept."""
    own, held = training_and_test(len(y))
    given, wrong = spoil(y[own].astype(float), kind, share)
    result, used = torch_adacrr.fit(X[own], given, task="regression", progress=False), ~(wrong & (kind == "gross"))
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 5, 17))).fit(
        X[own][used].astype(float), given[used]
    )
    theirs, ours = ((np.asarray(model.predict(X[held])) - y[held]) ** 2 / y[held].var() for model in (ridge, result))
    return *mean_and_behind(theirs - ours, 0.05), float(result.mask.float().mean())


def values_table(args):
    tables = read(Path(args.data) / args.tables, amounts=True)

    def cells(name, errors):
        gains, behind, kept = np.array([compare(X, y, *errors) for X, y in tables]).T
        figures = (f"{figure:+.3f}" for figure in (gains.mean(), np.median(gains), gains.min()))
        return [name, f"{behind.mean():.0%}", *figures, "" if errors[1] else f"{(kept < LEAST_KEPT).mean():.0%}"]

    header = [f"{len(tables)} tables", "behind", "mean gain", "median", "worst", f"under {LEAST_KEPT:.0%} kept"]
    table(header, (cells(*row) for row in ERRORS.items()))


def compare_classes(X, y, share):
    """For each measure, our gain over doing nothing and whether that is a clear loss, with a `share` of flips."""
    own, held = training_and_test(len(y))
    classes, truth = np.unique(y[own], return_inverse=True)
    held = held[np.isin(y[held], classes)]
    given, answers = labels.spoil(torch.tensor(truth), "symmetric", share, 1).numpy(), classes.searchsorted(y[held])
    result = torch_adacrr.fit(X[own], given, task="classification", progress=False)
    logistic = LogisticRegressionCV(Cs=np.logspace(-4, 2, 7), cv=3, scoring="neg_log_loss", max_iter=300)
    plain = make_pipeline(StandardScaler(), logistic).fit(X[own], given)
    both = np.stack([np.asarray(model.predict_proba(X[held])) for model in (plain, result)])
    right, logs = 100.0 * (both.argmax(2) == answers), np.log(both[:, np.arange(len(held)), answers].clip(1e-6))
    mended = 100 * (np.mean(result.suggested.numpy() == truth) - np.mean(given == truth))
    flagged = 100 * float((~result.mask.numpy() & (given == truth)).mean())
    return {
        "accuracy": mean_and_behind(right[1] - right[0], 2),
        "log loss": mean_and_behind(logs[1] - logs[0], 0.05),
        "right labels in `suggested`": (mended, mended < -3),
        "right labels kept": (-flagged, flagged > 25),
    }


def classes_table(args):
    tables = read(Path(args.data) / args.tables, amounts=False)

    def cells(name, share):
        found = [compare_classes(X, y, share) for X, y in tables]
        for measure in found[0]:
            gains, behind = np.array([each[measure] for each in found]).T
            figures = (f"{figure:+.2f}" for figure in (gains.mean(), np.median(gains), gains.min()))
            yield [name, measure, f"{behind.mean():.0%}", *figures]

    header = [f"{len(tables)} tables", "measure", "behind", "mean gain", "median", "worst"]
    table(header, [*cells("as recorded", 0.0), *cells("20% flipped", 0.2)])


def main():
    parts = {"classes": classes_table, "values": values_table}
    parser = parser_for(__doc__, parts)
    parser.add_argument("--tables", default="tables.npz", help="a file in the data folder, or a path")
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
