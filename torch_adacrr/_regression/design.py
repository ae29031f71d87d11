"""The design matrix: `X` with a column of ones, in coordinates that are safe to compute in."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from .._data.rows import Rows
from .._torch import CPU

# Rows looked at to judge the columns' sizes, and their offsets, which need only be rough.
GLIMPSE_ROWS = 512
MIDDLE_ROWS = 64
# A column further than this many spreads from zero would lose its variance to rounding in a Gram.
FAR_OFFSET = 8.0
# Squares of columns within 2^±this of 1 are safe in float32.
SAFE_OCTAVES = 20
# Chunks that need no copy can be this many times larger.
UNTOUCHED_STRETCH = 8


class Design:
    """Works on `((X − shift) / scale) @ basis`. Ordinary data needs none of the three, and is never copied."""

    def __init__(self, rows: Rows, weights: Tensor | None, intercept: bool, *, condition: bool = True) -> None:
        self.rows, self.weights, self.intercept = rows, weights, intercept
        self.group, self.device, self.dtype, self.features = rows.group, rows.device, rows.dtype, rows.features
        self.basis: Tensor | None = None

        glimpse = rows.gather(rows.pick(GLIMPSE_ROWS, seed=0))
        few = glimpse[:: max(1, len(glimpse) // MIDDLE_ROWS)]
        middle = few.kthvalue((len(few) + 1) // 2, dim=0).values.double()
        centre = middle if intercept else torch.zeros_like(middle)
        spread = (glimpse - centre).abs_().mean(0)
        octave = torch.where(spread > 0, spread, 1.0).log2().round()
        unsafe = (centre.abs() > FAR_OFFSET * spread) | (octave.abs() > SAFE_OCTAVES)
        self.conditioned = condition and bool(unsafe.any())
        self.shift = centre if self.conditioned else torch.zeros_like(centre)
        self.scale = octave.exp2() if self.conditioned else torch.ones_like(centre)
        self.magnitude = (centre.abs() + spread) / self.scale

    def sample(self, index: Tensor) -> "Design":
        """The same coordinates on some of the rows, gathered onto every process."""
        part = copy.copy(self)
        part.rows = Rows.of(self.rows.gather(index))
        part.group = part.rows.group
        part.weights = None if self.weights is None else self.group.concat(self.weights[index])
        return part

    def reduce_to_row_space(self, standardise: bool) -> None:
        """With more features than rows, rotate into the span of the rows, which holds every ridge solution."""
        X = self.rows.gather(self.rows.pick(self.rows.total, seed=0)).double()
        self.shift = X.mean(0) if self.intercept else torch.zeros_like(self.shift)
        X -= self.shift
        size = X.square().mean(0).sqrt()
        varies = size > 8 * torch.finfo(torch.float64).eps * self.shift.abs()
        size = size if standardise else size.mean().expand_as(size)
        self.scale = torch.where(size > 0, size, 1.0).where(varies | (not standardise), 1.0)
        self.basis = self.group.once(lambda: torch.linalg.qr((X * varies / self.scale).T).Q, self.device)
        self.conditioned, self.dtype, self.features = True, torch.float64, self.basis.shape[1]
        self.magnitude = X.new_ones(self.features)

    def to_raw(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Weight and bias in the units of `X`."""
        weight = (theta[:, :-1] if self.basis is None else theta[:, :-1] @ self.basis.T) / self.scale
        return weight, theta[:, -1] - weight @ self.shift

    def from_raw(self, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([weight * self.scale, (bias + weight @ self.shift)[:, None]], 1)

    def raw_variances(self, covariance: Tensor) -> Tensor:
        """The variance of each raw weight, from the covariance of the coefficients."""
        if self.basis is None:
            return covariance.diagonal(dim1=1, dim2=2) / self.scale**2
        return ((self.basis @ covariance) * self.basis).sum(-1) / self.scale**2

    def penalty(self, l2: float) -> Tensor:
        """The diagonal that stands for `l2 ‖weight‖²` in these coordinates."""
        return l2 / (self.scale if self.basis is None else self.scale[:1].expand(self.features)) ** 2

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
        kept = torch.where(mask, residuals, 0.0)
        weighted = kept if self.weights is None else kept * self.weights
        sums = kept.new_zeros(len(kept), self.features + 2)
        sums[:, -2], sums[:, -1] = weighted.sum(1), torch.einsum("or,or->o", weighted, kept)
        weighted = weighted.to(self.dtype)
        for place, chunk in self._lanes():
            sums[:, :-2] += torch.bmm(weighted[:, place].unflatten(1, chunk.shape[:2]).transpose(0, 1), chunk).sum(0)
        sums = self.group.sum(sums)
        return sums[:, :-1], sums[:, -1:]

    def column_gram(self, columns: Tensor, mask: Tensor) -> Tensor:
        """The group's Gram of a few `columns` per output, over the kept rows."""
        outputs, k = columns.shape
        gram = torch.zeros(outputs, k + 1, k + 1, dtype=torch.float64, device=self.device)
        for place, chunk in self.rows.chunks(outputs * k):
            X = torch.nn.functional.pad(self.transform(chunk).T[columns].double(), (0, 0, 0, 1), value=1.0)
            gram += (X * self.row_weights(mask[:, place], place)[:, None]) @ X.mT
        return self.group.sum(gram)

    def column_moments(self) -> tuple[Tensor, Tensor]:
        """The mean (zero without an intercept) and the variance of each column, over the group."""
        sums = self.shift.new_zeros(2, self.features)
        for _, chunk in self.rows.chunks():
            X = self.transform(chunk)
            sums += torch.stack([X.sum(0), X.square().sum(0)])
        mean, square = self.group.sum(sums) / self.rows.total
        mean = mean * self.intercept
        return mean, (square - mean**2).clamp(min=0)

    def leverages(self) -> Tensor:
        """The diagonal of the hat matrix for the local rows. It gathers every row, so it is for small problems."""
        X = self.transform(self.rows.gather(self.rows.pick(self.rows.total, seed=0))).double()
        X = torch.nn.functional.normalize(X - self.intercept * X.mean(0), dim=0)
        leverages = (X * torch.linalg.pinv(X, rtol=1e-6).T).sum(1) + self.intercept / len(X)
        return leverages[self.rows.offset : self.rows.offset + self.rows.count]

    def row_weights(self, mask: Tensor, place: slice = slice(None)) -> Tensor:
        return mask.double() if self.weights is None else mask * self.weights[place]

    def unevenness(self, mask: Tensor) -> Tensor | float:
        """The factor by which uneven weights on the kept rows widen the standard errors."""
        if self.weights is None:
            return 1.0
        weights = self.row_weights(mask)
        total, squares = self.group.sum(torch.stack([weights, weights**2]).sum(-1, keepdim=True))
        return (squares / total.clamp(min=1e-300)).sqrt()

    def transform(self, X: Tensor) -> Tensor:
        X = X.to(self.device, self.dtype)
        if self.conditioned:
            X = (X - self.shift.to(self.dtype)).div_(self.scale.to(self.dtype))
        return X if self.basis is None else X @ self.basis

    def _lanes(self) -> Iterator[tuple[slice, Tensor]]:
        """Chunks as `(lanes, rows, features)`. BLAS runs a thin product on one thread, but a batch of them on all."""
        lanes = torch.get_num_threads() if self.device == CPU else 1
        untouched = not self.conditioned and self.rows.source.dtype == self.dtype
        for place, chunk in self.rows.chunks(stretch=UNTOUCHED_STRETCH if untouched else 1):
            chunk, middle = self.transform(chunk), len(chunk) - len(chunk) % lanes
            for part, start, count in ((chunk[:middle], 0, lanes), (chunk[middle:], middle, 1)):
                if len(part):
                    first = place.start + start
                    yield slice(first, first + len(part)), part.unflatten(0, (count, len(part) // count))
