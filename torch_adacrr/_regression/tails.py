"""Heavy tails among the kept rows: Student's t, which is least squares where the noise is Gaussian."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .descent import Regression, State

# The degrees of freedom that are tried. Below 2, a step could overshoot, and a few tied targets could take over.
FREEDOMS = (2.0, 3.0, 5.0, 8.0, 15.0)
# The tails count as heavy if the kurtosis exceeds a Gaussian's by this much, and this many standard errors more.
LEAST_KURTOSIS, KURTOSIS_DEVIATIONS = 0.3, 3.0
# The scale stays above this share of the residuals' spread, which matters where most targets are equal.
LEAST_SCALE = 0.02
SCALE_STEPS = 4


@dataclass
class StudentT:
    """A `Rule` that keeps the mask, and shrinks each large residual before the update sees it (Huber's iteration).

    The update still solves with the kept rows' own Gram. At rest, the coefficients maximise the t likelihood.
    """

    mask: Tensor
    heavy: Tensor  # (outputs, 1): the others keep least squares
    freedom: Tensor
    variance: Tensor  # the square of the t distribution's scale
    least_variance: Tensor
    stretch: Tensor | None = None

    @classmethod
    def of(cls, problem: Regression, state: State) -> "StudentT | None":
        """Return the rule for the outputs whose kept residuals have heavy tails, or `None` if none has."""
        squares = _squares(problem, problem.residuals(state), state.mask)
        variance, fourth = problem.group.sum(torch.stack([squares, squares**2]).sum(2, keepdim=True)) / state.kept
        spare = (state.kept - state.parameters).clamp(min=1)
        heavy = fourth / variance**2 - 3 > LEAST_KURTOSIS + KURTOSIS_DEVIATIONS * (24 / spare).sqrt()
        heavy &= variance.sqrt() > problem.targets.rounding_floor(state.theta)
        variance = variance.where(heavy, 1.0)
        return cls(state.mask, heavy, variance, variance, LEAST_SCALE**2 * variance) if heavy.any() else None

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        self._fit_distribution(problem, _squares(problem, residuals, self.mask), state.kept)
        residuals *= self._weights(_squares(problem, residuals, self.mask))
        return replace(state, log_variance=torch.full_like(state.cut, math.inf)), self.mask

    def finished(self, small_step: Tensor) -> Tensor:
        return small_step

    def influences(self, problem: Regression, residuals: Tensor) -> Tensor:
        """Return the residuals that would give least squares this fit's variance: ψ(r) over the mean slope of ψ."""
        squares = _squares(problem, residuals, self.mask)
        weights = self._weights(squares)
        slopes = weights * (1 - 2 * squares / (self.freedom * self.variance + squares)).where(self.heavy, 1.0)
        mean_slope = problem.group.sum((slopes * self.mask).sum(1, keepdim=True)) / problem.count(self.mask)
        return residuals * weights / mean_slope.clamp(min=0.1)

    def _weights(self, squares: Tensor) -> Tensor:
        return ((self.freedom + 1) / (self.freedom + squares / self.variance)).where(self.heavy, 1.0)

    def _fit_distribution(self, problem: Regression, squares: Tensor, kept: Tensor) -> None:
        """Take a few steps of EM on the scale under each of the `FREEDOMS`, and keep the likeliest."""
        best = torch.full_like(kept, -math.inf)
        start = self.variance

        def mean(values: Tensor) -> Tensor:
            return problem.group.sum(values.sum(1, keepdim=True)) / kept

        for freedom in FREEDOMS:
            variance = start
            for _ in range(SCALE_STEPS):
                variance = mean((freedom + 1) * squares / (freedom + squares / variance)).maximum(self.least_variance)
            constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - math.log(freedom) / 2
            fit = constant - variance.log() / 2 - (freedom + 1) / 2 * mean((squares / (freedom * variance)).log1p())
            self.freedom = self.freedom.masked_fill(fit > best, freedom)
            self.variance, best = variance.where(fit > best, self.variance), fit.maximum(best)


def _squares(problem: Regression, residuals: Tensor, mask: Tensor) -> Tensor:
    """Return the kept residuals over their local scale, squared, and zero for the other rows."""
    return (residuals if problem.local_scale is None else residuals / problem.local_scale).where(mask, 0.0).square_()
