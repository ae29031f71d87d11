"""The dense updates: what to do with the rows that were kept."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._options import Options
from .._power import largest_eigenvalue
from .._torch import CPU
from .design import Design
from .equations import RANK_TOLERANCE, NormalEquations, symmetric
from .gram import KeptGram, padded_nonzero

# With fewer kept rows per feature than this, the penalty shapes the mask, and is tuned from the first step.
SHORT_ROWS_PER_FEATURE = 5
# The penalty is tuned again once the kept rows' sum of squares has moved by this factor.
RETUNE_RATIO = 1.2
# Where noise is less than this share of the squared weights, no penalty could gain more than that share of the error.
NEGLIGIBLE_NOISE = 1e-3


class Move(NamedTuple):
    theta: Tensor
    distance: Tensor  # squared, in fitted values, from the old coefficients to the kept rows' optimum
    squares: Tensor  # of the kept residuals, before the move
    parameters: Tensor


class _Point(NamedTuple):
    theta: Tensor
    residuals: Tensor
    mask: Tensor
    gradient: Tensor
    solution: Tensor  # of the normal equations


class Update(Protocol):
    exact: bool  # whether a step lands on the kept rows' optimum
    stretches: bool  # whether a step may be lengthened

    def step(self, theta: Tensor, residuals: Tensor, mask: Tensor, kept: Tensor) -> Move: ...

    def tune(self, theta: Tensor, mask: Tensor, noise: Tensor) -> bool:
        """Act on l2="auto", once the mask has settled. Return whether the fit must settle again."""

    def variances(self, theta: Tensor, mask: Tensor) -> Tensor:
        """The variance of each raw weight under unit noise."""


class FullyCorrective:
    """Least squares on the kept rows, from a Gram that is only ever adjusted by the rows that changed sides."""

    exact = True
    stretches = True

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.l2, self.gram = design, options.fixed_l2, KeptGram(design)
        self._cached: tuple[Tensor, Tensor, NormalEquations] | None = None
        short = design.rows.total < SHORT_ROWS_PER_FEATURE * design.features
        self.tuning = self.l2 is None and design.features > 0 and (short or not self.exact)
        self.tuned = torch.zeros(1, 1, dtype=torch.float64, device=design.device)
        self.tuned_at = torch.full_like(self.tuned, math.nan)

    def step(self, theta: Tensor, residuals: Tensor, mask: Tensor, kept: Tensor) -> Move:
        gradient, squares = self.design.gradient(residuals, mask)
        if self.tuning and not ((squares / self.tuned_at).log().abs() < math.log(RETUNE_RATIO)).all():
            self.tuned, self.tuned_at = self._unfactored(mask).best_penalty(theta, gradient, squares, kept), squares
        equations = self.equations(mask)
        solution, distance = self._solve(equations, theta, gradient)
        theta = self._next(equations, _Point(theta, residuals, mask, gradient, solution))
        return Move(theta, distance, squares, equations.freedom(self.tuning or bool(self.l2)))

    def tune(self, theta: Tensor, mask: Tensor, noise: Tensor) -> bool:
        if self.l2 is not None or self.tuning or self.design.features == 0:
            return False
        equations = self.equations(mask)
        spread = (equations.inverse.diagonal(dim1=1, dim2=2) * equations.varies).sum(1, keepdim=True)
        signal = equations.scaled_weights(theta).square().sum(1, keepdim=True)
        self.tuning = bool((noise * spread > NEGLIGIBLE_NOISE * signal).any())
        return self.tuning

    def variances(self, theta: Tensor, mask: Tensor) -> Tensor:
        return self.design.raw_variances(self.equations(mask).covariance())

    def _solve(self, system: NormalEquations, theta: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return system.solve(theta, gradient)

    def _next(self, system: NormalEquations, at: _Point) -> Tensor:
        return at.solution

    def _unfactored(self, mask: Tensor) -> NormalEquations:
        design = self.design
        return NormalEquations(self.gram.over(mask), design.intercept, design.dtype, design.basis is not None)

    def equations(self, mask: Tensor) -> NormalEquations:
        cached = self._cached
        if cached is not None and cached[0] is mask and cached[1] is self.tuned:
            return cached[2]
        equations = self._unfactored(mask)
        penalty = self.tuned if self.l2 is None else self.design.penalty(self.l2) * equations.inverse_scale**2
        if not equations.factor(penalty) and self.design.dtype != torch.float64:
            self.design.dtype = torch.float64
            self.gram.forget()
            return self.equations(mask)
        self._cached = (mask, self.tuned, equations)
        return equations


class Lstsq(FullyCorrective):
    """The literal form: `torch.linalg.lstsq` on a float64 copy of the kept rows. Slow, and the most accurate."""

    def _next(self, system: NormalEquations, at: _Point) -> Tensor:
        theta, gradient, mask = at.theta, at.gradient, at.mask
        design = self.design
        index, used = padded_nonzero(mask)
        X = design.transform(design.rows.gather(design.rows.pick(design.rows.total, seed=0))).double()
        root = (design.row_weights(mask).gather(1, index) * used).sqrt()
        kept = (X[index] - system.mean[:, None]) * system.inverse_scale[:, None] * root[..., None]
        weights = system.scaled_weights(theta)
        centred = at.residuals.gather(1, index).where(used, 0.0) - system.intercept * gradient[:, -1:] / system.total
        A = torch.cat([kept, (system.penalty + ~system.varies).sqrt().diag_embed()], 1)
        b = torch.cat(
            [(centred * root)[..., None] + kept @ weights[..., None], torch.zeros_like(weights)[..., None]], 1
        )
        if system.null_space is None:
            solved = torch.linalg.lstsq(A, b, driver="gels").solution
        else:  # only the CPU has a driver that copes with a singular matrix
            rcond = max(RANK_TOLERANCE, torch.finfo(design.rows.dtype).eps) * 4
            solved = torch.linalg.lstsq(A.to(CPU), b.to(CPU), rcond=rcond, driver="gelsd").solution.to(A.device)
        return system.advance(theta, gradient, solved[..., 0] - weights)


class GradientDescent(FullyCorrective):
    """One gradient step on the kept rows. The Gram only sizes the step and tells when to stop."""

    exact = False
    stretches = False

    def __init__(self, design: Design, options: Options) -> None:
        super().__init__(design, options)
        self.options, self.lr = options, options.lr

    def _solve(self, system: NormalEquations, theta: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        solution, distance = system.solve(theta, gradient)
        if not self.tuning:
            return solution, distance
        # Along collinear columns only the penalty pulls: too weakly for gradient steps, and no fitted value moves.
        pull = system.penalty * system.scaled_weights(solution - theta) ** 2
        return solution, (distance - pull.sum(1, keepdim=True)).clamp(min=0)

    def _check_stable(self, mask: Tensor) -> None:
        size = self.design.features + self.design.intercept
        gram = symmetric(self.gram.over(mask)[:, :size, :size])
        largest = largest_eigenvalue(lambda vector: (gram @ vector[..., None])[..., 0], gram[:, 0])
        limit = 2 * self.design.rows.total / (float(largest.max()) + (self.l2 or 0.0))
        if (self.lr or 0.0) >= limit:
            raise ValueError(f"`lr` must be below {limit:.3g} for these rows, or the steps diverge, got {self.lr}.")

    def _next(self, system: NormalEquations, at: _Point) -> Tensor:
        theta, gradient, mask = at.theta, at.gradient, at.mask
        if self.lr is not None:
            self._check_stable(mask)
            bias_step = gradient[:, -1:] * system.intercept
            penalty = self.design.penalty(self.l2 or 0.0) * theta[:, :-1]
            return theta + self.lr / self.design.rows.total * torch.cat([gradient[:, :-1] - penalty, bias_step], 1)
        # Dividing by the diagonal keeps a heavy penalty on one column from slowing the others.
        damping = (1 + system.penalty).rsqrt()
        curvature = symmetric(system.correlation) + system.penalty.diag_embed()
        curvature *= damping[:, :, None] * damping[:, None]
        largest = largest_eigenvalue(lambda vector: (curvature @ vector[..., None])[..., 0], damping)
        return system.advance(theta, gradient, system.downhill(theta, gradient) * damping**2 / largest)
