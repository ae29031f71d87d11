"""Signs that a descent has settled in the wrong place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .descent import Regression, State
from .updates import FullyCorrective

# With this many kept rows, tests of the residuals' shape would notice a hidden group, at this many deviations.
TESTABLE_ROWS = 2000
TEST_DEVIATIONS = 4.5
# Rows are starved where rows like them are kept less than the average divided by this.
STARVED_RATIO = 2.0
# The penalty that stands in for no kept row at all along a direction, on a correlation matrix.
UNSEEN_PENALTY = 1e-8


def may_hide_a_group(problem: Regression, state: State) -> Tensor:
    """False where the kept residuals are plainly one Gaussian that does not vary with the fitted value."""
    residuals = problem.targets.voting(problem.residuals(state))
    used = state.mask & ~residuals.isnan()
    rows = problem.count(used).clamp(min=1)

    def mean(values: Tensor) -> Tensor:
        return problem.group.sum(values.where(used, 0.0).sum(1, keepdim=True)) / rows

    fitted = problem.fitted(state)
    error, signal = residuals**2, (fitted - mean(fitted)) ** 2
    # Geary's ratio feels a narrow peak, and unlike kurtosis is not set off by a little junk inside the cut.
    peakedness = (math.sqrt(2 / math.pi) - mean(residuals.abs()) / mean(error).sqrt()) / math.sqrt(1 - 3 / math.pi)
    error, signal = error / mean(error) - 1, signal / mean(signal) - 1
    dependence = mean(error * signal) / (mean(error**2) * mean(signal**2)).sqrt()
    deviations = torch.maximum(peakedness, dependence.abs()) * rows.sqrt()
    return ((rows < TESTABLE_ROWS) | (deviations > TEST_DEVIATIONS)) & ~fits_exactly(problem, state)


def fits_exactly(problem: Regression, state: State) -> Tensor:
    return state.noise.sqrt() < problem.targets.rounding_floor(state.theta)


class Starved(NamedTuple):
    rows: Tensor
    unseen: Tensor  # per output: whether some direction of the features lies in dropped rows alone


def find_starved(problem: Regression, state: State) -> Starved | None:
    """Rows of a kind, such as one category of a one-hot column, of which the fit has kept few or none.

    Nothing would bring them back: the kept rows say next to nothing of their weight. They show because the features
    then predict the mask. The kept rows' equations are solved for how many rows each kept one stands for.
    """
    design, update = problem.design, problem.update
    if not isinstance(update, FullyCorrective) or design.basis is not None or design.features == 0:
        return None
    system, usable = update.equations(state.mask), problem.targets.y.isfinite()
    sums = design.gradient(torch.ones_like(problem.targets.y), usable)[0]
    rows, kept = sums[:, -1:], system.total
    surplus = sums[:, :-1] - rows / kept * system.sums

    scaled = surplus * system.inverse_scale
    weight, unseen = system.apply_inverse(scaled, UNSEEN_PENALTY)
    # A column that is constant on the kept rows has no place in their equations.
    lost = ~system.varies & (surplus.abs() > system.rounding * sums[:, :-1].abs())
    unseen |= lost.any(1, keepdim=True)

    chance = (rows - kept).clamp(min=1) * rows / kept / (kept - state.parameters).clamp(min=1)
    overall = ((scaled * weight).sum(1, keepdim=True) / chance - design.features) / math.sqrt(2 * design.features)
    deviations = torch.maximum(overall, scaled.abs().amax(1, keepdim=True) / chance.sqrt())
    suspect = unseen | (deviations > TEST_DEVIATIONS)
    if not suspect.any():
        return None
    weight = torch.where(lost, 2 * STARVED_RATIO * rows / surplus, weight * system.inverse_scale * kept / rows)
    excess = design.predict(torch.cat([weight, -(weight * system.mean).sum(1, keepdim=True)], 1))
    return Starved((excess.abs() > STARVED_RATIO - 1) & usable & suspect, unseen)
