"""The normal equations of the kept rows: a small float64 system per output, centred and scaled from its Gram."""

import functools

import torch
from torch import Tensor

from .design import Rotation


class NormalEquations:
    """Only the upper triangle of `gram` is read, and only that of `correlation` is right.

    With a `rotation`, the Gram is along its axes, but coefficients and gradients come and go on the columns.
    """

    def __init__(self, gram: Tensor, intercept: bool, dtype: torch.dtype, rotation: Rotation | None = None) -> None:
        self.intercept, self.rotation = intercept, rotation
        self.total = gram[:, -1, -1:].clamp(min=torch.finfo(torch.float32).tiny)
        sums = gram[:, :-1, -1] if intercept else torch.zeros_like(gram[:, :-1, -1])
        self.mean = sums / self.total
        scatter = torch.baddbmm(gram[:, :-1, :-1], sums[:, :, None], self.mean[:, None], alpha=-1)
        variance, eps = _diagonal(scatter), torch.finfo(dtype).eps
        self.varies = variance > 1000 * eps * _diagonal(gram)[:, :-1]
        if rotation is not None:
            self.varies &= variance > rotation.rounding * self.total
        self.constant = ~self.varies
        self.inverse_scale = variance.rsqrt().masked_fill_(self.constant, 0.0)
        self.correlation = scatter.mul_(self.inverse_scale[:, :, None]).mul_(self.inverse_scale[:, None])
        # A ridge the size of the Gram's rounding. Each step is taken on the true residuals, so it leaves no bias.
        self.damping = 32 * eps * (gram.shape[-1] - 1) ** 0.5

    def factor(self, penalty: Tensor | None) -> None:
        """Factor the system plus a diagonal `penalty` on the scaled weights."""
        self.penalised = penalty is not None
        self.penalty = torch.zeros_like(self.mean) if penalty is None else penalty.expand_as(self.mean)
        matrix = self.correlation.clone()
        _diagonal(matrix).add_(self.constant if penalty is None else penalty + self.constant).add_(self.damping)
        self.root, failed = torch.linalg.cholesky_ex(matrix.mT)
        self.failed = failed[:, None].bool()  # too few rows can leave nothing to factor
        self.pivots = _diagonal(self.root).square().masked_fill_(self.failed, 0.0)

    def scaled_rows(self, X: Tensor) -> Tensor:
        """Rows along the Gram's axes, as `(outputs, rows, axes)` in the coordinates of the system."""
        return (X - self.mean[:, None].to(X)).mul_(self.inverse_scale[:, None].to(X))

    def scaled_weights(self, theta: Tensor) -> Tensor:
        return (self._along_axes(theta) / self.inverse_scale).masked_fill_(self.constant, 0.0)

    def scaled_gradient(self, gradient: Tensor) -> Tensor:
        slope = gradient[:, :-1] if self.rotation is None else gradient[:, :-1] @ self.rotation.basis
        return slope.addcmul(self.mean, gradient[:, -1:], value=-1) * self.inverse_scale

    def to_columns(self, scaled: Tensor) -> Tensor:
        """`(outputs, k, axes)` scaled weights, as weights on the columns."""
        weights = scaled * self.inverse_scale[:, None].to(scaled)
        return weights if self.rotation is None else weights @ self.rotation.basis.T.to(scaled)

    def downhill(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """The penalised loss's steepest descent, in scaled weights."""
        slope = self.scaled_gradient(gradient)
        return slope - self.penalty * self.scaled_weights(theta) if self.penalised else slope

    def solve(self, theta: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The least-squares coefficients, and the squared distance to them in fitted values.

        They are reached by a step from `theta`, so each iteration also mends the last one's rounding.
        """
        downhill = self.downhill(theta, gradient)[..., None]
        half = torch.linalg.solve_triangular(self.root, downhill, upper=False).masked_fill_(self.failed[..., None], 0.0)
        step = torch.linalg.solve_triangular(self.root.mT, half, upper=True)[..., 0].masked_fill_(self.failed, 0.0)
        distance = (half.mT @ half)[:, 0]
        if self.intercept:
            distance = distance.addcdiv(gradient[:, -1:].square(), self.total)
        return self.advance(theta, gradient, step), distance

    def advance(self, theta: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        """Move the scaled weights by `step`, and the bias to where the kept residuals average zero."""
        change = torch.where(self.varies, step * self.inverse_scale, -self._along_axes(theta))
        moved = (gradient[:, -1:] / self.total)[:, None].baddbmm(change[:, None], self.mean[..., None], alpha=-1)[:, 0]
        change = change if self.rotation is None else change @ self.rotation.basis.T
        return theta + torch.cat([change, moved if self.intercept else torch.zeros_like(moved)], 1)

    @functools.cached_property
    def inverse_root(self) -> Tensor:
        """Its transpose times itself is the inverse of the factored system."""
        identity = torch.eye(self.root.shape[-1], dtype=self.root.dtype, device=self.root.device)
        return torch.linalg.solve_triangular(self.root, identity, upper=False).nan_to_num_(0.0, 0.0, 0.0)

    def variances(self) -> Tensor:
        """Of the columns' weights, under unit noise."""
        return self.to_columns(self.inverse_root).square().sum(1)

    def column_variances(self) -> Tensor:
        """Over the kept rows. Along a rotation's axes, they are taken as uncorrelated."""
        variances = (self.inverse_scale**-2 / self.total).where(self.varies, 0.0)
        return variances if self.rotation is None else variances @ (self.rotation.axes.T * self.rotation.scale) ** 2

    def freedom(self) -> Tensor:
        """The effective number of parameters."""
        if self.penalised:
            shares = 1 - (self.penalty + self.damping) * self.inverse_root.square().sum(1)
        else:
            shares = self.pivots > 50 * self.damping
        return (shares * self.varies).sum(1, keepdim=True, dtype=torch.float64) + self.intercept

    def leverages(self, X: Tensor) -> Tensor:
        """Of rows along the Gram's axes, as `(outputs, rows)`, if each had a weight of one."""
        return (self.scaled_rows(X) @ self.inverse_root.mT.to(X)).square_().sum(2) + self.intercept / self.total

    def _along_axes(self, theta: Tensor) -> Tensor:
        return theta[:, :-1] if self.rotation is None else (theta[:, :-1] * self.rotation.scale) @ self.rotation.axes


def symmetric(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).mT


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2)
