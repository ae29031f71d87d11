"""The bounded sample that labels are judged on, split into folds."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._data.fingerprint import row_hashes
from .._torch import CPU, seeded
from .basis import Basis

FOLDS = 5
# The sample has at most this many rows, and fewer if rows × classes or rows × features would pass these.
MOST_ROWS = 20_000
MOST_SCORES = 2**24
MOST_FEATURE_NUMBERS = 2**26
# A class with fewer distinct rows than this cannot be learnt from the other folds, so its labels are trusted.
LEAST_CLASS_ROWS = 5
# Neighbours and the discriminant look at this many principal axes.
MOST_AXES = 512
# Rows per piece of a pass, times classes: small enough for the logits to stay in cache.
PIECE_SCORES = 2**19


def sample_size(classes: int, features: int) -> int:
    return min(MOST_ROWS, MOST_SCORES // classes, MOST_FEATURE_NUMBERS // features)


class Sample:
    """Rows in an order of their own, fold by fold, that does not depend on how they were listed.

    Identical rows are `twins`. They share a fold, so that they cannot vouch for each other's labels.
    """

    def __init__(self, X: Tensor, y: Tensor, classes: int, intercept: bool, seed: int) -> None:
        self.classes, self.intercept, self.seed = classes, intercept, seed
        basis = Basis.of_columns(X, centre=intercept)
        standardised = basis.standardise(X)
        direction = torch.randn(X.shape[1], generator=seeded(seed), device=CPU, dtype=torch.float32)
        shuffled = _lexical_order(y, standardised @ direction.to(X.device))

        # Sets of twins are dealt out like cards, class by class, which balances each class over the folds.
        twins = row_hashes(X).unique(return_inverse=True)[1][shuffled]
        places = torch.arange(len(y), device=y.device)
        first = torch.full_like(places, len(y)).scatter_reduce_(0, twins, places, "amin")[twins]
        fold = (first == places).cumsum(0)[first] % FOLDS
        by_fold = fold.argsort(stable=True)

        self.order, self.twins = shuffled[by_fold], first[by_fold]
        self.X, self.y = standardised[self.order], y[self.order]
        edges = [0, *fold.bincount(minlength=FOLDS).cumsum(0).tolist()]
        self.folds = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.rare = (self.twins * classes + self.y).unique().remainder(classes).bincount(
            minlength=classes
        ) < LEAST_CLASS_ROWS

        self.basis = basis.turned(self.X)
        assert self.basis.axes is not None
        self.centre, self.axes = self.X.mean(0), self.basis.axes[:, :MOST_AXES]
        self.Z = self.X @ self.axes - self.centre @ self.axes

    def pieces(self, without: slice = slice(0, 0)) -> Iterator[tuple[slice, Tensor]]:
        step = max(512, PIECE_SCORES // self.classes) if self.X.device == CPU else len(self.y)
        for first, last in ((0, without.start), (without.stop, len(self.y))):
            for start in range(first, last, step):
                place = slice(start, min(start + step, last))
                yield place, self.X[place]

    def zero_head(self) -> Tensor:
        return self.X.new_zeros(len(self.basis.variances) + 1, self.classes)


def _lexical_order(major: Tensor, minor: Tensor) -> Tensor:
    order = minor.argsort(stable=True)
    return order[major[order].argsort(stable=True)]
