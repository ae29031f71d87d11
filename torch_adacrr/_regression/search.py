"""The descents that make up a fit with nothing to tune: settle, probe for a tighter group, take the largest."""

import math

import torch
from torch import Tensor

from .._loop import Monitor, iterate
from .centre import Rival, strongest_rival
from .descent import Descent, Regression, Rule, State
from .rules import Automatic, Narrowest

# The probe's answer is taken only if it lowers the variance by this factor.
PROBE_GAIN = 0.5
# With this many kept rows, tests of the residuals' shape would notice a hidden group, at this many deviations.
TESTABLE_ROWS = 2000
TEST_DEVIATIONS = 4.5


class Search:
    def __init__(self, problem: Regression, monitor: Monitor, state: State) -> None:
        self.problem, self.monitor, self.state = problem, monitor, state
        self.converged = True

    def find_clean_rows(self) -> None:
        self.settle(Automatic(recentre=self.problem.design.intercept), "descent")
        self.probe()
        self.take_largest_group(Automatic())

    def settle(self, rule: Rule, stage: str, active: Tensor | None = None) -> None:
        self.state, settled = self._descend(rule, self.state, stage, active)
        self.converged &= settled

    def probe(self) -> None:
        """Corruption that follows the features, such as shuffled targets, leaves the descent at a wide cut."""
        if self.problem.design.features == 0 or not self.converged:
            return
        doubtful = self._may_hide_a_group()
        if doubtful.any():
            narrow, _ = self._descend(Narrowest(), self.state, "probe", doubtful)
            found, settled = self._descend(Automatic(self.problem.design.intercept), narrow, "probe", doubtful)
            if settled:
                self.state = found.where(
                    found.log_variance < self.state.log_variance + math.log(PROBE_GAIN), self.state
                )

    def rival(self, residuals: Tensor) -> Rival:
        state = self.state
        scale = torch.maximum(state.noise.sqrt(), self.problem.targets.floor(state.theta))
        return strongest_rival(self.problem.sorted_sample(residuals), state.cut, scale)

    def take_largest_group(self, rule: Rule) -> None:
        """Groups that differ only in their intercept cannot be told apart, except by size."""
        if not self.problem.design.intercept or not self.converged:
            return
        rival = self.rival(self.problem.residuals(self.state))
        larger = rival.ratio > 1
        if larger.any():
            self.state = self.state.moved(rival.offset * larger)
            self.settle(rule, "largest group", larger)

    def tune(self, rule: Rule) -> None:
        state = self.state
        if self.converged and self.problem.update.tune(state.theta, state.mask, state.noise):
            self.settle(rule, "penalty")

    def _descend(self, rule: Rule, state: State, stage: str, active: Tensor | None) -> tuple[State, bool]:
        descent = Descent(self.problem, rule, state, active)
        settled = iterate(descent, self.monitor, stage)
        return descent.state, settled

    def _may_hide_a_group(self) -> Tensor:
        """False where the kept residuals are plainly one Gaussian that does not vary with the fitted value."""
        problem, state = self.problem, self.state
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
        exact = state.noise.sqrt() < problem.targets.rounding_floor(state.theta)
        return ((rows < TESTABLE_ROWS) | (deviations > TEST_DEVIATIONS)) & ~exact
