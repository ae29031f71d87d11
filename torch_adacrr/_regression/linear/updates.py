"""The dense updates: what to do with the rows that were kept."""

import copy
import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._loop.options import Options
from ..._rows.curvature import largest_eigenvalue
from .design import Design
from .equations import NormalEquations, symmetric
from .gram import KeptGram, rotated
from .penalty import best_penalty, is_short, unit_penalty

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

    def step(self, theta: Tensor, residuals: Tensor, mask: Tensor, kept: Tensor) -> Move: ...

    def tuned_on(self, theta: Tensor, mask: Tensor, noise: Tensor) -> "Update | None":
        """Return an update that acts on l2="auto" for this settled mask, or `None` if this one will do."""

    def penalty(self, mask: Tensor) -> Tensor:
        """The tuned penalty on each weight of a standardised column."""

    def on(self, design: Design) -> "Update":
        """The same update for the same rows with other weights."""

    def variances(self, theta: Tensor, mask: Tensor) -> Tensor:
        """The variance of each weight under unit noise."""


class DenseUpdate:
    """Least squares on the kept rows, from a Gram that is only ever adjusted by the rows that changed sides.

    Its normal equations also tell a subclass how far the optimum is, and give the standard errors.
    """

    exact = True

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options, self.l2, self.gram = design, options, options.fixed_l2, KeptGram(design)
        self._cached: tuple[Tensor, Tensor | None, NormalEquations] | None = None
        self.tuning = self.l2 is None and design.features > 0 and (is_short(design) or not self.exact)
        self.tuned: Tensor | None = None
        self.tuned_at: Tensor | None = None

    def step(self, theta: Tensor, residuals: Tensor, mask: Tensor, kept: Tensor) -> Move:
        gradient, squares = self.design.gradient(residuals, mask)
        # The penalty is tuned again only once the kept rows' sum of squares has moved by a fifth.
        if self.tuning and (self.tuned_at is None or not ((squares / self.tuned_at).log().abs() < math.log(1.2)).all()):
            self.tuned = best_penalty(self.design, self.equations(mask), theta, residuals, mask, kept)
            self.tuned_at = squares
        equations = self.equations(mask)
        solution, distance = self._solve(equations, theta, gradient)
        theta = self._next(equations, _Point(theta, residuals, mask, gradient, solution))
        return Move(theta, distance, squares, equations.freedom())

    def tuned_on(self, theta: Tensor, mask: Tensor, noise: Tensor) -> "DenseUpdate | None":
        if self.l2 is not None or self.tuning or self.design.features == 0:
            return None
        system = self.equations(mask)
        metric = system.varies * (1.0 if system.rotation is None else system.total * system.inverse_scale**2)
        spread = (system.inverse_root.square().sum(1) * metric).sum(1, keepdim=True)
        signal = (system.scaled_weights(theta).square() * metric).sum(1, keepdim=True)
        if not (noise * spread > NEGLIGIBLE_NOISE * signal).any():
            return None
        update = copy.copy(self)
        update.tuning = True
        return update

    def penalty(self, mask: Tensor) -> Tensor:
        if self.tuned is None:
            return self.design.zero.expand(len(mask), self.design.features)
        return self.tuned * self.equations(mask).total * self.design.rarity

    def on(self, design: Design) -> "DenseUpdate":
        update = type(self)(design, self.options)
        update.tuning, update.tuned, update.tuned_at = self.tuning, self.tuned, self.tuned_at
        return update

    def variances(self, theta: Tensor, mask: Tensor) -> Tensor:
        return self.equations(mask).variances()

    def equations(self, mask: Tensor) -> NormalEquations:
        design, cached = self.design, self._cached
        if cached is not None and cached[0] is mask and cached[1] is self.tuned:
            return cached[2]
        system = NormalEquations(self.gram.over(mask), design.intercept, design.dtype, design.rotation)
        if self.l2:  # a rotation is then of the raw columns, and keeps their penalty as it is
            system.factor(self.l2 * (system.inverse_scale / (design.scale if design.rotation is None else 1)) ** 2)
        else:
            system.factor(None if self.tuned is None else self.tuned * unit_penalty(design, system))
        if not design.rank_checked and self._rotate_if_collinear(system):
            return self.equations(mask)
        self._cached = (mask, self.tuned, system)
        return system

    def _rotate_if_collinear(self, system: NormalEquations) -> bool:
        """A Gram has half the digits of its rows, unless it is taken along their principal axes."""
        design = self.design
        design.rank_checked = True
        if not (system.pivots < max(100 * system.damping, 1e-9)).any():
            return False
        spread = (1 / system.inverse_scale).where(system.varies, 0.0) / system.total.sqrt()
        covariance = (system.correlation * spread[:, None] * spread[..., None]).mean(0)
        scale = (covariance.diagonal() * design.rarity).sqrt().where(system.varies.any(0), 1.0)
        scale = 1 / design.scale if self.l2 else scale
        axes = design.group.once(lambda: torch.linalg.eigh(covariance / scale / scale[:, None], "U")[1], design.device)
        design.rotate(scale, axes)
        self.gram = KeptGram(design)
        return True

    def _solve(self, system: NormalEquations, theta: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return system.solve(theta, gradient)

    def _next(self, system: NormalEquations, at: _Point) -> Tensor:
        return at.solution


class Lstsq(DenseUpdate):
    """The literal form: `torch.linalg.lstsq` on a float64 copy of the kept rows. Slow, and the most accurate."""

    def _next(self, system: NormalEquations, at: _Point) -> Tensor:
        design = self.design
        X = rotated(design, design.transform(design.rows.gather(design.rows.pick(design.rows.total))).double())
        root, weights = design.row_weights(at.mask).sqrt(), system.scaled_weights(at.theta)
        centred = at.residuals.where(at.mask, 0.0) - system.intercept * at.gradient[:, -1:] / system.total
        # The damping keeps the matrix of full rank, which `gels` needs and does not check.
        ridge = (system.penalty + system.constant + system.damping).sqrt()
        A = torch.cat([system.scaled_rows(X) * root[..., None], ridge.diag_embed()], 1)
        b = torch.cat([centred * root, -system.penalty / ridge * weights], 1)
        return system.advance(
            at.theta, at.gradient, torch.linalg.lstsq(A, b[..., None], driver="gels").solution[..., 0]
        )


class GradientDescent(DenseUpdate):
    """One gradient step on the kept rows. The Gram only sizes the step and tells when to stop."""

    exact = False

    def _solve(self, system: NormalEquations, theta: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        solution, distance = system.solve(theta, gradient)
        if not self.tuning:
            return solution, distance
        # Along collinear columns only the penalty pulls: too weakly for gradient steps, and no fitted value moves.
        pull = system.penalty * system.scaled_weights(solution - theta) ** 2
        return solution, (distance - pull.sum(1, keepdim=True)).clamp(min=0)

    def _check_stable(self, lr: float, mask: Tensor) -> None:
        design, size = self.design, self.design.features + self.design.intercept
        gram = symmetric(self.gram.over(mask)[:, :size, :size])
        if design.rotation is not None:
            back = torch.block_diag(design.rotation.axes * design.rotation.scale[:, None], gram.new_ones(1, 1))
            gram = back[:size, :size] @ gram @ back[:size, :size].T
        largest = largest_eigenvalue(lambda vector: (gram @ vector[..., None])[..., 0], gram[:, 0])
        limit = 2 * design.rows.total / (float(largest.max()) + (self.l2 or 0.0))
        if lr >= limit:
            raise ValueError(f"`lr` must be below {limit:.3g} for these rows, or the steps diverge, got {lr}.")

    def _next(self, system: NormalEquations, at: _Point) -> Tensor:
        theta, gradient, mask = at.theta, at.gradient, at.mask
        if (lr := self.options.lr) is not None:
            self._check_stable(lr, mask)
            bias_step = gradient[:, -1:] * system.intercept
            penalty = (self.l2 or 0.0) * theta[:, :-1]
            return theta + lr / self.design.rows.total * torch.cat([gradient[:, :-1] - penalty, bias_step], 1)
        # Dividing by the diagonal keeps a heavy penalty on one column from slowing the others.
        damping = (1 + system.penalty).rsqrt()
        curvature = symmetric(system.correlation) + system.penalty.diag_embed()
        curvature *= damping[:, :, None] * damping[:, None]
        largest = largest_eigenvalue(lambda vector: (curvature @ vector[..., None])[..., 0], damping)
        return system.advance(theta, gradient, system.downhill(theta, gradient) * damping**2 / largest)
