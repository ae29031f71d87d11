"""The normal equations of the kept rows: a small float64 system per output, centred and scaled from its Gram."""

import functools

import torch
from torch import Tensor

# With pivots below this, times the number of features, a float32 Gram has too few digits left.
FLOAT32_PIVOT = 2e-5
# With pivots below this the system may be singular, and is solved through its eigenvalues.
SINGULAR_PIVOT = 1e-9
# Eigenvalues below this share of the largest are the rounding of a float64 Gram.
RANK_TOLERANCE = 2e-14
# Penalties to try, on a correlation matrix: 10^-8 to 10^4 in steps of a factor 1.3.
PENALTY_GRID = (-8.0, 4.0, 105)


class NormalEquations:
    """Only the upper triangle of `gram` is read, and only that of `correlation` is right.

    `isotropic` gives all columns one scale, for coordinates whose geometry the penalty must respect.
    """

    def __init__(self, gram: Tensor, intercept: bool, dtype: torch.dtype, isotropic: bool = False) -> None:
        self.intercept = intercept
        self.total = gram[:, -1, -1:].clamp(min=torch.finfo(torch.float32).tiny)
        self.sums = gram[:, :-1, -1].clone()
        sums = self.sums * intercept
        self.mean = sums / self.total
        scatter = torch.baddbmm(gram[:, :-1, :-1], sums[:, :, None], self.mean[:, None], alpha=-1)
        variance = _diagonal(scatter)
        self.rounding = 100 * torch.finfo(dtype).eps  # relative, of a sum over the rows
        self.varies = variance > self.rounding * _diagonal(gram)[:, :-1]
        if isotropic:
            variance = variance.mean(1, keepdim=True)
        self.inverse_scale = torch.where(self.varies, variance.rsqrt(), 0.0)
        self.correlation = scatter.mul_(self.inverse_scale[:, :, None]).mul_(self.inverse_scale[:, None])
        self.penalty = torch.zeros_like(self.inverse_scale)
        self.null_space: Tensor | None = None

    def factor(self, penalty: Tensor) -> bool:
        """Factor the system plus a diagonal `penalty` on the scaled weights. Return whether float32 would do."""
        self.penalty = penalty.expand_as(self.inverse_scale)
        matrix = self.correlation.clone()
        _diagonal(matrix).add_(self.penalty + ~self.varies)
        self.root, failed = torch.linalg.cholesky_ex(matrix.mT)
        pivots = _diagonal(self.root).square().nan_to_num(0.0) * (failed == 0)[:, None]
        pivot = float(pivots.min()) if pivots.numel() else 1.0
        self.null_space = None
        if pivot < SINGULAR_PIVOT:
            values, vectors = torch.linalg.eigh(matrix, UPLO="U")
            real = (values > RANK_TOLERANCE * symmetric(self.correlation).norm(dim=(1, 2))[:, None]).unsqueeze(1)
            self.root = vectors * torch.where(real, values.rsqrt()[:, None], 0.0)
            self.null_space = vectors * ~real
        return pivot > FLOAT32_PIVOT * max(matrix.shape[-1], 50)

    def scaled_weights(self, theta: Tensor) -> Tensor:
        return torch.where(self.varies, theta[:, :-1] / self.inverse_scale, 0.0)

    def scaled_gradient(self, gradient: Tensor) -> Tensor:
        return (gradient[:, :-1] - self.mean * gradient[:, -1:]) * self.inverse_scale

    def downhill(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """The penalised loss's steepest descent, in scaled weights."""
        return self.scaled_gradient(gradient) - self.penalty * self.scaled_weights(theta)

    def solve(self, theta: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The least-squares coefficients, and the squared distance to them in fitted values.

        They are reached by a step from `theta`, so each iteration also mends the last one's rounding.
        """
        downhill = self.downhill(theta, gradient)[..., None]
        if self.null_space is None:
            half = torch.linalg.solve_triangular(self.root, downhill, upper=False)
            step = torch.linalg.solve_triangular(self.root.mT, half, upper=True)
        else:
            half = self.root.mT @ downhill
            step = self.root @ half - _project(self.scaled_weights(theta), self.null_space)[..., None]
        distance = half.square().sum(1) + self.intercept * gradient[:, -1:] ** 2 / self.total
        return self.advance(theta, gradient, step[..., 0]), distance

    def apply_inverse(self, vector: Tensor, null_penalty: float) -> tuple[Tensor, Tensor]:
        """Solve with `null_penalty` on the singular directions. Also return whether `vector` has a part in them."""
        if self.null_space is None:
            return torch.cholesky_solve(vector[..., None], self.root)[..., 0], torch.zeros_like(self.total).bool()
        outside = _project(vector, self.null_space)
        solved = (self.inverse @ vector[..., None])[..., 0] + outside / null_penalty
        return solved, outside.square().sum(1, keepdim=True) > null_penalty

    def advance(self, theta: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        """Move the scaled weights by `step`, and the bias to where the kept residuals average zero."""
        weight = theta[:, :-1] * self.varies + step * self.inverse_scale
        moved = gradient[:, -1:] / self.total - ((weight - theta[:, :-1]) * self.mean).sum(1, keepdim=True)
        return torch.cat([weight, theta[:, -1:] + self.intercept * moved], 1)

    @functools.cached_property
    def inverse(self) -> Tensor:
        """The inverse of the factored system, in scaled weights."""
        return torch.cholesky_inverse(self.root) if self.null_space is None else self.root @ self.root.mT

    def covariance(self) -> Tensor:
        """The weights' covariance under unit noise."""
        return self.inverse * self.inverse_scale[:, :, None] * self.inverse_scale[:, None]

    def freedom(self, penalised: bool) -> Tensor:
        """The effective number of parameters."""
        count = self.varies.sum(1, keepdim=True).double() + self.intercept
        if self.null_space is not None:
            count -= self.null_space.square().sum((1, 2))[:, None]
        return count - (self.penalty * _diagonal(self.inverse)).sum(1, keepdim=True) if penalised else count

    def best_penalty(self, theta: Tensor, gradient: Tensor, squares: Tensor, kept: Tensor) -> Tensor:
        """The penalty of least generalised cross-validation error. It is zero where the rows fit exactly."""
        values, vectors = torch.linalg.eigh(self.correlation, UPLO="U")
        real = values > RANK_TOLERANCE * values[:, -1:]
        values = values.clamp(min=torch.finfo(torch.float32).tiny)
        slope, weights = (
            torch.stack([self.scaled_gradient(gradient), self.scaled_weights(theta)], 1) @ vectors
        ).unbind(1)
        unexplained = squares - self.intercept * gradient[:, -1:] ** 2 / self.total
        unexplained = (unexplained - (real * slope**2 / values).sum(1, keepdim=True)).clamp(min=0)
        explained = real * (slope + values * weights) ** 2 / values

        grid = torch.logspace(*PENALTY_GRID, dtype=values.dtype, device=values.device)
        grid = torch.nn.functional.pad(grid, (1, 0))
        shrunk = grid[:, None] / (values[:, None] + grid[:, None])
        error = unexplained + (explained[:, None] * shrunk**2).sum(-1)
        spare = kept - int(self.intercept) - (real[:, None] * (1 - shrunk)).sum(-1)
        score = torch.where(spare > 0.5, error / spare**2, torch.inf)
        return grid[score.argmin(1, keepdim=True)]


def symmetric(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).mT


def _project(vectors: Tensor, basis: Tensor) -> Tensor:
    return (basis @ (basis.mT @ vectors[..., None]))[..., 0]


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2)
