"""One ridge for all the outputs, from sums over the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.record import Record
from ..._core.scales import floored


@dataclass(frozen=True, eq=False)
class Columns(Record):
    """Centres and scales columns, so that float32 sums over them keep their digits. A constant column becomes zero."""

    centre: Tensor
    inverse_scale: Tensor
    axes: Tensor | None = None  # with more columns than rows, those that span the rows

    @classmethod
    def of(cls, values: Tensor, centred: bool, scaled: bool = True, signal: Tensor | None = None) -> "Columns":
        """NaN is left out. `signal` is each column's squared covariance with the targets."""
        centre = values.nanmean(0).nan_to_num(0.0) * centred
        spread = (values - centre).double().square_().nanmean(0).nan_to_num(0.0).sqrt()
        spread = spread * (spread > 4 * torch.finfo(values.dtype).eps * centre.abs())
        scale = floored(spread, None if signal is None else (signal / spread**2).nan_to_num(0.0, 0.0))
        scale = scale if scaled else spread.square().mean().sqrt().expand_as(spread)
        return cls(centre, scale.reciprocal().where(spread > 0, 0.0).to(values.dtype))

    def standardise(self, values: Tensor) -> Tensor:
        standardised = (values.to(self.centre.dtype) - self.centre).mul_(self.inverse_scale)
        return standardised if self.axes is None else standardised @ self.axes

    def to_raw(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """From a head with the bias last, return `(columns, outputs)` weights and the bias for the raw columns."""
        weight = (head[:-1] if self.axes is None else self.axes.to(head) @ head[:-1]) * self.inverse_scale[:, None]
        return weight, head[-1] - self.centre.to(head) @ weight


def sums_of(X: Tensor, Y: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted `[X, 1]ᵀ [X, 1, Y]` in float64, and below it a row that ends with the squares of `Y`."""
    X, roots = pad(X, (0, 1), value=1.0), weights.sqrt().to(X.dtype)[:, None]
    X, Y = X.mul_(roots), Y * roots
    products = torch.cat([X.T @ X, X.T @ Y], 1)
    return torch.cat([products, pad(Y.square_().sum(0), (X.shape[1], 0))[None]]).double()


class Ridge(NamedTuple):
    root: Tensor  # times its own transpose, it is the inverse of the penalised `[X, 1]ᵀ [X, 1]`
    penalty: Tensor
    freedom: Tensor  # the effective number of parameters

    @classmethod
    def of(cls, sums: Tensor, rows: Tensor, intercept: bool, penalty: Tensor | None, eps: float) -> "Ridge":
        """Factor the `sums_of` these many `rows`. With no `penalty`, the marginal likelihood chooses it."""
        side = len(sums) - 2
        total = sums[side, side].clamp(min=1e-30)
        means = sums[side] / total * intercept
        centred = sums[:side] - torch.outer(sums[:side, side], means)
        values, vectors = torch.linalg.eigh(centred[:, :side])
        real = values > 8 * eps * values[-1]
        values = values.where(real, 1.0)
        if penalty is None:
            explained = real * (vectors.T @ centred[:, side + 1 :]).square().sum(1) / values
            rest = ((sums[-1] - total * means**2)[side + 1 :].sum() - explained.sum()).clamp(min=0)
            grid = total * torch.logspace(-8, 4, 105, dtype=sums.dtype, device=sums.device)
            shrunk = grid[:, None] / (values + grid[:, None])
            squares = (rest + shrunk @ explained).clamp(min=1e-30)
            costs = (rows - int(intercept)) * squares.log() - (real * shrunk.log()).sum(1)
            penalty = grid.gather(0, costs.argmin()[None])[0]
        root = vectors * real * (values + penalty).rsqrt()
        root = torch.block_diag(root, total.rsqrt() * intercept)
        root[-1, :-1] = -means[:side] @ root[:-1, :-1]
        return cls(root, penalty, (real * values / (values + penalty)).sum() + intercept)

    def head(self, sums: Tensor) -> Tensor:
        """Return `(columns + 1, outputs)`, with the bias last."""
        return self.root @ (self.root.T @ sums[:-1, len(self.root) :])

    def leverages(self, X: Tensor, weights: Tensor) -> Tensor:
        root = self.root.to(X.dtype)
        return weights * torch.addmm(root[-1], X, root[:-1]).square_().sum(1)
