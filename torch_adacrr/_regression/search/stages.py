"""The search of a fit with nothing to tune: a few starts, one descent and one criterion."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._loop.iteration import Monitor, iterate
from ..linear.updates import DenseUpdate
from ..local_scale import LocalScale
from ..special.categories import largest_groups
from ..special.faint_columns import shrink_faint_columns
from ..special.far_rows import far_and_wrong
from ..special.long_tail import tail_end
from ..special.targets import SUMMARY_ROWS
from ..special.tied_groups import TiedGroups, find_tied_groups
from ..special.ties import GRID_STEPS
from ..special.uneven_noise import fit_local_scale, scale_of_rows
from .descent import Descent, Regression, Rule, State
from .restarts import choose_fit
from .rules import Automatic, Fixed, has_few_rows
from .starts import TEST_DEVIATIONS, Start, dropped_rows_start, other_starts, plainly_right

# The first fit of the local scale takes in residuals of up to this many cuts.
FIRST_REACH = 16
# The rows that it lets in may move the line by this share of the noise, plus this many times their own variance.
MOVE_NOISE, MOVE_VARIANCES = 0.1, 10


class Search:
    def __init__(self, problem: Regression, monitor: Monitor, state: State) -> None:
        self.problem, self.monitor, self.state = problem, monitor, state
        self.converged, self.contested = True, False
        self.lost: Tensor | None = None  # the rows of categories in which no two agree
        self.plain = False  # whether the first descent was plainly right
        self.local_scale: LocalScale | None = None
        self.judging: Tensor | None = None  # the coefficients behind the verdicts, if not the last
        self.given = problem.targets.y  # before any is set aside as wrong
        self.groups: TiedGroups | None = None
        self.grouped = torch.zeros_like(state.mask)

    def find_clean_rows(self) -> None:
        """Descend, and then try the other starts unless that descent is plainly right."""
        problem = self.problem
        self.settle(Automatic(recentre=problem.design.intercept), "descent")
        if problem.design.features and self.converged:
            first, doubtful = self.state, ~plainly_right(problem, self.state)
            self.plain = not doubtful.any()
            if not self.plain:
                inexact = first.noise.sqrt() >= problem.targets.rounding_floor(first.theta)
                open_outputs = doubtful & (inexact | (2 * first.kept < problem.design.rows.total))
                self._restart(other_starts(problem, first), open_outputs)
                self._restart([dropped_rows_start(problem, self.state)], open_outputs)
            self.allow_for_uneven_noise()
        self.take_largest_group(Automatic())

    def settle(self, rule: Rule, stage: str, active: Tensor | None = None) -> None:
        if self.converged:
            descent = Descent(self.problem, rule, self.state, active)
            self.converged = iterate(descent, self.monitor, stage)
            self.state = descent.state

    def take_largest_group(self, rule: Rule) -> None:
        """Groups that differ only in their intercept cannot be told apart, except by size."""
        if self.converged and (rival := self.problem.rival(self.state, 1.0)) is not None and (rival.ratio > 1).any():
            self.state = self.state.moved(rival.offset * (rival.ratio > 1))
            self.settle(rule, "largest group", rival.ratio > 1)

    def take_largest_group_in_categories(self) -> None:
        """The same for a category left with a row or two. Where no two rows agree, none can be trusted."""
        problem, state = self.problem, self.state
        if problem.design.indicators is None or not isinstance(problem.update, DenseUpdate) or not self.converged:
            return
        mask, lost = largest_groups(problem.design, problem.in_cuts(state), state.mask)
        self.lost = lost
        if problem.count(mask != state.mask).any():
            problem.targets = replace(problem.targets, y=problem.targets.y.masked_fill(lost, math.nan))
            self.state = problem.least_squares(replace(state, mask=mask))
            self.settle(Automatic(), "largest group")

    def allow_for_uneven_noise(self) -> None:
        """Fit the local scale, and descend with it, until the kept rows stop growing.

        Within a cut all rows look alike, so the first fit looks well beyond it. Corruption can mislead that one, so the
        later ones are on the kept rows alone. It is undone if those turn out even or are still a minority, or if it
        lets in far rows that draw the line away.
        """
        problem, design = self.problem, self.problem.design
        if problem.options.is_sparse(design.features):
            return
        picked = design.rows.pick(min(SUMMARY_ROWS, max(512, 2**17 // design.features)))
        X, reach = design.transform(design.rows.gather(picked)), FIRST_REACH
        first, distances = self.state, design.distances(X)
        while self.converged:
            before, inexact = self.state, self.state.noise.sqrt() > problem.targets.rounding_floor(self.state.theta)
            residuals = problem.targets.voting(problem.residuals(before))[:, picked]
            limits = reach * before.cut * (1 if problem.local_scale is None else problem.local_scale[:, picked])
            residuals = problem.group.concat(residuals.where(residuals.abs() <= limits, math.nan), dim=1)
            # Rows farther out than any kept one may be off the line, and must not vouch for their own noise.
            farthest = (distances * problem.group.concat(before.mask[:, picked], dim=1)).amax(1, keepdim=True)
            used = ~residuals.isnan() & inexact & (distances <= farthest)
            found = fit_local_scale(design, X, before.theta, residuals, used)
            if found is None and self.local_scale is None:
                break
            self.use_local_scale(found)
            self.settle(Automatic(), "local scale")
            if reach == 1 and not (self.state.kept > 1.01 * before.kept).any():
                break
            reach = 1
        if self.state is not first:
            even = self.local_scale is None or ~self.local_scale.slopes.any(1)
            misled = (2 * self.state.kept < problem.count(problem.targets.y.isfinite())) | even
            dropped_far_rows = problem.count(far_and_wrong(design, problem.targets, first.mask)) > 0
            misled |= dropped_far_rows & _left_its_rows(problem, first, self.state)
            self.state = first.where(misled, self.state)
            self.use_local_scale(None if misled.all() else self.local_scale and self.local_scale.without(misled))

    def use_local_scale(self, model: LocalScale | None) -> None:
        self.local_scale = model
        self.problem.local_scale = None if model is None else scale_of_rows(model, self.problem.design)

    def drop_fill_values_and_far_rows(self) -> None:
        """Where most rows of a kind are wrong, the rest of them lie near the line only by chance."""
        problem, state, targets = self.problem, self.state, self.problem.targets
        wrong = None
        if problem.design.features and not self.plain:
            wrong = far_and_wrong(problem.design, targets, state.mask)
        if targets.ties is not None:
            tied = targets.tied()
            kept, size = problem.group.sum(torch.stack([(tied & state.mask[:, None]).sum(2), tied.sum(2)]))
            fills = ((2 * kept < size) | _unrelated_values(problem, state, tied)) & (kept > 0)
            filled = (tied & fills[..., None]).any(1)
            wrong = filled if wrong is None else wrong | filled
        if wrong is not None and (active := problem.count(wrong & state.mask) > 0).any():
            problem.targets = replace(targets, y=targets.y.masked_fill(wrong & active, math.nan))
            self.settle(Automatic(), "fill values and far rows", active)

    def keep_long_tail(self) -> None:
        """Move the cut out past a one-sided tail that runs on from the kept rows."""
        problem, state = self.problem, self.state
        if problem.design.features and not self.plain:
            ties = problem.targets.ties
            step = None if ties is None else ties.floor / GRID_STEPS / problem.widths(state)
            flat = problem.fitted_variance(state) < state.cut**2
            end = tail_end(problem.targets.voting(problem.in_cuts(state)), step, flat, problem.group)
            if end.any():
                problem.tail_end = end * state.cut
                self.settle(Automatic(), "long tail", end > 0)

    def tune(self, rule: Rule) -> None:
        if self.converged and self.problem.update.tune(self.state.theta, self.state.mask, self.state.noise):
            self.settle(rule, "penalty")

    def include_censored(self) -> None:
        """Rows at a cap or in a tied group are right, but on no line. So they join once the others are judged."""
        problem, ties, mask = self.problem, self.problem.targets.ties, self.state.mask
        if ties is None:
            return
        targets, capped = problem.targets, bool(ties.reach.any())
        if capped:
            at_value = targets.censored[:, None] == ties.values[..., None]
            fills = _unrelated_values(problem, self.state, at_value)
            ties, restored = ties._replace(reach=ties.reach * ~fills), (at_value & ~fills[..., None]).any(1)
            problem.targets = replace(targets, y=targets.censored.where(restored, targets.y), ties=ties)
            reach = (problem.targets.tied() * ties.reach[..., None]).amax(1)
            mask = mask | (problem.residuals(self.state).abs() <= reach)
        if problem.design.indicators is not None and isinstance(problem.update, DenseUpdate) and self.converged:
            y = self.given.where(targets.censored.isnan(), targets.censored)
            self.groups = find_tied_groups(problem.design, y, mask, TEST_DEVIATIONS)
            if self.groups is not None:
                self.grouped, right = self.groups.judge(problem.design.rows, y)
                problem.targets = replace(problem.targets, y=y.where(right, problem.targets.y))
                mask = right.where(self.grouped, mask)
        if capped or self.groups is not None:
            self.judging = self.state.theta
            self.settle(Fixed(mask), "censored rows")
            self.tune(Fixed(mask))

    def shrink_faint_columns(self) -> None:
        problem, state, update = self.problem, self.state, self.problem.update
        if problem.design.uneven_spreads and problem.options.fixed_l2 is None and isinstance(update, DenseUpdate):
            noise = torch.maximum(state.noise, problem.targets.rounding_floor(state.theta) ** 2)
            theta = shrink_faint_columns(problem.design, update.equations(state.mask), state.theta, noise)
            self.state = replace(state, theta=theta)

    def _restart(self, starts: list[Start], open_outputs: Tensor) -> None:
        """Move to a better fit from one of the starts, if there is one."""
        choice = choose_fit(self.problem, self.state, starts, open_outputs, self.monitor)
        self.contested |= choice.contested
        if choice.moved.any():
            self.state = choice.state
            self.settle(Automatic(test_each=has_few_rows(self.problem)), "other starts", choice.moved)


def _left_its_rows(problem: Regression, before: State, after: State) -> Tensor:
    """Return where the line has moved off a majority that it kept `before`. Noisier rows alone do not move it."""
    moves = (problem.fitted(before) - problem.fitted(after)).where(before.mask, 0.0)
    mean_square = problem.group.sum(moves.square().sum(1, keepdim=True)) / before.kept
    allowed = MOVE_NOISE * before.noise + MOVE_VARIANCES * after.noise * after.parameters / after.kept
    return (mean_square > allowed) & (2 * before.kept > problem.design.rows.total)


def _unrelated_values(problem: Regression, state: State, at_value: Tensor) -> Tensor:
    """Return which common values are unrelated to the features, given the `(outputs, 3, rows)` rows that hold each.

    The line leans towards a true value on that value's rows, by about the share of the variance that it explains. A
    fill value strikes rows at random, so there it does not lean at all. A value that most rows hold is taken as real.
    """
    assert problem.targets.ties is not None
    fitted, members = problem.fitted(state)[:, None], torch.cat([state.mask[:, None], at_value], 1)
    counts, sums, squares = problem.group.sum(torch.stack([(members * fitted**k).sum(2) for k in range(3)]))
    means = sums / counts
    signal = (squares / counts - means**2)[:, :1]
    distance = problem.targets.ties.values - means[:, :1]
    lean, expected = (means[:, 1:] - means[:, :1]) * distance.sign(), distance.abs() * signal / (signal + state.noise)
    error = (signal / counts[:, 1:]).sqrt()
    return (lean < expected / 2 - error) & (2 * counts[:, 1:] < problem.design.rows.total)
