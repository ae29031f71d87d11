"""Coordinates in which a logistic head is quick to fit: standardised columns, turned to their principal axes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# A column's spread is at least its farthest value over this, so that a rare spike is not blown up.
SPIKE_SPREADS = 8.0
# Axes with less than this share of the largest variance are float32 rounding.
LEAST_VARIANCE = 1e-7


@dataclass(frozen=True)
class Basis:
    shift: Tensor
    inverse_scale: Tensor
    variances: Tensor  # along each axis
    axes: Tensor | None = None  # (features, axes); None keeps the columns

    @classmethod
    def of_columns(cls, X: Tensor, centre: bool, one_scale: bool = False) -> "Basis":
        """`one_scale` keeps the columns' relative sizes, as a penalty on the raw weights needs."""
        low, high = (bound.double() for bound in X.aminmax(dim=0))
        shift = X.mean(0, dtype=torch.float64).clamp(low, high).to(X.dtype) * centre
        reach = torch.maximum(high - shift, shift - low)
        spread = reach * ((X - shift) / reach.where(reach > 0, 1.0).to(X.dtype)).square_().mean(0).sqrt()
        scale = torch.maximum(spread, reach / SPIKE_SPREADS)
        scale = scale.square().mean().sqrt().expand_as(scale) if one_scale else scale
        inverse_scale = torch.where(scale > torch.finfo(X.dtype).tiny, 1 / scale, 0.0)
        return cls(shift, inverse_scale.to(X.dtype), (spread * inverse_scale).square().float())

    def turned(self, standardised: Tensor) -> "Basis":
        """With the principal axes of the rows, widest first, found on whichever side of the matrix is smaller."""
        rows, features = standardised.shape
        tall = standardised if rows >= features else standardised.T
        values, vectors = torch.linalg.eigh((tall.T @ tall).double())
        rank = max(1, int((values > LEAST_VARIANCE * values[-1]).sum()))
        values, axes = values.flip(0)[:rank].float(), vectors.flip(1)[:, :rank].float()
        if rows < features:
            axes = torch.nn.functional.normalize(tall @ axes, dim=0)
        return replace(self, variances=values / rows, axes=axes)

    def standardise(self, X: Tensor) -> Tensor:
        return (X.to(self.shift) - self.shift).mul_(self.inverse_scale).float()

    def to_columns(self, weights: Tensor) -> Tensor:
        """`(axes, classes)` weights as weights on the standardised columns."""
        return weights if self.axes is None else self.axes @ weights

    def logits(self, standardised: Tensor, head: Tensor) -> Tensor:
        """A head is `(axes + 1, classes)`, with the bias last."""
        return torch.addmm(head[-1], standardised, self.to_columns(head[:-1]))

    def to_raw(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """Float64 weight and bias in the units of `X`, shaped as in `nn.Linear`."""
        weight = self.to_columns(head[:-1]).T.double() * self.inverse_scale
        return weight, head[-1] - weight @ self.shift.double()

    def logit_spread(self, head: Tensor) -> Tensor:
        return (self.variances @ head[:-1].var(1)).sqrt()
