"""Coordinates in which a head is quick to fit: standardised columns, turned to their principal axes."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..._core.record import Record
from ..._core.scales import floored

# A column's spread is at least its farthest value over this, so that a rare spike is not blown up.
SPIKE_SPREADS = 8.0
# A value is wild if it lies this many times as far from its column's median as nine in ten values do.
WILD_DEVIATIONS = 30.0
# The medians are taken over about this many rows.
MEDIAN_ROWS = 512
# A column that hardly varies is only in other units if, beyond chance on this many rows, it explains as much of the
# labels as its weight would take of float16's range, or else this share.
CHANCE, TESTED_ROWS, HALF_RANGE, MOST_NEEDED = 9.0, 1024, 65504, 0.3
FEW_LOGITS = 32
# A soft label keeps this many classes, so that it costs a few numbers per row however many there are.
SOFT_CLASSES = 4
# With more classes than this, it is quicker to find a row's likeliest ones than to sum it under all.
MANY_CLASSES = 200


@dataclass(frozen=True, eq=False)
class Basis(Record):
    shift: Tensor
    inverse_scale: Tensor
    variances: Tensor  # along each axis
    axes: Tensor | None = None  # (features, axes), widest first; None keeps the columns
    reach: Tensor | None = None  # a standardised row that is longer than this is drawn in towards the centre

    @classmethod
    def of_columns(cls, X: Tensor, shares: Tensor, centre: bool = True, one_scale: bool = False) -> "Basis":
        """Standardise each column, leaving its wild values out of account.

        `shares` are the rows' labels, which show whether a column that hardly varies is needed. `one_scale` keeps the
        columns' relative sizes, as a penalty on the raw weights needs.
        """
        tame, median = _without_wild_values(X)
        shift = (median + tame.mean(0)) * centre
        tame.add_(median - shift)
        farthest = torch.maximum(tame.amax(0), -tame.amin(0))
        tame.div_(farthest.where(farthest > 0, 1.0))  # or the squares could overflow
        tested = slice(None, None, -(-len(X) // TESTED_ROWS))
        some, squares = tame[tested].clone(), tame.square_().mean(0)
        spread = (farthest * squares.sqrt()).double()
        scale = torch.maximum(spread, farthest / SPIKE_SPREADS)
        if one_scale:
            scale = scale.square().mean().sqrt().expand_as(scale)
        if (faint := (floor := floored(scale)) > scale).any():
            explained = _explained((some / squares.sqrt()).nan_to_num(0.0).float(), faint, shares[tested].flatten(1))
            needed = explained > (floor / scale / HALF_RANGE).clamp(max=MOST_NEEDED)
            # As far above the floor as it was below, so that even a light penalty leaves it a small weight.
            scale = (floor**2 / scale).where(faint & ~needed, scale)
        inverse_scale = torch.where(scale > torch.finfo(X.dtype).tiny, 1 / scale, 0.0)
        variances = (spread * inverse_scale).square().float()
        return cls(shift, inverse_scale.to(X.dtype), variances, None, (SPIKE_SPREADS + 4) * variances.sum().sqrt())

    @classmethod
    def unchanged(cls, variances: Tensor) -> "Basis":
        return cls(torch.zeros_like(variances), torch.ones_like(variances), variances)

    def turned(self, standardised: Tensor) -> "Basis":
        """Return this basis with the rows' principal axes, found on whichever side of the matrix is smaller."""
        rows, features = standardised.shape
        tall = standardised if rows >= features else standardised.T
        values, vectors = torch.linalg.eigh((tall.T @ tall).double())
        rank = max(1, int((values > torch.finfo(torch.float32).eps * values[-1]).sum()))
        values, axes = values.flip(0)[:rank].float(), vectors.flip(1)[:, :rank].float()
        if rows < features:
            axes = torch.nn.functional.normalize(tall @ axes, dim=0)
        return replace(self, variances=values / rows, axes=axes)

    def standardise(self, X: Tensor) -> Tensor:
        """Return a standardised float32 copy of the rows."""
        centred = X - self.shift if X.dtype == self.shift.dtype else X.to(self.shift).sub_(self.shift)
        centred.mul_(self.inverse_scale)
        if self.reach is not None:
            # The farther out a wild row lies, the less it counts.
            shrinkage = (self.reach / centred.norm(dim=1, keepdim=True)).square_().clamp_(max=1)
            centred.mul_(shrinkage).nan_to_num_(0.0, 0.0, 0.0)
        return centred.float()

    def to_columns(self, head: Tensor) -> Tensor:
        """Turn a head on the axes into a head on the standardised columns."""
        return head if self.axes is None else torch.cat([torch.tensordot(self.axes, head[:-1], 1), head[-1:]])

    def to_axes(self, sums: Tensor) -> Tensor:
        """Turn sums over standardised rows into sums on the axes. This is the transpose of `to_columns`."""
        return sums if self.axes is None else torch.cat([torch.tensordot(self.axes.T, sums[:-1], 1), sums[-1:]])

    def to_raw(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """Turn an `(axes + 1, logits)` head into a float64 weight and bias for `X` itself, as in `nn.Linear`."""
        weight = self.to_columns(head)[:-1].T.double() * self.inverse_scale
        return weight, head[-1] - weight @ self.shift.double()


def _without_wild_values(X: Tensor) -> tuple[Tensor, Tensor]:
    """Return each value's deviation from its column's median, but zero for a wild one, and those medians."""
    some = X[:: len(X) // MEDIAN_ROWS | 1].T.contiguous()
    median = some.sort().values[:, some.shape[1] // 2]
    sizes = (some - median[:, None]).abs_().sort().values
    # Values that equal the median are passed over, or every value of a sparse column would be wild.
    high = ((sizes == 0).sum(1, keepdim=True) + 9 * (sizes.shape[1] - 1) + 1) // 10
    usual = sizes.gather(1, high.clamp_(max=sizes.shape[1] - 1))[:, 0]
    deviations = X - median
    return deviations.masked_fill_(deviations.abs() > WILD_DEVIATIONS * usual.where(usual > 0, math.inf), 0), median


def _explained(X: Tensor, faint: Tensor, shares: Tensor) -> Tensor:
    """Return the share that each `faint` column explains, beyond chance, of what the others leave of the labels."""
    others = X * ~faint
    kernel = others @ others.T + 0.05 * X.shape[1] * torch.eye(len(X), dtype=X.dtype, device=X.device)
    both = torch.cat([X[:, faint], shares - shares.mean(0)], 1)
    left = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(kernel).L, both, upper=False)
    columns, labels = left[:, : -shares.shape[1]], left[:, -shares.shape[1] :]
    explained = (torch.nn.functional.normalize(columns, dim=0).T @ labels).square().sum(1) / labels.square().sum()
    return X.new_zeros(len(faint)).masked_scatter_(faint, explained - CHANCE / len(X))


def apply_head(X: Tensor, head: Tensor) -> Tensor:
    """Return `(rows, ...)` logits, from a `(features + 1, ...)` head."""
    weights = head[:-1].flatten(1)
    if weights.shape[1] < FEW_LOGITS:  # a narrow product is several times faster in the layout of `nn.Linear`
        weights = weights.T.contiguous().T
    return torch.addmm(head[-1].flatten(), X, weights).unflatten(1, head.shape[1:])


def weighted_sums(X: Tensor, weights: Tensor) -> Tensor:
    """Return the rows' sum under each column of `weights`, and last the sum of that column, shaped like a head."""
    flat = weights.flatten(1)
    return torch.cat([(flat.T @ X).T, flat.sum(0, keepdim=True)]).unflatten(1, weights.shape[1:])


def class_sums(X: Tensor, soft_labels: Tensor) -> Tensor:
    """Return the `weighted_sums` under soft labels. Among many classes, a row counts only for its likeliest."""
    if soft_labels.shape[-1] <= MANY_CLASSES:
        return weighted_sums(X, soft_labels)
    masses, classes = (part.flatten() for part in soft_labels.topk(SOFT_CLASSES))
    classes, order = classes.sort(stable=True)
    starts = torch.searchsorted(classes, torch.arange(soft_labels.shape[-1], device=X.device))
    padded = torch.nn.functional.pad(X, (0, 1), value=1.0)
    return embedding_bag(order // SOFT_CLASSES, padded, starts, mode="sum", per_sample_weights=masses[order]).T[:, None]
