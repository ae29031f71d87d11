"""Our rules for each iteration's cut. The paper's is in `scheduled.py`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core import cut
from ..._core.centre import better_centre
from ..linear.updates import DenseUpdate
from ..special.categories import category_spreads
from ..special.targets import SUMMARY_ROWS
from .descent import Regression, State

# The cut stays where it is unless another lowers log V by this much, so that near ties cannot make it wander.
STICKINESS = 0.01
# Concentration steps keep these multiples of their share of the rows. Wide steps are steady, and narrow ones find
# small groups.
CONCENTRATION = (2, 1.5, 1, 1, 1, 1, 1, 1, 1, 1, 0.7, 0.5)
# They move slowly, so they are stretched this much, until one overshoots and widens the cut.
CONCENTRATION_STRETCH = 3.0
# The kept rows are changing fast if a step adds or drops this share of them.
FAST_CHANGE = 0.05
# With fewer rows per feature than this, each row's own leverage is allowed for, if that costs little.
UNEVEN_LEVERAGE = 100
# Of such small data sets, about this share lose a clean row to the test of each.
FALSE_ALARMS = 0.12


class Automatic:
    """Cut where the kept rows' least squares has least variance. There is no jitter, so the seed decides nothing."""

    def __init__(self, recentre: bool = False, test_each: Tensor | bool = False) -> None:
        """`test_each` says for which outputs, if any, rows must also pass `_too_far`."""
        self.recentre, self.test_each = recentre, test_each
        self.stretch: Tensor | None = None
        self.kept: Tensor | None = None
        self.widest: Tensor | float = math.inf
        self.unfinished: Tensor | None = None

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        # The centre is looked for again only while the kept rows are changing fast.
        if self.recentre and (self.kept is None or (self.kept / state.kept - 1).abs_().max() > FAST_CHANGE):
            state = recentred(problem, state, residuals)
        self.kept = state.kept
        judged = _studentised(problem, state, residuals)
        counts = problem.group.sum(cut.histogram(problem.targets.voting(judged)))
        width, least = self._choose(problem, counts, state)

        if self.test_each is not False:
            judged = judged.masked_fill(_too_far(problem, state, judged) & self.test_each, math.inf)
        allowance = problem.targets.allowance()
        if problem.design.indicators is not None and isinstance(problem.update, DenseUpdate):
            spreads = category_spreads(problem.design, residuals, state.mask)
            spreads = spreads if problem.fixed_cut is None else spreads * (problem.fixed_cut == 0)
            allowance = spreads if allowance is None else allowance.maximum(spreads)
            widest = problem.group.sum((spreads - width).clamp_(min=0).sum(1, keepdim=True))
            self.unfinished, self.widest = (widest > 0) & (widest < 0.99 * self.widest), widest
        if allowance is not None:
            judged = judged.abs().masked_fill_(residuals.abs() <= 1.001 * allowance, 0.0)
        return replace(state, cut=width.double(), log_variance=least.double()), judged.abs() < width

    def _choose(self, problem: Regression, counts: Tensor, state: State) -> tuple[Tensor, Tensor]:
        log_variances = cut.log_variances(
            counts, problem.binding_parameters(state).float(), problem.targets.floor(state.theta)
        )
        width, least = cut.best_cut(log_variances.add(problem.bin_edges == state.cut, alpha=-STICKINESS))
        return width if problem.fixed_cut is None else width.where(problem.fixed_cut == 0, problem.fixed_cut), least


class Concentration(Automatic):
    """The first steps from a start. Each keeps about a fixed share of its `allowed` rows."""

    def __init__(self, shares: Tensor, allowed: Tensor) -> None:
        super().__init__()
        self.shares, self.allowed, self.steps = shares, allowed, 0

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        chosen = super().select(problem, state, residuals.masked_fill_(~self.allowed, math.nan))
        self.unfinished = self.shares > 0
        return chosen

    def _choose(self, problem: Regression, counts: Tensor, state: State) -> tuple[Tensor, Tensor]:
        rows = counts.sum(1, keepdim=True)
        # Fewer rows than this would only fit their own noise.
        enough = torch.minimum(3 * state.parameters + 10, (rows + state.parameters + 1) / 2)
        width = cut.cut_keeping(counts, (CONCENTRATION[self.steps] * self.shares * rows).maximum(enough))
        if self.stretch is not None:
            self.stretch = self.stretch.masked_fill(width > 1.15 * state.cut, 1.0)
        elif self.steps:
            self.stretch = torch.full_like(self.shares, CONCENTRATION_STRETCH)
        self.steps += 1
        return width, torch.full_like(width, math.inf)


class Fixed:
    """The verdicts are in, and only the coefficients still move."""

    stretch: Tensor | None = None
    unfinished: Tensor | None = None

    def __init__(self, mask: Tensor) -> None:
        self.mask = mask

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        return replace(state, log_variance=torch.full_like(state.cut, math.inf)), self.mask


def recentred(problem: Regression, state: State, residuals: Tensor) -> State:
    rows = problem.design.rows.total
    sample = problem.sorted_sample(residuals, SUMMARY_ROWS // 2 if rows >= SUMMARY_ROWS else rows)
    parameters = problem.binding_parameters(state) * sample.shape[1] / rows
    shift = better_centre(sample, parameters, problem.targets.floor(state.theta))
    residuals -= shift
    return state.moved(shift)


def has_few_rows(problem: Regression) -> bool:
    rows, features = problem.design.rows.total, problem.design.features
    return features < rows < UNEVEN_LEVERAGE * features and rows * features**2 < 2**20


def _too_far(problem: Regression, state: State, judged: Tensor) -> Tensor:
    """Which rows fail a t-test against the other kept rows. With few rows, a histogram has no power against one."""
    used = state.mask & ~problem.targets.voting(judged).isnan()
    squares, spare = judged.double() ** 2, (state.kept - state.parameters).clamp(min=1e-3)
    total = problem.group.sum(squares.where(used, 0.0).sum(1, keepdim=True)) / problem.count(used) * spare
    freedom = spare - state.mask.double()
    # Student's t as a normal deviate, by Wallace's approximation.
    deviates = (freedom - 0.5) * (squares / (total - squares * state.mask).clamp(min=1e-300)).log1p()
    expected = problem.design.rows.total * torch.special.erfc((deviates / 2).sqrt())
    return (expected < FALSE_ALARMS) & (freedom > 2) & (judged.abs() > problem.targets.floor(state.theta))


def _studentised(problem: Regression, state: State, residuals: Tensor) -> Tensor:
    """As a typical row's would be if left out of the fit: a kept row's residual is too small by its leverage."""
    design, update, judged = problem.design, problem.update, residuals.float()
    spare = (1 - state.parameters / state.kept.clamp(min=1)).clamp(min=0.01).float()
    if not (has_few_rows(problem) and isinstance(update, DenseUpdate)):
        return torch.where(state.mask, judged / spare, judged)
    leverages = problem.leverages(state).float()
    own = leverages if design.weights is None else leverages * design.weights.float()
    return judged / (spare * (1 - own).clamp(min=1e-3).where(state.mask, 1 + leverages)).sqrt()
