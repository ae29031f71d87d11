"""The paper's three estimates of how far a start is from the truth."""

import math

import torch
from torch import Tensor

from ..._loop.options import Options
from ...schedules import Schedule
from ..linear.sparse import Sparse
from ..linear.updates import DenseUpdate
from .descent import Regression, State


def starting_error(problem: Regression, state: State, schedule: Schedule, solved: bool) -> Tensor:
    """`d0` in the units of `y`: the schedule's own, or the estimate that suits the start."""
    if schedule.d0 is not None:
        return torch.full_like(state.kept, schedule.d0)
    if isinstance(problem.update, Sparse):
        return error_of_sparse_start(problem, state) * problem.targets.unit
    return (error_of_least_squares if solved else error_of_any_start)(problem, state) * problem.targets.unit


def error_of_least_squares(problem: Regression, state: State) -> Tensor:
    """`2 (1 + c) √p / n · ‖y − X w₀‖`, with `c = 4 sqrt(p log n / n)`."""
    n, p = state.kept.clamp(min=2), problem.design.features + problem.design.intercept
    _, squares = problem.design.gradient(problem.residuals(state), state.mask)
    return 2 * (1 + 4 * (p * n.log() / n).sqrt()) * math.sqrt(p) / n * squares.sqrt()


def error_of_any_start(problem: Regression, state: State) -> Tensor:
    """`sqrt((‖r‖² − ‖r − X w_OLS‖²) / n)`, where `r` is the start's residual: `y` itself from zero."""
    update = DenseUpdate(problem.design, Options(l2=0.0))
    move = update.step(state.theta, problem.residuals(state), state.mask, state.kept)
    return (move.distance / state.kept.clamp(min=1)).sqrt()


def error_of_sparse_start(problem: Regression, state: State) -> Tensor:
    """`sqrt(‖y‖² / n − σ̂²)`, with `σ̂` from the scaled lasso at `λ = sqrt(2 log p / n)`."""
    design, n = problem.design, state.kept.clamp(min=1)
    spread = design.column_moments()[1].sqrt()
    inverse_spread = torch.where(spread > 0, 1 / spread, 0.0)
    level = (2 * math.log(max(design.features, 2)) / n).sqrt()
    y = problem.residuals(state)
    gradient, total = design.gradient(y, state.mask)

    weights, squares, rate = torch.zeros_like(gradient[:, :-1]), total, torch.ones_like(n)
    for _ in range(30):  # the noise estimate only has to be right to within a small factor
        moved = weights + rate * gradient[:, :-1] * inverse_spread / n
        trial = moved.sign() * (moved.abs() - rate * level * (squares / n).sqrt()).clamp(min=0)
        theta = torch.nn.functional.pad(trial * inverse_spread, (0, 1))
        trial_gradient, trial_squares = design.gradient(y - design.predict(theta), state.mask)
        change = (trial_squares / n).sqrt() - (squares / n).sqrt() + level * (trial.abs() - weights.abs()).sum(1, True)
        better = change <= 0
        weights, gradient = trial.where(better, weights), trial_gradient.where(better, gradient)
        squares, rate = trial_squares.where(better, squares), rate.where(better, rate / 2)

    # Under gross corruption the lasso finds nothing. A signal that it misses can still be as large as its threshold.
    return torch.maximum(total - squares, level**2 * squares).div(n).sqrt()
