"""Regression probes on real embeddings, with the errors that scores really get, beside ridge and Huber.

python -m benchmarks.scores [--data FOLDER] [--seeds 3] [--no-peers]

Each figure is R² on clean test rows. The oracle is ridge on the right rows only.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import HuberRegressor, RidgeCV
from sklearn.metrics import r2_score

import torch_adacrr

from .report import parser_for, table

IN_RANGE = [
    ("shuffled", 0.2),
    ("shuffled", 0.5),
    ("guessed", 0.2),
    ("guessed", 0.5),
    ("reversed", 0.2),
    ("default", 0.3),
]
ERRORS = [("none", 0.0), *IN_RANGE, ("raised", 0.3), ("gross", 0.2), ("gross", 0.6)]
AMINO_ACIDS = np.array(list("ACDEFGHIKLMNPQRSTVWY"))


def spoil(y, kind, share, seed=0):
    """The targets with errors of one kind in a random share of the rows, and which rows those are."""
    random = np.random.default_rng([45, seed])
    wrong, (low, high) = random.random(len(y)) < share, np.quantile(y, [0.002, 0.998])
    stand_ins = {
        "none": y,
        "shuffled": random.permutation(y),
        "guessed": random.uniform(low, high, len(y)),
        "reversed": high - (y - low),
        "default": np.full(len(y), np.quantile(y, 0.1)),
        "raised": y + random.uniform(1, 5, len(y)) * y.std(),
        "gross": y + random.uniform(10, 50, len(y)) * y.std(),
    }
    return np.where(wrong, stand_ins[kind], y), wrong


def probes(folder):
    """Each probe's name, its training features and targets, and its test features and targets."""

    def read(name):
        return np.load(Path(folder) / f"{name}.npz")

    def features(data):
        return data["X"].astype("f4"), data["X_test"].astype("f4")

    ratings, news, texts = read("emobank"), read("babe_llm"), read("banking_llm")
    (X, test), y = features(ratings), ratings["y"].astype(float)
    rows = np.random.default_rng(1).permutation(len(X))[:3000]
    for column, name in enumerate(("valence", "arousal", "dominance")):
        yield name, X[rows], y[rows, column], test, ratings["y_test"][:, column].astype(float)
    X, test = features(news)
    lengths = [np.array([len(text.split()) for text in news[key]], float) for key in ("text", "text_test")]
    yield "words in a sentence", X, lengths[0], test, lengths[1]
    (X, test), wide = features(texts), read("banking_mpnet")
    axis = np.linalg.svd(X - X.mean(0), full_matrices=False)[2][10]
    wide_X, wide_test = wide["Y"].astype("f4"), wide["Y_test"].astype("f4")
    yield "an axis of MiniLM, from MPNet", wide_X[::5], X[::5] @ axis, wide_test, test[: len(wide_test)] @ axis
    variants = pd.read_csv(Path(folder) / "gb1.csv", keep_default_na=False).sample(frac=1, random_state=1)
    X = (np.array([*map(list, variants["variant"])])[..., None] == AMINO_ACIDS).reshape(len(variants), -1).astype("f4")
    fitness = variants["fitness"].to_numpy()
    yield "protein fitness", X[:4000], fitness[:4000], X[4000:], fitness[4000:]
    for name, data in (("abuse", read("abuse_rater")), ("solubility", read("solubility_records"))):
        X, test = features(data)
        yield name, X, data["y"].astype(float), test, data["y_test"].astype(float)


def ridge(X, y):
    return RidgeCV(len(X) * X.var(0).mean() * np.logspace(-5, 3, 17)).fit(X.astype(float), y)


def huber(X, y):
    """The penalty is chosen by the median error on a held-out fifth of the given targets."""
    centre, spread, cut = np.median(y), y.std(), len(y) * 4 // 5
    strengths, z = len(X) * X.var(0).mean() * np.logspace(-3, 1, 5), (y - centre) / spread
    models = [HuberRegressor(alpha=alpha, max_iter=200).fit(X[:cut], z[:cut]) for alpha in strengths]
    model = min(models, key=lambda own: np.median(np.abs(own.predict(X[cut:]) - z[cut:]))).fit(X, z)
    model.coef_, model.intercept_ = model.coef_ * spread, model.intercept_ * spread + centre
    return model


def scores(X, clean, test, truth, kind, share, seed=0, peers=False):
    """R² of ridge, ours and the oracle, and with `peers` of Huber too."""
    y, wrong = spoil(clean, kind, share, seed)
    models = [ridge(X, y), torch_adacrr.fit(X, y, task="regression", progress=False), ridge(X[~wrong], y[~wrong])]
    return [r2_score(truth, model.predict(test)) for model in models + [huber(X, y) for _ in range(peers)]]


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--no-peers", action="store_true", help="leave out Huber, which is slow")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    runs = [(probe[1:], seed) for probe in probes(args.data) for seed in range(args.seeds)]
    found = {}

    def cells(errors):
        found[errors] = np.array([scores(*data, *errors, seed, not args.no_peers) for data, seed in runs]).T
        plain, ours, oracle, *_ = found[errors]
        means = (f"{column.mean():.2f}" for column in found[errors])
        return [
            f"{errors[0]}, {errors[1]:.0%}",
            *means,
            f"{(ours - plain).min():+.2f}",
            f"{(ours - oracle).min():+.2f}",
        ]

    methods = ["ridge", "ours", "oracle"] + ["Huber"] * (not args.no_peers)
    table(["errors", *methods, "worst, less ridge", "worst, less oracle"], map(cells, ERRORS))
    plain, ours, oracle, *_ = np.concatenate([found[errors] for errors in IN_RANGE], 1)
    print(f"\nErrors in the range: {(ours - plain).sum() / (oracle - plain).sum():.0%} of ridge's loss is won back.")


if __name__ == "__main__":
    main()
