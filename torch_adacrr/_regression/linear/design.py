"""The design matrix: `X` with a column of ones, in coordinates that are safe to compute in."""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import CPU, exact_dtype
from ..._core.scales import floored
from ..._rows.rows import Rows

# A column further than this many spreads from zero would lose its variance to rounding in a Gram.
FAR_OFFSET = 8.0
# Squares of columns within 2^±this of 1 are safe in float32.
SAFE_OCTAVES = 20


class Rotation(NamedTuple):
    """Orthonormal `axes` of the columns over their `scale`. Along them, a Gram keeps the precision of the input."""

    scale: Tensor
    axes: Tensor
    rounding: Tensor  # the variance that rounding alone gives to an axis

    @property
    def basis(self) -> Tensor:
        return self.axes / self.scale[:, None]


class Design:
    """Works on `(X − shift) / scale`. Ordinary data needs neither, and is never copied."""

    def __init__(self, rows: Rows, weights: Tensor | None, intercept: bool, *, condition: bool = True) -> None:
        self.rows, self.weights, self.intercept = rows, weights, intercept
        self.group, self.device, self.features = rows.group, rows.device, rows.features
        self.dtype = exact_dtype(rows.dtype, rows.device)
        self.rotation: Rotation | None = None
        self.rank_checked = False
        self.zero = torch.zeros((), dtype=torch.float64, device=self.device)

        # The columns' offsets and sizes need only be rough.
        few = rows.gather(rows.pick(min(1024, max(64, 2**13 // max(rows.features, 1))))).double()
        ordered = few.T.sort().values
        low, median, high = (ordered[:, (len(few) - 1) * quarter // 4] for quarter in (1, 2, 3))
        centre = median * intercept
        spread = (few - centre).abs_().mean(0)
        octave = spread.where(spread > 0, 1.0).log2().round()
        unsafe = (centre.abs() > FAR_OFFSET * spread) | (octave.abs() > SAFE_OCTAVES)
        two_valued = (ordered.diff() != 0).sum(1) <= 1
        quartiles = (high - low) / 1.35
        narrow = quartiles <= quartiles.max() / 4 if rows.features else unsafe
        needs_shift, has_indicators, self.uneven_spreads = torch.stack([unsafe, two_valued, narrow]).any(1).tolist()
        self.conditioned = condition and needs_shift
        self.shift = centre if self.conditioned else torch.zeros_like(centre)
        self.scale = octave.exp2() if self.conditioned else torch.ones_like(centre)
        self.magnitude = (centre.abs() + spread) / self.scale

        self.indicators = two_valued.nonzero()[:, 0] if has_indicators else None
        self.median = (median - self.shift) / self.scale
        # A column that is mostly one value has no such spread, and no say in how far out a row is.
        self.spread = quartiles / self.scale
        self.inverse_spread = self.spread.reciprocal().masked_fill_(two_valued, 0.0).nan_to_num_(posinf=0.0)
        self.usual_distances = self.distances(self.transform(few)).sort().values

    def sample(self, index: Tensor) -> "Design":
        """The same coordinates on some of the rows, gathered onto every process."""
        part = copy.copy(self)
        part.rows = Rows.of(self.rows.gather(index))
        part.group = part.rows.group
        part.weights = None if self.weights is None else self.group.concat(self.weights[index])
        return part

    def reweighted(self, factors: Tensor) -> "Design":
        """The same with each row's weight times `(outputs, rows)` factors."""
        part = copy.copy(self)
        part.weights = factors if self.weights is None else factors * self.weights
        return part

    @functools.cached_property
    def rarity(self) -> Tensor:
        """One over the share of each column's values that differ from its median. It multiplies a tuned penalty.

        Standardised, a column that is mostly one value would be as free as any other, though few rows bear on it.
        """
        X = self.transform(self.rows.gather(self.rows.pick(min(4096, max(512, 2**20 // self.features)))))
        return len(X) / ((self.median.to(X) != X).sum(0).double() + 1).clamp(max=len(X))

    def rotate(self, scale: Tensor, axes: Tensor) -> None:
        rounding = (32 * torch.finfo(self.rows.dtype).eps * (self.magnitude / scale).norm()) ** 2
        self.rotation, self.rank_checked = Rotation(scale, axes, rounding), True

    def rotate_to_row_space(self, standardise: bool) -> None:
        """With more features than rows, the span of the rows holds every ridge solution."""
        self.dtype = torch.float64
        X = self.transform(self.rows.gather(self.rows.pick(self.rows.total)))
        X = X - self.intercept * X.mean(0)
        size = X.square().mean(0).sqrt()
        varies = size > 8 * torch.finfo(self.rows.dtype).eps * self.magnitude
        scale = (floored(size * varies * self.scale) / self.scale).where(varies, 1.0) * self.rarity.sqrt()
        scale = scale if standardise else 1 / self.scale
        self.rotate(scale, self.group.once(lambda: torch.linalg.qr((X * varies / scale).T).Q, self.device))

    def to_raw(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Weight and bias in the units of `X`."""
        weight = theta[..., :-1] / self.scale
        return weight, theta[..., -1] - weight @ self.shift

    def distances(self, X: Tensor) -> Tensor:
        """How far out transformed rows lie: their squared distance from the median, in robust spreads."""
        return (X - self.median.to(X)).mul_(self.inverse_spread.to(X)).square_().sum(1)

    def predict(self, theta: Tensor) -> Tensor:
        fitted = theta.new_empty(len(theta), self.rows.count)
        weight = theta[:, :-1].to(self.dtype)
        for place, chunk in self._lanes():
            # Each order of the product is the quicker one in its own case.
            product = (
                torch.bmm(chunk, weight.T.expand(len(chunk), -1, -1)).mT
                if len(weight) == 1
                else torch.bmm(weight.expand(len(chunk), -1, -1), chunk.mT)
            )
            fitted[:, place].unflatten(1, chunk.shape[:2]).copy_(product.transpose(0, 1))
        return fitted.add_(theta[:, -1:])

    def gradient(self, residuals: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """`Xᵀr` and `rᵀr` over the kept rows of the whole group."""
        kept = torch.where(mask, residuals, self.zero)
        weighted = kept if self.weights is None else kept * self.weights
        narrow, slopes = weighted.to(self.dtype), self.zero.expand(len(kept), self.features)
        for place, chunk in self._lanes():
            slopes = slopes + torch.bmm(narrow[:, place].unflatten(1, chunk.shape[:2]).transpose(0, 1), chunk).sum(0)
        squares = (weighted[:, None] @ kept[..., None])[:, 0]
        sums = self.group.sum(torch.cat([slopes, weighted.sum(1, keepdim=True), squares], 1))
        return sums[:, :-1], sums[:, -1:]

    def column_moments(self) -> tuple[Tensor, Tensor]:
        """The mean (zero without an intercept) and the variance of each column, over the group."""
        sums = self.shift.new_zeros(2, self.features)
        for _, X in self.chunks():
            sums += torch.stack([X.sum(0), X.square().sum(0)])
        mean, square = self.group.sum(sums) / self.rows.total
        mean = mean * self.intercept
        return mean, (square - mean**2).clamp(min=0)

    def row_weights(self, mask: Tensor, place: slice = slice(None)) -> Tensor:
        return mask.double() if self.weights is None else mask * self.weights[..., place]

    def chunks(self, width: int = 0) -> Iterator[tuple[slice, Tensor]]:
        return ((place, self.transform(chunk)) for place, chunk in self.rows.chunks(width))

    def transform(self, X: Tensor) -> Tensor:
        X = X.to(self.dtype)
        return (X - self.shift.to(self.dtype)).div_(self.scale.to(self.dtype)) if self.conditioned else X

    def _lanes(self) -> Iterator[tuple[slice, Tensor]]:
        """Chunks as `(lanes, rows, features)`. BLAS runs a thin product on one thread, and slowly, unlike a batch."""
        lanes = max(2, torch.get_num_threads()) if self.device == CPU else 1
        untouched = not self.conditioned and self.rows.source.dtype == self.dtype  # these need no copy, so may be large
        for place, chunk in self.rows.chunks(stretch=16 if untouched else 1):
            chunk, middle = self.transform(chunk), len(chunk) - len(chunk) % lanes
            for part, start, count in ((chunk[:middle], 0, lanes), (chunk[middle:], middle, 1)):
                if len(part):
                    first = place.start + start
                    yield slice(first, first + len(part)), part.unflatten(0, (count, len(part) // count))
