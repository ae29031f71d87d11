"""The rules that pick each iteration's cut: by least variance, or by a schedule of the paper."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core import buckets, cut
from .._loop.iteration import mask_at
from ..schedules import Schedule
from .categories import category_spreads
from .centre import better_centre
from .descent import Regression, State
from .gram import rotated
from .targets import SUMMARY_ROWS
from .updates import FullyCorrective

# The cut stays where it is unless another lowers log V by this much, so that near ties cannot make it wander.
STICKINESS = 0.01
# Concentration steps keep these multiples of their share of the rows. Wide steps are steady, and narrow ones find
# small groups.
CONCENTRATION = (2, 1.5, 1, 1, 1, 1, 1, 1, 1, 1, 0.7, 0.5)
# They move slowly, so they are stretched this much, until one overshoots and widens the cut.
CONCENTRATION_STRETCH = 3.0
# With fewer rows per feature than this, each row's own leverage is allowed for, if that costs little.
UNEVEN_LEVERAGE = 100
# Of such small data sets, about this share lose a clean row to the test of each.
FALSE_ALARMS = 0.12


class Automatic:
    """Cut where the kept rows' least squares has least variance. There is no jitter, so the seed decides nothing."""

    def __init__(self, recentre: bool = False, fitted: bool = True, test_each: bool = False) -> None:
        """`fitted` says whether the state's coefficients came from these rows. For `test_each`, see `_too_far`."""
        self.recentre, self.fitted, self.test_each = recentre, fitted, test_each
        self.stretch: Tensor | None = None
        self.widest: Tensor | float = math.inf
        self.narrowing: Tensor | None = None

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        if self.recentre:
            state = recentred(problem, state, residuals)
        judged = _studentised(problem, state, residuals, self.fitted)
        counts = problem.group.sum(cut.histogram(problem.targets.voting(judged)))
        log_variances = cut.log_variances(counts, state.parameters.float(), problem.targets.floor(state.theta))
        width, least = self._choose(
            counts, log_variances - STICKINESS * (cut.bin_edges(counts.device) == state.cut), state
        )

        if self.test_each:
            judged = judged.masked_fill(_too_far(problem, state, judged), math.inf)
        allowance = problem.targets.allowance()
        if problem.design.indicators is not None and self.fitted and isinstance(problem.update, FullyCorrective):
            spreads = category_spreads(problem.design, residuals, state.mask)
            allowance = spreads if allowance is None else allowance.maximum(spreads)
            widest = problem.group.sum((spreads - width).clamp_(min=0).sum(1, keepdim=True))
            self.narrowing, self.widest = (widest > 0) & (widest < 0.99 * self.widest), widest
        if allowance is not None:
            judged = judged.abs().masked_fill_(residuals.abs() <= 1.001 * allowance, 0.0)
        return replace(state, cut=width.double(), log_variance=least.double()), mask_at(judged, width)

    def finished(self, small_step: Tensor) -> Tensor:
        return small_step if self.narrowing is None else small_step & ~self.narrowing

    def _choose(self, counts: Tensor, log_variances: Tensor, state: State) -> tuple[Tensor, Tensor]:
        return cut.best_cut(log_variances)


class Opening(Automatic):
    """The first steps from a start, on its `allowed` rows. Where it has a share, they are concentration steps."""

    def __init__(self, recentre: bool, shares: Tensor, allowed: Tensor) -> None:
        super().__init__()
        self.shares, self.allowed, self.movable, self.steps = shares, allowed, recentre, 0
        self.stretch = torch.ones_like(shares)

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        residuals.masked_fill_(~self.allowed, math.nan)
        if self.movable:
            state = recentred(problem, state, residuals, self.shares == 0)
        return super().select(problem, state, residuals)

    def finished(self, small_step: Tensor) -> Tensor:
        return torch.full_like(small_step, self.steps == len(CONCENTRATION))

    def _choose(self, counts: Tensor, log_variances: Tensor, state: State) -> tuple[Tensor, Tensor]:
        rows, concentrating = counts.sum(1, keepdim=True), self.shares > 0
        # Fewer rows than this would only fit their own noise.
        enough = torch.minimum(3 * state.parameters + 10, (rows + state.parameters + 1) / 2)
        narrow = cut.cut_keeping(counts, (CONCENTRATION[self.steps] * self.shares * rows).maximum(enough))
        assert self.stretch is not None
        if self.steps == 1:
            self.stretch = self.stretch.masked_fill(concentrating, CONCENTRATION_STRETCH)
        elif self.steps > 1:
            self.stretch = self.stretch.masked_fill(narrow > 1.15 * state.cut, 1.0)
        self.steps += 1
        width, least = cut.best_cut(log_variances)
        return narrow.where(concentrating, width), least


class Fixed:
    """The verdicts are in, and only the coefficients still move."""

    stretch: Tensor | None = None

    def __init__(self, mask: Tensor) -> None:
        self.mask = mask

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        return replace(state, log_variance=torch.full_like(state.cut, math.inf)), self.mask

    def finished(self, small_step: Tensor) -> Tensor:
        return small_step


class Scheduled:
    """The paper's operator, with the interval of a schedule. `d0` is in the units of `y`.

    Its random draws are dealt in the `order` given, if any, so that they follow a row wherever it is listed.
    """

    stretch: Tensor | None = None

    def __init__(
        self, schedule: Schedule, d0: Tensor, size: int, recentre: bool, steps: int = 0, order: Tensor | None = None
    ) -> None:
        self.schedule, self.d0, self.size, self.recentre, self.steps, self.order = (
            schedule,
            d0,
            size,
            recentre,
            steps,
            order,
        )

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        self.steps += 1
        if self.recentre:
            state = recentred(problem, state, residuals)
        unit, rows = problem.targets.unit, problem.design.rows.total
        floor = 2 * problem.targets.rounding_floor(state.theta)
        interval = torch.maximum(self.schedule.interval(self.steps, self.d0, self.size) / unit, floor)
        # It has run its course once its interval is within 1% of where it tends.
        self.ended = interval <= 1.01 * torch.maximum(self.schedule.interval(1, 0.0, self.size) / unit, floor)
        self.recentre = self.recentre and not self.ended.all()  # or a wide last cut and the search would tug forever

        # The bucket is found from the whole group's counts. Each process then masks within that bucket.
        gamma = self.schedule.gamma(rows)
        counts = problem.group.sum(buckets.bucket_counts(residuals.abs() / interval, rows, gamma))
        below = (buckets.first_sparse_bucket(counts, rows, gamma) - 1) * interval
        beyond = (residuals.abs() - below).clamp_(min=0)
        mask = mask_at(
            beyond if self.order is None else beyond.gather(1, self.order), interval / 2, problem.options.seed
        )
        mask = mask if self.order is None else torch.empty_like(mask).scatter_(1, self.order, mask)
        return replace(state, cut=below + interval / 2), mask

    def finished(self, small_step: Tensor) -> Tensor:
        return small_step & self.ended


def recentred(problem: Regression, state: State, residuals: Tensor, movable: Tensor | bool = True) -> State:
    rows = problem.design.rows.total
    sample = problem.sorted_sample(residuals, SUMMARY_ROWS // 2 if rows >= SUMMARY_ROWS else rows)
    shift = (
        better_centre(sample, state.parameters * sample.shape[1] / rows, problem.targets.floor(state.theta)) * movable
    )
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


def _studentised(problem: Regression, state: State, residuals: Tensor, fitted: bool) -> Tensor:
    """As a typical row's would be if left out of the fit: a kept row's residual is too small by its leverage."""
    design, update = problem.design, problem.update
    judged = residuals.float() if problem.local_scale is None else residuals.float() / problem.local_scale
    spare = 1 - (state.parameters / state.kept.clamp(min=1)).clamp(max=0.99).float()
    if not (has_few_rows(problem) and fitted and isinstance(update, FullyCorrective)):
        return torch.where(state.mask, judged / spare, judged)
    system, leverages = update.equations(state.mask), torch.empty_like(judged)
    for place, X in design.chunks():
        whitened = system.scaled_rows(rotated(design, X.double())) @ system.inverse_root.mT
        leverages[:, place] = whitened.square().sum(2) + design.intercept / system.total
    own = leverages if design.weights is None else leverages * design.weights.float()
    return judged / (spare * (1 - own).clamp(min=1e-3).where(state.mask, 1 + leverages)).sqrt()
