"""The descents that make up a fit with nothing to tune: settle, probe for a tighter group, take the largest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._loop import Monitor, iterate
from . import start
from .centre import Rival, gaussian_share, strongest_rival, strongest_spike
from .descent import Descent, Regression, Rule, State
from .rules import PROBE_SHARES, SPIKE_SHARES, Automatic, Closing, Narrowest
from .signs import find_starved, fits_exactly, may_hide_a_group

# The probe's answer is taken only if it lowers the variance by this factor.
PROBE_GAIN = 0.5
# A spike must hold this many times the rows that Gaussian noise would put there.
SPIKE_OVER_BELL = 1.2
# Starved rows are taken back unless that raises log V by more than this, and are looked for this many times at most.
RESCUE_PRICE = 0.02
RESCUES = 3


class Search:
    def __init__(self, problem: Regression, monitor: Monitor, state: State) -> None:
        self.problem, self.monitor, self.state = problem, monitor, state
        self.converged = True
        self.unseen = torch.zeros_like(state.kept, dtype=torch.bool)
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
        problem = self.problem
        moved = self._try(self.state, PROBE_SHARES, may_hide_a_group(problem, self.state))
        # The narrowest rows may have led to the lesser of two lines.
        minority = moved & (2 * self.state.kept < problem.design.rows.total)
        if minority.any():
            rest = problem.start().mask & (self.state.mask ^ minority)
            found, settled = self._search_from(start.least_squares(problem, replace(self.state, mask=rest)), minority)
            self._take(found, minority & settled & (found.log_variance < self.state.log_variance))

    def probe_spike(self) -> None:
        """A few clean rows among a flood of junk show only as a spike, as wide as the error of the fit itself."""
        problem, state = self.problem, self.state
        if not problem.design.intercept or problem.design.features == 0 or not self.converged:
            return
        blur = (state.noise * state.parameters / state.kept.clamp(min=1)).sqrt()
        spike = strongest_spike(self._sorted_residuals(), blur)
        hopeful = (spike.offset.abs() < state.cut) & (blur > problem.targets.floor(state.theta))
        # With few rows per parameter the blur is wide, and the top of the kept rows' own bell can pass for a spike.
        bell = gaussian_share(spike.offset, blur, state.noise.sqrt()) * state.kept / problem.design.rows.total
        hopeful &= spike.share > SPIKE_OVER_BELL * bell
        self._try(state.moved(spike.offset * hopeful), [spike.share * share for share in SPIKE_SHARES], hopeful)

    def drop_fill_values(self) -> None:
        """If most rows of a pile are wrong, it is a fill value, and the rest of them only fit by chance."""
        targets = self.problem.targets
        if targets.voters is None or not self.converged:
            return
        pile = ~targets.voters
        kept, size = self.problem.count(pile & self.state.mask), self.problem.count(pile)
        is_fill = (2 * kept < size) & (targets.tie_floor == 0)
        targets.y = targets.y.masked_fill(pile & is_fill, math.nan)
        if (kept * is_fill).any():
            self.settle(Automatic(), "fill values", is_fill)

    def rescue_starved(self) -> None:
        """An early, rough fit can miss a whole category by more than the next cut. Give its rows another chance."""
        problem = self.problem
        for left in range(RESCUES, -1, -1):
            state = self.state
            starved = find_starved(problem, state) if self.converged else None
            self.unseen = torch.zeros_like(self.unseen) if starved is None else starved.unseen
            if starved is None or not left:
                return
            active = problem.count(starved.rows & ~state.mask) > 0
            if not active.any():
                return
            closing = Descent(problem.with_exact_steps(), Closing(starved.rows, state), state, active)
            iterate(closing, self.monitor, "rescue")
            found, settled = self._descend(Automatic(), closing.state, "rescue", active)
            harmless = (found.log_variance < state.log_variance + RESCUE_PRICE) | fits_exactly(problem, found)
            if not self._take(found, (found.kept > state.kept) & harmless & settled).any():
                return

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

    def _try(self, state: State, shares: Sequence[Tensor | float], active: Tensor) -> Tensor:
        """Keep the narrowest rows from `state` and descend again. Move where that is clearly better, and say where."""
        if not active.any():
            return active
        narrow, _ = self._descend(Narrowest(shares), state, "probe", active)
        found, settled = self._search_from(narrow, active)
        return self._take(found, settled & (found.log_variance < self.state.log_variance + math.log(PROBE_GAIN)))

    def _search_from(self, state: State, active: Tensor) -> tuple[State, bool]:
        return self._descend(Automatic(self.problem.design.intercept), state, "probe", active)

    def _take(self, found: State, better: Tensor) -> Tensor:
        if better.any():
            self.state = found.where(better, self.state)
        return better

    def _sorted_residuals(self) -> Tensor:
        if self._sorted is None or self._sorted[0] is not self.state:
            self._sorted = (self.state, self.problem.sorted_sample(self.problem.residuals(self.state)))
        return self._sorted[1]

    def _descend(self, rule: Rule, state: State, stage: str, active: Tensor | None) -> tuple[State, bool]:
        descent = Descent(self.problem, rule, state, active)
        settled = iterate(descent, self.monitor, stage)
        return descent.state, settled
