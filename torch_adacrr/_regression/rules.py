"""The rules that pick each iteration's cut: by least variance, by a fixed share, or by a schedule of the paper."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import _buckets, _cut
from ..schedules import Schedule
from .centre import better_centre
from .descent import CENTRE_ROWS, Regression, State
from .targets import WILD_SPREADS

# The cut stays where it is unless another lowers log V by this much, so that near ties cannot make it wander.
STICKINESS = 0.01
# The share of the rows that each step of the probe keeps. Wide steps are steady, and narrow ones find small groups.
PROBE_SHARES = (0.6, 0.45, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.2, 0.15)
# A probe of a spike keeps these multiples of the spike's rows.
SPIKE_SHARES = (1.2, 1.0, 1.0, 1.0, 0.9, 0.8, 0.7, 0.6)
# It keeps this many rows per parameter if it can, since fewer would only fit their own noise.
PROBE_ROWS_PER_PARAMETER = 3
# Trimming moves slowly, so its steps are stretched this much until one overshoots and widens the cut by this factor.
PROBE_STRETCH = 3.0
OVERSHOOT = 1.15
# Among this few rows, one at the edge can pull the fit to itself, so the probe first allows for leverage.
FEW_ROWS = 100
# A closing cut narrows by this factor a step: slowly enough for each kind of row to follow its densest group.
CLOSING_RATIO = 0.85
# A schedule has run its course once its interval is within this factor of where it tends.
SCHEDULE_END = 1.01


class Automatic:
    """Cut where the kept rows' least squares has least variance."""

    stretch: Tensor | float = 1.0

    def __init__(self, recentre: bool = False) -> None:
        self.recentre = recentre

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        if self.recentre:
            state = _recentred(problem, state, residuals)
        judged = _as_if_left_out(state, residuals)
        counts = problem.group.sum(_cut.histogram(problem.targets.voting(judged)))
        log_variances = _cut.log_variances(counts, state.parameters.float(), problem.targets.floor(state.theta))
        cut, least = _cut.best_cut(log_variances - STICKINESS * (_cut.bin_edges(counts.device) == state.cut))
        return replace(state, cut=cut.double(), log_variance=least.double()), problem.mask(judged, cut)

    def finished(self, small_step: Tensor) -> Tensor:
        return small_step


class Narrowest:
    """Keep the narrowest rows for a few steps, to find a tight group that a wide cut hides."""

    def __init__(self, shares: Sequence[Tensor | float]) -> None:
        self.shares, self.steps = shares, 0
        self.stretch: Tensor | float = 1.0

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        judged, design = _as_if_left_out(state, problem.targets.voting(residuals)), problem.design
        if self.steps == 0 and design.features < design.rows.total <= FEW_ROWS:
            judged = judged / (1 - design.leverages()).clamp(min=1e-3).sqrt().float()
        counts = problem.group.sum(_cut.histogram(judged))
        rows = counts.sum(1, keepdim=True)
        enough = torch.minimum(PROBE_ROWS_PER_PARAMETER * state.parameters + 10, (rows + state.parameters + 1) / 2)
        cut = _cut.cut_keeping(counts, torch.maximum(self.shares[self.steps] * rows, enough))
        if self.steps == 1:
            self.stretch = torch.full_like(state.cut, PROBE_STRETCH)
        elif self.steps > 1:
            self.stretch = torch.where(cut > OVERSHOOT * state.cut, 1.0, self.stretch)
        self.steps += 1
        unknown = torch.full_like(state.cut, math.inf)
        return replace(state, cut=cut.double(), log_variance=unknown), problem.mask(judged, cut)

    def finished(self, small_step: Tensor) -> Tensor:
        return torch.full_like(small_step, self.steps == len(self.shares))


class Closing:
    """Take the `chosen` rows back in, and narrow their cut to the state's by degrees. All others keep their side."""

    stretch: Tensor | float = 1.0

    def __init__(self, chosen: Tensor, state: State) -> None:
        self.chosen, self.mask, self.last_cut = chosen, state.mask, state.cut
        self.cut: Tensor | None = None

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        if self.cut is None:
            self.cut = torch.full_like(state.cut, WILD_SPREADS)
        else:
            counts = problem.group.sum(_cut.histogram(residuals.where(self.chosen & state.mask, math.nan)))
            widest = torch.minimum(self.cut, _cut.cut_keeping(counts, counts.sum(1, keepdim=True)))
            self.cut = torch.maximum(CLOSING_RATIO * widest, self.last_cut)
        self.closed = self.cut <= self.last_cut
        mask = torch.where(self.chosen, problem.mask(residuals, self.cut), self.mask)
        return replace(state, log_variance=torch.full_like(state.cut, math.inf)), mask

    def finished(self, small_step: Tensor) -> Tensor:
        return self.closed


class Scheduled:
    """The paper's operator, with the interval of a schedule. `d0` is in the units of `y`."""

    stretch: Tensor | float = 1.0

    def __init__(self, schedule: Schedule, d0: Tensor, size: int, recentre: bool, steps: int = 0) -> None:
        self.schedule, self.d0, self.size, self.recentre, self.steps = schedule, d0, size, recentre, steps

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        self.steps += 1
        if self.recentre:
            state = _recentred(problem, state, residuals)
        unit, rows = problem.targets.unit, problem.design.rows.total
        floor = 2 * problem.targets.rounding_floor(state.theta)
        interval = torch.maximum(self.schedule.interval(self.steps, self.d0, self.size) / unit, floor)
        self.ended = interval <= SCHEDULE_END * torch.maximum(self.schedule.interval(1, 0.0, self.size) / unit, floor)

        self.recentre = self.recentre and not self.ended.all()  # or a wide last cut and the search would tug forever

        # The bucket is found from the whole group's counts. Each process then masks within that bucket.
        gamma = self.schedule.gamma(rows)
        counts = problem.group.sum(_buckets.bucket_counts(residuals.abs() / interval, rows, gamma))
        below = (_buckets.first_sparse_bucket(counts, rows, gamma) - 1) * interval
        mask = problem.mask((residuals.abs() - below).clamp_(min=0), interval / 2)
        return replace(state, cut=below + interval / 2), mask

    def finished(self, small_step: Tensor) -> Tensor:
        return small_step & self.ended


def _recentred(problem: Regression, state: State, residuals: Tensor) -> State:
    sample = problem.sorted_sample(residuals, every=2 if problem.design.rows.total >= CENTRE_ROWS else 1)
    parameters = state.parameters * sample.shape[1] / problem.design.rows.total
    shift = better_centre(sample, parameters, problem.targets.floor(state.theta))
    residuals -= shift
    return state.moved(shift)


def _as_if_left_out(state: State, residuals: Tensor) -> Tensor:
    """The kept rows were fitted, so their residuals are too small by the mean leverage."""
    leverage = (state.parameters / state.kept.clamp(min=1)).clamp(max=0.99)
    judged = residuals.float()
    return torch.where(state.mask, judged / (1 - leverage).float(), judged)
