"""The bounded sample that the label model is fitted on, split into folds."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import CPU, count_alike, seeded
from .._rows.fingerprint import row_hashes
from . import neighbours
from .basis import Basis, apply_head
from .evidence import Labels, one_hot

FOLDS = 5
MOST_ROWS = 20_000


def sample_size(logits: int, features: int) -> int:
    """Fewer than `MOST_ROWS` if the features, or the folds' posteriors, would take over 200 MB."""
    return min(MOST_ROWS, 50_000_000 // max(features, 2 * FOLDS * logits))


class Totals(NamedTuple):
    """What the label model takes from all the rows, and not from the sample alone."""

    sums: Tensor  # `weighted_sums` by recorded label. Each fold has those of the other folds' rows
    flips: Tensor  # (outputs, classes, classes): the pattern of flips to expect


class Sample:
    """Rows along their principal axes, fold by fold, in an order that does not depend on how they were listed.

    Copies of a row, and rows with one of the user's `groups`, share a fold: none can vouch for another's label.
    """

    def __init__(self, X: Tensor, labels: Labels, groups: Tensor | None, seed: int) -> None:
        hashes, basis = row_hashes(X), Basis.of_columns(X)
        standardised = basis.standardise(X)
        direction = torch.randn(X.shape[1], generator=seeded(seed), device=CPU, dtype=torch.float32)
        order = (standardised @ direction.to(X.device)).argsort(stable=True)
        order = order[labels.given[order, 0].argsort(stable=True)]
        self.basis = basis.turned(standardised)
        assert self.basis.axes is not None
        Z = standardised @ self.basis.axes
        del standardised

        nearest, before_gap = neighbours.search(Z[order, : neighbours.SEARCH_AXES])
        keys = [part[order] for part in (hashes, groups) if part is not None]
        leaders = _group_leaders(keys, nearest, before_gap, labels.given[order, 0])
        # Groups are dealt out like cards, class by class, which balances each class over the folds.
        leads = leaders == torch.arange(len(Z), device=Z.device)
        self.folds, by_fold = (leads.cumsum(0)[leaders] % FOLDS).sort(stable=True)
        self.order = order[by_fold]

        self.Z, self.labels = Z[self.order], labels.take(self.order)
        self.neighbours = neighbours.Neighbours(by_fold.argsort()[nearest[by_fold]], leaders[by_fold])
        self.copies = count_alike(_group_leaders(keys[:1], nearest, before_gap, labels.given[order, 0]))[by_fold]
        self.own_fold = one_hot(self.folds, FOLDS)[..., None, None]
        edges = torch.searchsorted(self.folds, torch.arange(FOLDS + 1, device=Z.device)).tolist()
        self.places = [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def held_out(self, heads: Tensor) -> Tensor:
        """Each row's logits by its own fold's head, of `(axes + 1, folds, ...)`. Later folds may be left out."""
        Z = self.Z[:, : len(heads) - 1]
        return torch.cat(
            [apply_head(Z[place], head) for place, head in zip(self.places, heads.unbind(1), strict=False)]
        )


def _group_leaders(identities: list[Tensor], nearest: Tensor, before_gap: Tensor, given: Tensor) -> Tensor:
    """For each row, the first in its group. Near-copies with one label are a group, and so are rows of one identity."""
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
