"""The descents that make up a fit with nothing to tune: settle, probe for a tighter group, take the largest."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._loop import Monitor, iterate
from .centre import Rival, strongest_rival, strongest_spike
from .descent import Descent, Regression, Rule, State
from .rules import PROBE_SHARES, SPIKE_SHARES, Automatic, Narrowest

# The probe's answer is taken only if it lowers the variance by this factor.
PROBE_GAIN = 0.5
# With this many kept rows, tests of the residuals' shape would notice a hidden group, at this many deviations.
TESTABLE_ROWS = 2000
TEST_DEVIATIONS = 4.5


class Search:
    def __init__(self, problem: Regression, monitor: Monitor, state: State) -> None:
        self.problem, self.monitor, self.state = problem, monitor, state
        self.converged = True
        self._sorted: tuple[State, Tensor] | None = None

    def find_clean_rows(self) -> None:
        self.settle(Automatic(recentre=self.problem.design.intercept), "descent")
        self.probe()
        self.probe_spike()
        self.take_largest_group(Automatic())

    def settle(self, rule: Rule, stage: str, active: Tensor | None = None) -> None:
        self.state, settled = self._descend(rule, self.state, stage, active)
        self.converged &= settled

    def probe(self) -> None:
        """Corruption that follows the features, such as shuffled targets, leaves the descent at a wide cut."""
        if self.problem.design.features == 0 or not self.converged:
            return
        self._try(self.state, PROBE_SHARES, self._may_hide_a_group())

    def probe_spike(self) -> None:
        """A few clean rows among a flood of junk show only as a spike, as wide as the error of the fit itself."""
        problem, state = self.problem, self.state
        if not problem.design.intercept or problem.design.features == 0 or not self.converged:
            return
        blur = (state.noise * state.parameters / state.kept.clamp(min=1)).sqrt()
        spike = strongest_spike(self._sorted_residuals(), blur)
        hopeful = (spike.share > 0) & (spike.offset.abs() < state.cut) & (blur > problem.targets.floor(state.theta))
        self._try(state.moved(spike.offset * hopeful), [spike.share * share for share in SPIKE_SHARES], hopeful)

    def drop_fill_values(self, rule: Rule) -> None:
        """If most rows of a pile are wrong, it is a fill value, and the rest of them only fit by chance."""
        targets = self.problem.targets
        if targets.voters is None or not self.converged:
            return
        pile = ~targets.voters
        kept, size = self.problem.count(pile & self.state.mask), self.problem.count(pile)
        is_fill = (kept > 0) & (2 * kept < size) & (targets.tie_floor == 0)
        if is_fill.any():
            targets.y = targets.y.masked_fill(pile & is_fill, math.nan)
            self.settle(rule, "fill values", is_fill)

    def rival(self) -> Rival:
        state = self.state
        scale = torch.maximum(state.noise.sqrt(), self.problem.targets.floor(state.theta))
        return strongest_rival(self._sorted_residuals(), state.cut, scale)

    def take_largest_group(self, rule: Rule) -> None:
        """Groups that differ only in their intercept cannot be told apart, except by size."""
        if not self.problem.design.intercept or not self.converged:
            return
        rival = self.rival()
        larger = rival.ratio > 1
        if larger.any():
            self.state = self.state.moved(rival.offset * larger)
            self.settle(rule, "largest group", larger)

    def tune(self, rule: Rule) -> None:
        state = self.state
        if self.converged and self.problem.update.tune(state.theta, state.mask, state.noise):
            self.settle(rule, "penalty")

    def _try(self, start: State, shares: Sequence[Tensor | float], active: Tensor) -> None:
        """Keep the narrowest rows from `start` and descend again. Take the result where it is clearly better."""
        if active.any():
            narrow, _ = self._descend(Narrowest(shares), start, "probe", active)
            found, settled = self._descend(Automatic(self.problem.design.intercept), narrow, "probe", active)
            better = found.log_variance < self.state.log_variance + math.log(PROBE_GAIN)
            if settled and better.any():
                self.state = found.where(better, self.state)

    def _sorted_residuals(self) -> Tensor:
        if self._sorted is None or self._sorted[0] is not self.state:
            self._sorted = (self.state, self.problem.sorted_sample(self.problem.residuals(self.state)))
        return self._sorted[1]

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
