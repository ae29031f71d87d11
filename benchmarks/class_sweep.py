"""Random problems with class labels, beside doing nothing: the given labels, and plain logistic regression.

python -m benchmarks.class_sweep [--count 400] [--first 0]

A problem is failed if it ends over 10 points behind. A warning is no excuse.
"""

import argparse
import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import torch_adacrr

from .report import table

# Each turns points round their classes' centres into a kind of features.
KINDS = {
    "Gaussian": lambda points, random: points,
    "heavy tails": lambda points, random: points + random.standard_cauchy(points.shape) / 3,
    "skewed": lambda points, random: np.exp(points),
    "flags": lambda points, random: points > 0.5,
    "counts": lambda points, random: random.poisson(np.logaddexp(0, points)),
    "rectified": lambda points, random: points.clip(min=0),
    "collinear": lambda points, random: points @ random.normal(size=(points.shape[1], 3 * points.shape[1])),
    "categories": lambda points, random: np.eye(4)[np.digitize(points, [-1, 0, 1])].reshape(len(points), -1),
}
TEST_ROWS = 1000


def draw(seed):
    """The features, the true labels and the given ones. The last `TEST_ROWS` are for testing."""
    random, kind = np.random.default_rng([39, seed]), list(KINDS.values())[seed % len(KINDS)]
    rows, width = int(100 * 30 ** random.random()), int(200 ** random.random())
    classes = min(int(2 * 25 ** random.random()), rows // 10)
    sizes = np.arange(1.0, classes + 1) ** -random.choice([0, 0, 1, 2])
    truth = random.choice(classes, rows + TEST_ROWS, p=sizes / sizes.sum())
    centres = random.normal(size=(classes, width)) * random.uniform(1.5, 5) / min(width, 40) ** 0.5
    X = kind(centres[truth] + random.normal(size=(len(truth), width)), random).astype(np.float32)
    steps = random.integers(1, classes, len(truth)) if random.random() < 0.5 else 1
    return X, truth, (truth + steps * (random.random(len(truth)) < random.choice([0, 0.1, 0.2, 0.35]))) % classes


def gains(seed):
    """What `suggested` and the head gain over doing nothing, in points."""
    X, truth, y = draw(seed)
    train, test = slice(-TEST_ROWS), slice(-TEST_ROWS, None)
    result = torch_adacrr.fit(X[train], y[train], task="classification")
    standard = StandardScaler().fit(X[train]).transform(X)
    plain = LogisticRegression(max_iter=300).fit(standard[train], y[train]).score(standard[test], truth[test])
    right = np.mean(result.suggested.numpy() == truth[train]) - np.mean(y[train] == truth[train])
    return 100 * right, 100 * (np.mean(result.predict(X[test]).numpy() == truth[test]) - plain)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--first", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    found = np.array([gains(seed) for seed in range(args.first, args.first + args.count)]).T
    names = ("`suggested`, beside the given labels", "The head, beside logistic regression")
    cells = ([f"{(own < -10).mean():.1%}", f"{own.mean():+.1f}", f"{own.min():+.0f}"] for own in found)
    table(["", "failed", "mean gain", "worst"], ([name, *next(cells)] for name in names))


if __name__ == "__main__":
    main()
