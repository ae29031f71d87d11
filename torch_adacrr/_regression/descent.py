"""One run of the loop for regression: a rule picks the cut, and an update refits."""

import copy
import math
from dataclasses import dataclass, fields, replace
from typing import Protocol

import torch
from torch import Tensor

from .._loop import Outcome, mask_at
from .design import Design
from .targets import EXACT_ORDER_ROWS, WILD_SPREADS, Targets
from .updates import FullyCorrective, GradientDescent, Move, Update

# An output has settled once its step is this small, squared, against its standard errors: a tenth of one.
SETTLED_STEP = 0.01
# Or once the variance, or a step under one standard error, has not fallen for this many steps, as when a few
# rows keep changing sides.
PATIENCE = 4
# Residuals gathered to look for the centre and for rival groups.
CENTRE_ROWS = 4096


@dataclass(frozen=True)
class State:
    theta: Tensor
    mask: Tensor
    kept: Tensor
    parameters: Tensor
    noise: Tensor  # the variance of the kept residuals
    cut: Tensor
    log_variance: Tensor

    def where(self, choose: Tensor, other: "State") -> "State":
        """This state for the chosen outputs, and `other` for the rest."""
        parts = {item.name: (getattr(self, item.name), getattr(other, item.name)) for item in fields(self)}
        return State(**{name: torch.where(choose, mine, theirs) for name, (mine, theirs) in parts.items()})

    def moved(self, shift: Tensor) -> "State":
        """With the bias moved."""
        return replace(self, theta=torch.cat([self.theta[:, :-1], self.theta[:, -1:] + shift], 1))


class Regression:
    """The rows, targets and update that every descent of one fit shares."""

    def __init__(
        self, design: Design, targets: Targets, update: Update, seed: int, settled_step: float = SETTLED_STEP
    ) -> None:
        self.design, self.targets, self.update, self.seed = design, targets, update, seed
        self.group, self.settled_step = design.group, settled_step
        self.order: Tensor | None = None
        self._last: tuple[Tensor, Tensor] | None = None
        self.picked = design.rows.pick(CENTRE_ROWS, seed)

    def with_exact_steps(self) -> "Regression":
        """For the few stages that need the kept rows' optimum, which a gradient step does not reach."""
        if not isinstance(self.update, GradientDescent):
            return self
        exact = copy.copy(self)
        exact.update = FullyCorrective(self.design, self.update.options)
        return exact

    def start(self, theta: Tensor | None = None) -> State:
        """A state at `theta`, or at a flat line, that has fitted no row yet."""
        centre = self.targets.centre
        if theta is None:
            theta = torch.nn.functional.pad(centre, (self.design.features, 0))
            self._last = (theta, centre.expand_as(self.targets.y))
        unknown = torch.full_like(centre, math.inf)
        mask = mask_at((self.targets.y - centre).float(), WILD_SPREADS, self.seed, jitter=0)
        return State(theta, mask, self.count(mask), torch.zeros_like(centre), unknown, unknown, unknown)

    def residuals(self, state: State) -> Tensor:
        return self.targets.y - self.fitted(state)

    def fitted(self, state: State) -> Tensor:
        """The predictions. The last ones are remembered, as each stage starts by asking for them again."""
        if self._last is None or self._last[0] is not state.theta:
            self._last = (state.theta, self.design.predict(state.theta))
        return self._last[1]

    def count(self, mask: Tensor) -> Tensor:
        return self.group.sum(mask.count_nonzero(1)[:, None]).double()

    def refit(self, state: State, residuals: Tensor, mask: Tensor) -> tuple[State, Move]:
        kept = self.count(mask)
        move = self.update.step(state.theta, residuals, mask, kept)
        noise = (move.squares - move.distance).clamp(min=0) / (kept - move.parameters).clamp(min=1)
        return replace(state, theta=move.theta, mask=mask, kept=kept, parameters=move.parameters, noise=noise), move

    def order_rows(self, residuals: Tensor) -> None:
        """Deal random draws by rank of residual from now on, so that they follow a row wherever it is listed."""
        if self.design.rows.total <= EXACT_ORDER_ROWS:
            self.order = residuals.abs().float().argsort(dim=1, stable=True)

    def mask(self, residuals: Tensor, cut: Tensor) -> Tensor:
        if self.order is None:
            return mask_at(residuals, cut, self.seed)
        ranked = mask_at(residuals.gather(1, self.order), cut, self.seed)
        return torch.empty_like(ranked).scatter_(1, self.order, ranked)

    def sorted_sample(self, residuals: Tensor, every: int = 1) -> Tensor:
        """A bounded sample of the group's voting residuals, with infinity for those that have no say."""
        voting, picked = self.targets.voting(residuals), self.picked[::every]
        sample = voting[:, picked] if self.order is None else voting.gather(1, self.order[:, picked])
        return self.group.concat(sample, dim=1).nan_to_num(math.inf, math.inf, math.inf).sort(1).values


class Rule(Protocol):
    stretch: Tensor | float  # how far past the update's step to go

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        """The state with its new cut, and the mask. A rule that moves the bias moves `residuals` too, in place."""

    def finished(self, small_step: Tensor) -> Tensor:
        """Which outputs may stop, given those whose step was small."""


class Descent:
    """A `Problem` for the loop. Outputs that have settled, or are not `active`, stay as they are."""

    def __init__(self, problem: Regression, rule: Rule, state: State, active: Tensor | None = None) -> None:
        self.problem, self.rule, self.state, self.proposal = problem, rule, state, state
        self.active = torch.ones_like(state.kept, dtype=torch.bool) if active is None else active
        self.least_variance = self.least_step = torch.full_like(state.kept, math.inf)
        self.stalls = torch.zeros_like(state.kept)

    def residuals(self) -> Tensor:
        return self.problem.residuals(self.state)

    def select(self, residuals: Tensor) -> Tensor:
        self.proposal, mask = self.rule.select(self.problem, self.state, residuals)
        return torch.where(self.active, mask, self.state.mask)

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        problem, before = self.problem, self.proposal
        after, move = problem.refit(before, residuals, mask)
        if isinstance(self.rule.stretch, Tensor) and problem.update.stretches:
            after = replace(after, theta=before.theta.lerp(after.theta, self.rule.stretch))
        self.state = replace(after.where(self.active, self.state), mask=mask)

        noise = torch.maximum(after.noise, problem.targets.rounding_floor(after.theta) ** 2)
        step = move.distance / (after.parameters.clamp(min=1) * noise)
        self.active = self.active & ~self.rule.finished((step <= problem.settled_step) | self._stalled(after, step))

        state = self.state
        summary = [
            self.active.double(),
            state.kept / problem.design.rows.total,
            state.noise.sqrt() * problem.targets.unit,
        ]
        active, kept_fraction, loss = torch.cat(summary, 1).mean(0).tolist()
        if not math.isfinite(loss):
            raise FloatingPointError("The fit diverged. If `lr` is set, lower it, or pass lr=None.")
        return Outcome(not active, kept_fraction, loss)

    def _stalled(self, state: State, step: Tensor) -> Tensor:
        """Which outputs are going round in circles. A gradient step may gain little, so it must also be near."""
        no_better = state.log_variance.isfinite() & (state.log_variance > self.least_variance - 1e-3)
        stalls = (no_better & self.problem.update.exact) | ((step >= self.least_step) & (step < 1))
        self.least_variance = torch.minimum(self.least_variance, state.log_variance)
        self.least_step, self.stalls = torch.minimum(self.least_step, step), (self.stalls + 1) * stalls
        return self.stalls >= PATIENCE
