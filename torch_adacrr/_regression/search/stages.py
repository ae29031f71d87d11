"""The stages of a search for the clean rows. Each takes a `Search`, and returns the next."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._loop.iteration import Monitor, iterate
from ..linear.updates import DenseUpdate
from ..special.categories import largest_groups
from ..special.faint_columns import shrink_faint_columns
from ..special.far_rows import far_and_wrong
from ..special.targets import SUMMARY_ROWS
from .cut_test import CutTest
from .descent import Descent, Regression, Rule, State
from .restarts import choose_fit
from .rules import Automatic, Fixed, has_few_rows
from .starts import TESTABLE_ROWS, Start, dropped_rows_start, other_starts, plainly_right


@dataclass(frozen=True)
class Search:
    problem: Regression
    monitor: Monitor
    state: State
    contested: Tensor  # the outputs for which a fit on mostly other rows came close
    widened: Tensor  # the outputs whose tightest cut failed its test
    converged: bool = True
    plain: bool = False  # whether the cut is plainly right, or is the paper's, so that no more errors are looked for
    lost: Tensor | None = None  # the rows of categories that were left with a row or two

    @classmethod
    def at(cls, problem: Regression, monitor: Monitor, state: State) -> "Search":
        none = torch.zeros_like(state.kept, dtype=torch.bool)
        return cls(problem, monitor, state, none, none)

    def settled(self, rule: Rule, stage: str, active: Tensor | None = None) -> "Search":
        """Return the search after a descent of the `active` outputs, unless its iterations have run out."""
        if not self.converged:
            return self
        descent = Descent(self.problem, rule, self.state, active)
        converged = iterate(descent, self.monitor, stage)
        return replace(self, state=descent.state, converged=converged)

    def without(self, wrong: Tensor) -> "Search":
        """Return the search with these targets set aside for good."""
        targets = replace(self.problem.targets, y=self.problem.targets.y.masked_fill(wrong, math.nan))
        return replace(self, problem=self.problem.changed(targets=targets))

    def is_sharp(self) -> Tensor:
        """Return where the cut is narrower than the predictions' spread, so that it sees errors inside the range."""
        ties = self.problem.targets.ties
        width = self.state.cut if ties is None else self.state.cut.maximum(ties.reach.amax(1, keepdim=True))
        return width**2 < self.problem.fitted_variance(self.state)


def find_tightest_group(search: Search) -> Search:
    """Descend, and then try the other starts unless that descent is plainly right."""
    problem = search.problem
    search = search.settled(Automatic(recentre=problem.design.intercept), "descent")
    if problem.design.features and search.converged:
        first, doubtful = search.state, ~plainly_right(problem, search.state)
        if not doubtful.any():
            search = replace(search, plain=True)
        else:
            inexact = first.noise.sqrt() >= problem.targets.rounding_floor(first.theta)
            open_outputs = doubtful & (inexact | (2 * first.kept < problem.design.rows.total))
            search = _restart(search, other_starts(problem, first), open_outputs)
            search = _restart(search, [dropped_rows_start(problem, search.state)], open_outputs)
    return take_largest_group(search, Automatic())


def take_largest_group(search: Search, rule: Rule) -> Search:
    """Groups that differ only in their intercept cannot be told apart, except by size."""
    if not search.converged or (rival := search.problem.rival(search.state, 1.0)) is None:
        return search
    if not (larger := rival.ratio > 1).any():
        return search
    return replace(search, state=search.state.moved(rival.offset * larger)).settled(rule, "largest group", larger)


def check_cuts(search: Search) -> Search:
    """Widen each cut that fails the `CutTest`. Those, and all cuts round a weak line, then stay where they are."""
    problem, state = search.problem, search.state
    if not problem.design.features or not search.converged:
        return search
    rows = TESTABLE_ROWS if search.plain else SUMMARY_ROWS  # a plainly right cut is in doubt only over whole regimes
    test = CutTest(problem, state, rows) if (state.kept < problem.design.rows.total).any() else None
    width = state.cut if test is None else test.narrowest_passing(problem.fitted(state), own=True)
    if not search.plain and (blunt := ~search.is_sharp()).any():
        search = replace(search, problem=problem.changed(fixed_cut=state.cut * blunt))
    return _widened(search, test, width) if test is not None and (width > state.cut).any() else search


def _widened(search: Search, test: CutTest, width: Tensor) -> Search:
    problem, state, failed = search.problem, search.state, width > search.state.cut
    # The line of a subgroup can miss the other rows so widely that it hides a gap in `y` itself.
    y = problem.targets.y
    centre = problem.count(y.where(state.mask, 0.0)) / state.kept * problem.design.intercept
    flat_width = test.narrowest_passing(centre.expand_as(y), own=False)
    mask = (problem.residuals(state).abs() < width) & ((y - centre).abs() < flat_width) & problem.usable()
    wide = problem.least_squares(replace(problem.start(), mask=mask.where(failed, state.mask)))
    # With no gap, new rows may stray twice as far as any that was seen.
    farthest = problem.residuals(wide).abs().where(wide.mask, 0.0)
    farthest = problem.group.concat(torch.nn.functional.pad(farthest, (1, 0)).amax(1, keepdim=True), 1).amax(1, True)
    width = torch.minimum(width, flat_width)
    width = width.where(width.isfinite(), 2 * farthest).maximum(state.cut)
    problem = problem.changed(fixed_cut=width.where(failed, 0.0 if problem.fixed_cut is None else problem.fixed_cut))
    search = replace(search, problem=problem, state=replace(wide.where(failed, state), cut=state.cut), plain=False)
    return replace(search, widened=failed).settled(Automatic(), "wider cut", failed)


def take_largest_group_in_categories(search: Search) -> Search:
    """Move a category that is left with a row or two to its largest group. Where no two agree, none is trusted."""
    problem, state = search.problem, search.state
    if problem.design.indicators is None or not isinstance(problem.update, DenseUpdate) or not search.converged:
        return search
    mask, lost = largest_groups(problem.design, problem.residuals(state) / state.cut, state.mask)
    search = replace(search, lost=lost | (mask != state.mask))
    if problem.fixed_cut is not None:  # such a cut is so wide that gross errors would agree by chance
        mask, lost = mask.where(problem.fixed_cut == 0, state.mask), lost & (problem.fixed_cut == 0)
    if not problem.count(mask != state.mask).any():
        return search
    search = search.without(lost)
    return replace(search, state=search.problem.least_squares(replace(state, mask=mask))).settled(
        Automatic(), "largest group"
    )


def drop_fill_values_and_far_rows(search: Search) -> Search:
    """Where most rows of a kind are wrong, the rest of them lie near the line only by chance."""
    problem, state, targets = search.problem, search.state, search.problem.targets
    wrong = None
    if problem.design.features and not search.plain:
        wrong = far_and_wrong(problem.design, targets, state.mask)
    if targets.ties is not None:
        tied = targets.tied()
        kept, size = problem.group.sum(torch.stack([(tied & state.mask[:, None]).sum(2), tied.sum(2)]))
        filled = (tied & (2 * kept < size)[..., None]).any(1)
        wrong = filled if wrong is None else wrong | filled
    if wrong is None or not (active := problem.count(wrong & state.mask) > 0).any():
        return search
    return search.without(wrong & active).settled(Automatic(), "fill values and far rows", active)


def settle_finally(search: Search) -> Search:
    """Tune the ridge. Among few rows, first test each against Gaussian noise, unless a failed cut rules that out."""
    if not has_few_rows(search.problem):
        return tune(search, Automatic())
    rule = Automatic(test_each=~search.widened)
    return tune(search.settled(rule, "single outliers"), rule)


def tune(search: Search, rule: Rule) -> Search:
    """Act on l2="auto" where the descent has not yet."""
    problem, state = search.problem, search.state
    if not search.converged or (update := problem.update.tuned_on(state.theta, state.mask, state.noise)) is None:
        return search
    return replace(search, problem=problem.changed(update=update)).settled(rule, "penalty")


def include_censored(search: Search) -> Search:
    """Rows at a cap are right, but on no line. So they join once the others are judged."""
    problem, state, targets = search.problem, search.state, search.problem.targets
    if targets.ties is None or not targets.ties.reach.any():
        return search
    ties, at_value = targets.ties, targets.censored[:, None] == targets.ties.values[..., None]
    residuals = (targets.censored - problem.fitted(state))[:, None]
    # The line puts a true cap's rows at the cap or past it. A fill value's rows belong well inside the range.
    inside = residuals * (ties.values - targets.centre).sign()[..., None] > state.cut[..., None]
    size, contradicted = problem.group.sum(torch.stack([at_value.sum(2), (at_value & inside).sum(2)]))
    if (fills := (2 * contradicted > size) & (2 * size <= problem.design.rows.total)).any():
        ties = ties._replace(reach=ties.reach * (~fills | CutTest(problem, state).follows_features(at_value)))
    restored = (at_value & (residuals.abs() <= ties.reach[..., None])).any(1)
    problem = problem.changed(targets=replace(targets, y=targets.censored.where(restored, targets.y), ties=ties))
    rule = Fixed(state.mask | restored)
    return tune(replace(search, problem=problem, plain=False).settled(rule, "censored rows"), rule)


def with_faint_columns_shrunk(search: Search) -> Search:
    problem, state, update = search.problem, search.state, search.problem.update
    if not problem.design.uneven_spreads or problem.options.fixed_l2 is not None or not isinstance(update, DenseUpdate):
        return search
    noise = torch.maximum(state.noise, problem.targets.rounding_floor(state.theta) ** 2)
    theta = shrink_faint_columns(problem.design, update.equations(state.mask), state.theta, noise)
    return replace(search, state=replace(state, theta=theta))


def _restart(search: Search, starts: list[Start], open_outputs: Tensor) -> Search:
    """Move to a better fit from one of the starts, if there is one."""
    choice = choose_fit(search.problem, search.state, starts, open_outputs, search.monitor)
    search = replace(search, contested=choice.contested | search.contested)
    if not choice.moved.any():
        return search
    rule = Automatic(test_each=has_few_rows(search.problem))
    return replace(search, state=choice.state).settled(rule, "other starts", choice.moved)
