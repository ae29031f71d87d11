"""One run of the loop for regression: a rule picks the cut, and an update refits."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._core import cut
from ..._loop.iteration import Outcome
from ..._loop.options import Options
from ..linear.design import Design
from ..linear.gram import rotated
from ..linear.penalty import is_short
from ..linear.sparse import Sparse
from ..linear.updates import DenseUpdate, GradientDescent, Lstsq, Move, Update
from ..special.targets import SUMMARY_ROWS, Targets, sorted_finite
from .rival import Rival, strongest_rival
from .settling import SETTLED_STEP, Settling, StepFigures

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
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return State(*(mine.where(choose, theirs) for mine, theirs in pairs))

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
        self.bin_edges = cut.bin_edges(design.device)
        self.fixed_cut: Tensor | None = None  # zero for the outputs whose cut may still move
        self._last: tuple[Tensor, Tensor] | None = None

    def changed(self, **attributes: Any) -> "Regression":
        """Return a copy with these attributes replaced."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def start(self, theta: Tensor | None = None) -> State:
        """A state at `theta`, or at a flat line, that has fitted no row yet."""
        centre = self.targets.centre
        if theta is None:
            theta = torch.nn.functional.pad(centre, (self.design.features, 0))
            self._last = (theta, centre.expand_as(self.targets.y))
        unknown = torch.full_like(centre, math.inf)
        mask, none = self.usable(), torch.zeros_like(centre)
        return State(theta, mask, self.count(mask), none, unknown, unknown, unknown)

    def usable(self) -> Tensor:
        return (self.targets.y - self.targets.centre).abs_() < WILD_SPREADS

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

    def fitted_variance(self, state: State) -> Tensor:
        fitted, rows = self.fitted(state), self.design.rows.total
        mean = self.group.sum(fitted.sum(1, keepdim=True)) / rows
        return self.group.sum((fitted - mean).square_().sum(1, keepdim=True)) / rows

    def leverages(self, state: State) -> Tensor:
        """Return each row's leverage on the fit to the state's rows, if its own weight were one."""
        design, update = self.design, self.update
        assert isinstance(update, DenseUpdate)
        system, leverages = update.equations(state.mask), torch.empty_like(self.targets.y)
        for place, X in design.chunks(len(state.mask) * design.features):
            leverages[:, place] = system.leverages(rotated(design, X))
        return leverages

    def leave_one_out(self, state: State, values: Tensor) -> tuple[Tensor, Tensor]:
        """Fit other `values` on the state's rows. Return that line, and each row's prediction without itself.

        A sparse update cannot do so cheaply, and gives the state's own line.
        """
        design, weights, y = self.design, self.design.row_weights(state.mask), self.targets.y
        theta, leverages = state.theta, state.parameters / self.count(weights)
        if isinstance(self.update, DenseUpdate):
            values = values if design.intercept else values - self.count(values * weights) / self.count(weights)
            theta, _ = self.update.equations(state.mask).solve(0 * theta, design.gradient(values, state.mask)[0])
            leverages = self.leverages(state) if is_short(design) else leverages
        else:
            values = y
        free = (1 - weights * leverages).clamp(min=1e-3)
        return theta, values - (values - design.predict(theta)) / free

    def rival(self, state: State, least_ratio: float) -> Rival | None:
        """Return the largest dropped group, or `None` if too few rows were dropped to make one of `least_ratio`."""
        if not self.design.intercept or (state.kept > self.design.rows.total / (1 + 0.9 * least_ratio)).all():
            return None
        scale = torch.maximum(state.noise.sqrt(), self.targets.floor(state.theta))
        return strongest_rival(self.sorted_sample(self.residuals(state)), state.cut, scale)

    def binding_parameters(self, state: State) -> Tensor:
        """Return the parameters that a cut must leave rows for. A tuned ridge adapts to however few it is left."""
        tuned = isinstance(self.update, DenseUpdate) and self.update.tuning
        return state.parameters.minimum((state.kept / 3).clamp(min=20)) if tuned else state.parameters

    def count(self, mask: Tensor) -> Tensor:
        return self.group.sum(mask.sum(1, keepdim=True, dtype=torch.float64))

    def refit(self, state: State, residuals: Tensor, mask: Tensor) -> tuple[State, Move]:
        kept = self.count(mask)
        move = self.update.step(state.theta, residuals, mask, kept)
        noise = (move.squares - move.distance).clamp(min=0) / (kept - move.parameters).clamp(min=1)
        return State(move.theta, mask, kept, move.parameters, noise, state.cut, state.log_variance), move

    def sorted_sample(self, residuals: Tensor, size: int = SUMMARY_ROWS) -> Tensor:
        """A bounded sample of the group's voting residuals, with infinity for those that have no say."""
        picked = self.design.rows.pick(size, self.options.seed)
        return sorted_finite(self.group.concat(self.targets.voting(residuals)[:, picked], dim=1))


def _make_update(design: Design, options: Options) -> Update:
    """`solve` warns of any option that this leaves unused."""
    if options.is_sparse(design.features):
        return Sparse(design, options)
    if options.update == "gd":
        return GradientDescent(design, options)
    return (Lstsq if options.solver == "lstsq" else DenseUpdate)(design, options)


class Rule(Protocol):
    stretch: Tensor | None  # how far past the update's step to go
    unfinished: Tensor | None  # the outputs that must go on, however small their step

    def select(self, problem: Regression, state: State, residuals: Tensor) -> tuple[State, Tensor]:
        """The state with its new cut, and the mask. A rule that moves the bias moves `residuals` too, in place."""


class Descent:
    """A `Problem` for the loop. Outputs that have settled, or are not `active`, stay as they are."""

    def __init__(self, problem: Regression, rule: Rule, state: State, active: Tensor | None = None) -> None:
        self.problem, self.rule, self.state, self.proposal = problem, rule, state, state
        self.active = torch.ones_like(state.kept, dtype=torch.bool) if active is None else active
        self.alone = len(state.kept) == 1  # then it is active for as long as the loop runs
        self.settling = Settling(problem.settled_step, problem.update.exact)

    def residuals(self) -> Tensor:
        return self.problem.residuals(self.state)

    def select(self, residuals: Tensor) -> Tensor:
        self.proposal, mask = self.rule.select(self.problem, self.state, residuals)
        return mask if self.alone else mask.where(self.active, self.state.mask)

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        problem, before, rule = self.problem, self.proposal, self.rule
        state, move = problem.refit(before, residuals, mask)
        if rule.stretch is not None and isinstance(problem.update, DenseUpdate):
            state = replace(state, theta=before.theta.lerp(state.theta, rule.stretch))
        self.state = state = state if self.alone else replace(state.where(self.active, self.state), mask=mask)

        # The few numbers that decide whether to go on are read in one transfer.
        floor = problem.targets.rounding_floor(state.theta)
        columns = [move.distance, state.parameters, state.kept, state.noise, floor, state.cut, state.log_variance]
        columns += [problem.targets.unit, self.active, *([] if rule.unfinished is None else [rule.unfinished])]
        table = np.array(torch.cat(columns, 1).tolist()).T
        step, (unit, active, *unfinished) = StepFigures(*table[:7]), table[7:]
        if not math.isfinite(loss := float(np.mean(np.sqrt(step.noise) * unit))):
            raise FloatingPointError("The fit diverged. If `lr` is set, lower it, or pass lr=None.")
        active = (active > 0) & np.any([~self.settling.after(step), *unfinished], 0)
        self.active = self.active.new_tensor(active[:, None].tolist())
        return Outcome(not active.any(), float(step.kept.mean()) / problem.design.rows.total, loss)
