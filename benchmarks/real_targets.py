"""Regression on real data, beside a constant, `RidgeCV`, `HuberRegressor`, statsmodels' `RLM` and `lmrob`.

python -m benchmarks.real_targets [--data FOLDER] [--only textbook real rater far] [--no-peers]

R's data sets and `lmrob` come with Debian's `r-cran-robustbase`.
"""

import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import HuberRegressor, RidgeCV
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

import torch_adacrr

from . import labels
from .report import parser_for, table
from .synthetic import far_rows

TEXTBOOK = {
    "starsCYG": "log.light",
    "wood": "y",
    "hbk": "Y",
    "telef": "Calls",
    "salinity": "Y",
    "stackloss": "stack.loss",
}
R_SETS = {
    "NOxEmissions": ("LNOx", ["julday"]),
    "radarImage": ("Band.1", []),
    "ambientNOxCH": ("ad", ["date"]),
    "condroz": ("Ca", []),
    "ChickWeight": ("weight", ["Chick"]),
    "quakes": ("stations", []),
    "faithful": ("waiting", []),
}
STATSMODELS_SETS = {"randhie": "mdvis", "grunfeld": "invest", "fair": "affairs", "engel": "foodexp", "cancer": "cancer"}
STATSMODELS_SETS |= {"star98": "NABOVE", "anes96": "TVnews", "macrodata": "infl", "modechoice": "invt"}
LMROB = """
library(robustbase); d <- read.csv(commandArgs(TRUE)[1]); set.seed(0); m <- lmrob(y ~ ., d, k.max = 1000)
cat(m$scale, replace(coef(m), is.na(coef(m)), 0), m$rweights)
"""
# `lmrob` takes minutes with more features than this.
LMROB_FEATURES = 50


def rscript(code, *arguments):
    return subprocess.run(["Rscript", "-e", code, *arguments], capture_output=True, text=True, check=True).stdout


def r_table(name):
    code = f"library(robustbase); write.csv(as.data.frame({name}), row.names = FALSE)"
    return pd.read_csv(io.StringIO(rscript(code)))


def split_target(frame, target, unused=()):
    frame = frame.drop(columns=list(unused)).dropna()
    return pd.get_dummies(frame.drop(columns=target), drop_first=True).to_numpy(float), frame[target].to_numpy(float)


def lmrob(X, y):
    """Its scale, its bias and weights, and its weight on each row."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.DataFrame(X).assign(y=y).to_csv(file.name, index=False)
        numbers = np.array(rscript(LMROB, file.name).split(), float)
    return numbers[0], numbers[1 : X.shape[1] + 2], numbers[X.shape[1] + 2 :]


def textbook_rows(_):
    for name, target in TEXTBOOK.items():
        X, y = split_target(r_table(name), target)
        (scale, theirs, trust), result = lmrob(X, y), torch_adacrr.fit(X, y, task="regression")
        gap = (result.predict(X).numpy() - sm.add_constant(X) @ theirs)[trust >= 0.05]
        rejected, flagged = set(np.flatnonzero(trust < 0.05)), set(result.suspects().tolist())
        yield [
            name,
            len(y),
            len(rejected),
            len(rejected & flagged),
            len(flagged - rejected),
            f"{np.sqrt(np.mean(gap**2)) / scale:.2f}",
        ]


def real_sets(folder):
    for name, (target, unused) in R_SETS.items():
        yield name, *split_target(r_table(name), target, unused)
    for name, target in STATSMODELS_SETS.items():
        yield name, *split_target(getattr(sm.datasets, name).load_pandas().data, target)
    yield "diabetes", *load_diabetes(return_X_y=True)
    yield "housing", *split_target(pd.read_csv(Path(folder) / "housing.csv"), "median_house_value")
    emobank = labels.load(folder, "emobank")
    yield "emobank, valence", emobank["X"].numpy(), emobank["y"][:, 0].numpy()


def ours(X, y):
    result = torch_adacrr.fit(X, y, task="regression", progress=False)
    return lambda new: result.predict(new).numpy()


def constant(_, y):
    return lambda new: np.full(len(new), y.mean())


def ridge(X, y):
    return RidgeCV(np.logspace(-4, 6, 41)).fit(X, y).predict


def huber(X, y):
    return HuberRegressor(max_iter=500).fit(X, y).predict


def bisquare(X, y):
    model = sm.RLM(y, sm.add_constant(X, has_constant="add"), M=sm.robust.norms.TukeyBiweight()).fit(maxiter=20)
    return lambda new: model.predict(sm.add_constant(new, has_constant="add"))


def mm_estimate(X, y):
    try:
        coefficients = lmrob(X, y)[1] if X.shape[1] <= LMROB_FEATURES else np.full(X.shape[1] + 1, np.nan)
    except (subprocess.CalledProcessError, ValueError):
        coefficients = np.full(X.shape[1] + 1, np.nan)
    return lambda new: coefficients[0] + new @ coefficients[1:]


def held_out(method, X, given):
    """Each row's prediction from the other four folds. All methods get standardised features."""
    predictions = np.empty(len(given))
    for training, held in KFold(5, shuffle=True, random_state=0).split(X):
        scaler = StandardScaler().fit(X[training])
        predictions[held] = method(scaler.transform(X[training]), given[training])(scaler.transform(X[held]))
    return predictions


def r_squared(predictions, y):
    return 1 - np.mean((predictions - y) ** 2, axis=-1) / y.var()


def with_gross_errors(y, seed=0):
    """A fifth of the targets are moved by 10 to 50 standard deviations, up or down."""
    random = np.random.default_rng(seed)
    shifts = random.uniform(10, 50, len(y)) * random.choice([-1, 1], len(y)) * y.std()
    return (y + shifts * (random.random(len(y)) < 0.2)).astype(y.dtype)


def real_rows(args):
    """R² on the clean targets, trained on them and on those with gross errors."""
    methods = [constant, ridge, ours] + ([] if args.no_peers else [huber, bisquare, mm_estimate])
    scores, errors = [], []
    for name, X, y in real_sets(args.data):
        found = np.array([[held_out(method, X, given) for given in (y, with_gross_errors(y))] for method in methods])
        absolute = np.abs(found - y).mean(-1)
        scores.append(r_squared(found, y))
        errors.append(absolute / absolute[1, 0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torch_adacrr.FitWarning)
            dropped = torch_adacrr.fit(X, y, task="regression", progress=False).noise_fraction
        yield [name, f"{len(y):,} × {X.shape[1]}", f"{dropped:.0%}" + ", warns" * bool(caught), *as_cells(scores[-1])]
    yield ["mean R²", "", "", *as_cells(np.mean(scores, 0))]
    yield ["absolute error / ridge's, geometric mean", "", "", *as_cells(np.exp(np.log(errors).mean(0)))]


def as_cells(pairs):
    return [f"{a:.3f} / {b:.3f}".replace("nan", "–") for a, b in pairs]


def rater_rows(args):
    """One rater's scores, real errors and all. R² is on the test rows' averages."""
    data, given = labels.load(args.data, "emobank"), labels.load(args.data, "emobank_rater")["y_noisy"].numpy()
    scaler = StandardScaler().fit(data["X"].numpy())
    X, X_test = (scaler.transform(data[key].numpy()) for key in ("X", "X_test"))
    methods = [constant, ridge, ours] + ([] if args.no_peers else [huber, bisquare])
    for column, name in enumerate(("valence", "arousal", "dominance")):
        predictions = [np.full(len(X_test), 3.0), *(method(X, given[:, column])(X_test) for method in methods)]
        yield [name, *(f"{r_squared(found, data['y_test'][:, column].numpy()):.2f}" for found in predictions)]


def far_table_rows(_):
    for shape in ((2000, 5), (10_000, 50)):
        for clustered in (False, True):
            ratios = []
            for rate in (0, 0.5):
                problems = [far_rows(*shape, clustered, rate, seed) for seed in range(5)]
                errors = [[p.error(torch_adacrr.fit(p.X, p.y).weight), p.error(p.oracle(True))] for p in problems]
                ratios.append(f"{torch.tensor(errors).div(torch.tensor(errors)[:, 1:]).amax():.2f}")
            yield [f"{shape[0]:,} × {shape[1]}", "one cluster" if clustered else "scattered", *ratios]


def main():
    parts = {
        "textbook": (
            ["data", "rows", "lmrob rejects", "we flag, of those", "and others", "distance / scale"],
            textbook_rows,
        ),
        "real": (["data", "shape", "dropped", "constant", "ridge", "ours", "Huber", "RLM", "lmrob"], real_rows),
        "rater": (["one rater", "always 3", "their mean", "ridge", "ours", "Huber", "RLM"], rater_rows),
        "far": (["shape", "far rows", "error / oracle", "with half the others corrupted"], far_table_rows),
    }
    parser = parser_for(__doc__, parts)
    parser.add_argument("--no-peers", action="store_true", help="leave out the robust peers, which are slow")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for header, rows in map(parts.get, args.only):
        table(header, rows(args))


if __name__ == "__main__":
    main()
