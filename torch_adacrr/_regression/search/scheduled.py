"""The paper's rule for each iteration's cut: AdaHT, with the interval of a schedule."""

from dataclasses import replace

import torch
from torch import Tensor

from ... import functional
from ..._core.numerics import seeded
from ...schedules import Schedule
from .descent import Regression, State
from .rules import recentred


class Scheduled:
    """The paper's operator, with the interval of a schedule. `d0` is in the units of `y`.

    Its random draws are dealt in the `order` given, if any, so that they follow a row wherever it is listed.
    """

    stretch: Tensor | None = None
    unfinished: Tensor | None = None

    def __init__(self, schedule: Schedule, d0: Tensor, size: int, recentre: bool, order: Tensor | None = None) -> None:
        self.schedule, self.d0, self.size = schedule, d0, size
        self.recentre, self.steps, self.order = recentre, 0, order

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        self.steps += 1
        if self.recentre:
            state = recentred(problem, state, residuals)
        unit, rows = problem.targets.unit, problem.design.rows.total
        floor = 2 * problem.targets.rounding_floor(state.theta)
        interval = torch.maximum(self.schedule.interval(self.steps, self.d0, self.size) / unit, floor)
        # It has run its course once its interval is within 1% of where it tends.
        self.unfinished = interval > 1.01 * torch.maximum(self.schedule.interval(1, 0.0, self.size) / unit, floor)
        # From then on the centre stays, or a wide last cut and the search for a centre would tug forever.
        self.recentre = self.recentre and bool(self.unfinished.any())

        position = residuals.abs() / interval
        # The same draws at each iteration let the mask come to rest.
        generator = seeded(problem.options.seed, position.device)
        draws = torch.rand(position.shape, generator=generator, device=position.device, dtype=torch.float32)
        draws = draws if self.order is None else torch.empty_like(draws).scatter_(1, self.order, draws)
        mask, cut = functional.adaht(position, rows, self.schedule.gamma(rows), functional.JITTER, draws, problem.group)
        return replace(state, cut=cut * interval), mask
