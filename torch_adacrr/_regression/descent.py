"""One run of the loop for regression: a rule picks the cut, and an update refits."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from .._loop.iteration import Outcome, mask_at
from .._loop.options import Options
from .design import Design
from .sparse import Sparse
from .targets import SUMMARY_ROWS, Targets, sorted_finite
from .updates import FullyCorrective, GradientDescent, Lstsq, Move, Update

# An output has settled once its step is this small, squared, against its standard errors: a tenth of one.
SETTLED_STEP = 0.01
# Or once the variance, or a step under one standard error, has not fallen for this many steps, as when a few
# rows keep changing sides.
PATIENCE = 4
# Targets this many spreads out sit out the first solve, where they would drown the others' digits.
WILD_SPREADS = 1e6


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
        return State(
            *(
                mine.where(choose, theirs)
                for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)
            )
        )

    def take(self, outputs: Tensor) -> "State":
        return State(*(field[outputs] for field in vars(self).values()))

    def moved(self, shift: Tensor) -> "State":
        """With the bias moved."""
        return replace(self, theta=torch.cat([self.theta[:, :-1], self.theta[:, -1:] + shift], 1))


class Regression:
    """The rows, targets and update that every descent of one fit shares."""

    def __init__(self, design: Design, targets: Targets, options: Options, settled_step: float = SETTLED_STEP) -> None:
        self.design, self.targets, self.options, self.settled_step = design, targets, options, settled_step
        self.group, self.update = design.group, _make_update(design, options)
        self.local_scale: Tensor | None = None
        self._last: tuple[Tensor, Tensor] | None = None

    def start(self, theta: Tensor | None = None) -> State:
        """A state at `theta`, or at a flat line, that has fitted no row yet."""
        centre = self.targets.centre
        if theta is None:
            theta = torch.nn.functional.pad(centre, (self.design.features, 0))
            self._last = (theta, centre.expand_as(self.targets.y))
        unknown = torch.full_like(centre, math.inf)
        mask = mask_at((self.targets.y - centre).float(), WILD_SPREADS)
        return State(theta, mask, self.count(mask), torch.zeros_like(centre), unknown, unknown, unknown)

    def least_squares(self, state: State) -> State:
        """On the state's rows, whatever update the descent will use."""
        exact = self if self.update.exact else Regression(self.design, self.targets, replace(self.options, update="fc"))
        return exact.refit(state, self.residuals(state), state.mask)[0]

    def residuals(self, state: State) -> Tensor:
        return self.targets.y - self.fitted(state)

    def fitted(self, state: State) -> Tensor:
        """The predictions. The last ones are remembered, as they are often asked for again."""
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

    def sorted_sample(self, residuals: Tensor, size: int = SUMMARY_ROWS) -> Tensor:
        """A bounded sample of the group's voting residuals, with infinity for those that have no say."""
        picked = self.design.rows.pick(size, self.options.seed)
        return sorted_finite(self.group.concat(self.targets.voting(residuals)[:, picked], dim=1))


def _make_update(design: Design, options: Options) -> Update:
    if options.is_sparse(design.features):
        return Sparse(design, options)
    if options.update == "gd":
        return GradientDescent(design, options)
    return (Lstsq if options.solver == "lstsq" else FullyCorrective)(design, options)


class Rule(Protocol):
    stretch: Tensor | None  # how far past the update's step to go

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        """The state with its new cut, and the mask. A rule that moves the bias moves `residuals` too, in place."""

    def finished(self, small_step: Tensor) -> Tensor:
        """Which outputs may stop, given those whose step was small."""


class Descent:
    """A `Problem` for the loop. Outputs that have settled, or are not `active`, stay as they are."""

    def __init__(self, problem: Regression, rule: Rule, state: State, active: Tensor | None = None) -> None:
        self.problem, self.rule, self.state, self.proposal = problem, rule, state, state
        self.active = torch.ones_like(state.kept, dtype=torch.bool) if active is None else active
        self.alone = len(state.kept) == 1  # then it is active for as long as the loop runs
        self.least_variance = self.least_step = torch.full_like(state.kept, math.inf)
        self.stalls = torch.zeros_like(state.kept)

    def residuals(self) -> Tensor:
        return self.problem.residuals(self.state)

    def select(self, residuals: Tensor) -> Tensor:
        self.proposal, mask = self.rule.select(self.problem, self.state, residuals)
        return mask if self.alone else mask.where(self.active, self.state.mask)

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        problem, before = self.problem, self.proposal
        after, move = problem.refit(before, residuals, mask)
        if self.rule.stretch is not None and isinstance(problem.update, FullyCorrective):
            after = replace(after, theta=before.theta.lerp(after.theta, self.rule.stretch))
        self.state = state = after if self.alone else replace(after.where(self.active, self.state), mask=mask)

        noise = torch.maximum(after.noise, problem.targets.rounding_floor(after.theta) ** 2)
        step = move.distance / (after.parameters.clamp(min=1) * noise)
        self.active = self.active & ~self.rule.finished((step <= problem.settled_step) | self._stalled(after, step))

        summary = torch.cat([self.active, state.kept, state.noise.sqrt() * problem.targets.unit], 1)
        active, kept, loss = summary.mean(0).tolist()
        if not math.isfinite(loss):
            raise FloatingPointError("The fit diverged. If `lr` is set, lower it, or pass lr=None.")
        return Outcome(not active, kept / problem.design.rows.total, loss)

    def _stalled(self, state: State, step: Tensor) -> Tensor:
        """Which outputs are going round in circles. A gradient step may gain little, so it must also be near."""
        stalls = (step >= self.least_step) & (step < 1)
        if self.problem.update.exact:
            stalls |= (state.log_variance < math.inf) & (state.log_variance > self.least_variance - 1e-3)
        self.least_variance = torch.minimum(self.least_variance, state.log_variance)
        self.least_step, self.stalls = torch.minimum(self.least_step, step), (self.stalls + 1) * stalls
        return self.stalls >= PATIENCE
