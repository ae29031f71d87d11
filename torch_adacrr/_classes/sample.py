"""The bounded sample that the label model is fitted on, split into folds."""

import itertools

import torch
from torch import Tensor

from .._core.numerics import CPU, count_alike, seeded
from .._rows.fingerprint import row_hashes
from . import neighbours
from .labels.forms import Labels, one_hot
from .linear.basis import Basis, apply_head, class_sums
from .linear.discriminant import COVARIANCE_AXES

FOLDS = 5
MOST_ROWS = 20_000
CATEGORY_SHARE = 0.01


def sample_size(logits: int, features: int) -> int:
    """Return `MOST_ROWS`, or fewer if the features, or the scorers' logits, would take over 200 MB."""
    return min(MOST_ROWS, 50_000_000 // max(features, 2 * FOLDS * logits))


class Sample:
    """Rows along their principal axes, fold by fold, in an order that does not depend on how they were listed.

    Copies of a row, and rows with one of the user's `groups`, share a fold: none can vouch for another's label.

    Attributes:
        Z: `(rows, axes)`: the standardised rows on the axes of `basis`.
        order: For each row here, its position among the rows that were passed in.
        places: The rows of each fold.
        own_fold: `(rows, folds, 1, 1)`: one where the row is in the fold.
        groups: For each row, a number below the count of rows that it shares with its copies and its group.
        copies: The same, for its copies alone.
        labelled: How many rows have a label, or one if none has.
        training_rows: For each fold, how many rows the other folds have.
        second: `(folds, axes, axes)`: the mean of `z zᵀ` over those rows, on the leading axes.
        believed: For each row, whether its answer, if it has one, may tune the scorers.
        of_pairs: Whether the rows are differences of a chosen and a rejected row.
    """

    def __init__(
        self, X: Tensor, labels: Labels, groups: Tensor | None, believed: Tensor, seed: int, of_pairs: bool
    ) -> None:
        hashes, basis = row_hashes(X), Basis.of_columns(X, labels.shares())
        standardised = basis.standardise(X)
        direction = torch.randn(X.shape[1], generator=seeded(seed), device=CPU, dtype=torch.float32)
        order = (standardised @ direction.to(X.device)).argsort(stable=True)
        order = order[labels.given[order, 0].argsort(stable=True)]
        self.basis, self.of_pairs = basis.turned(standardised), of_pairs
        assert self.basis.axes is not None
        Z = standardised @ self.basis.axes
        del standardised

        nearest, before_gap = neighbours.search(Z[order, : neighbours.SEARCH_AXES])
        # Many identical rows whose labels differ are a category, as in a table of a few values, and no row's copies.
        alike = count_alike(hashes)
        category = (alike > CATEGORY_SHARE * len(X)) & (count_alike(hashes + labels.given[:, 0]) < alike)
        hashes = hashes.where(~category, torch.arange(len(X), device=X.device))
        before_gap &= ~category[order, None] & ~category[order][nearest]
        keys = [part[order] for part in (hashes, groups) if part is not None]
        leaders = _group_leaders(keys, nearest, before_gap, labels.given[order, 0])
        # Stratified round-robin folds: the groups are sorted by class, so each class is spread evenly.
        leads = leaders == torch.arange(len(Z), device=Z.device)
        self.folds, by_fold = (leads.cumsum(0)[leaders] % FOLDS).sort(stable=True)
        self.order = order[by_fold]

        self.Z, self.labels, self.believed = Z[self.order], labels.take(self.order), believed[self.order]
        self.neighbours = neighbours.Neighbours(by_fold.argsort()[nearest[by_fold]], leaders[by_fold])
        self.groups = self.copies = leaders[by_fold]
        if groups is not None:
            self.copies = _group_leaders(keys[:1], nearest, before_gap, labels.given[order, 0])[by_fold]
        self.labelled = max(int((labels.given >= 0).any(1).sum()), 1)
        self.own_fold = one_hot(self.folds, FOLDS)[..., None, None]
        edges = torch.searchsorted(self.folds, torch.arange(FOLDS + 1, device=Z.device)).tolist()
        self.places = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.training_rows = (len(Z) - self.own_fold.sum(0).flatten()).clamp(min=1)
        grams = torch.stack([part.T @ part for part in (self.Z[place, :COVARIANCE_AXES] for place in self.places)])
        self.second = (grams.sum(0) - grams).div_(self.training_rows[:, None, None])

    def columns(self, rows: slice = slice(None)) -> Tensor:
        """Return the rows on the standardised columns."""
        assert self.basis.axes is not None
        return self.Z[rows] @ self.basis.axes.T

    def possible_classes(self, labels: Labels) -> Tensor:
        """Return ones for each row and class, but zero for a class that the row's believed answer rules out.

        Tuned on answers that were picked by their class, the scorers would learn to favour that class.
        """
        answers = labels.verified.where(self.believed[:, None], -1)
        return one_hot(answers, labels.classes).add_(answers[..., None] < 0)

    def sums(self, weights: Tensor) -> Tensor:
        """Return for each fold the `class_sums` of the other folds' rows, as `(axes + 1, folds, outputs, classes)`."""
        own = torch.stack([class_sums(self.Z[place], weights[place]) for place in self.places], 1)
        return own.sum(1, keepdim=True) - own

    def held_out(self, heads: Tensor) -> Tensor:
        """Return each row's logits by its own fold's head. `heads` is `(axes + 1, folds, ...)`, and may end early."""
        Z = self.Z[:, : len(heads) - 1]
        return torch.cat(
            [apply_head(Z[place], head) for place, head in zip(self.places, heads.unbind(1), strict=False)]
        )

    def held_out_each(self, heads: Tensor) -> Tensor:
        """The same for a stack of heads."""
        return self.held_out(heads.movedim(0, 2)).movedim(1, 0)


def _group_leaders(identities: list[Tensor], nearest: Tensor, before_gap: Tensor, given: Tensor) -> Tensor:
    """Return the first row of each row's group: its near-copies with its label, and the rows with its identities."""
    # A tight cluster is not one row's copies if it holds a good part of its class.
    copies = before_gap & (given[nearest] == given[:, None])
    copies &= (FOLDS * (copies.sum(1) + 1) <= count_alike(given))[:, None]
    leaders = torch.arange(len(given), device=given.device)
    firsts = [torch.searchsorted(keys.sort().values, keys) for keys in identities]
    for _ in range(2):
        leaders = torch.minimum(leaders, leaders[nearest].where(copies, len(given)).amin(1))
        for first in firsts:
            leaders = torch.full_like(leaders, len(given)).scatter_reduce_(0, first, leaders, "amin")[first]
    return leaders
