"""A whole regression fit, from rows and targets to a `Solution`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import cut
from .._core.checks import check_side
from .._core.warnings import FitWarning
from .._loop.iteration import Monitor
from .._loop.options import Options
from .._rows.rows import Rows
from ..schedules import Schedule
from .linear.design import Design
from .local_scale import LocalScale
from .search.descent import Regression, State
from .search.rules import Automatic, has_few_rows
from .search.scheduled import Scheduled
from .search.stages import Search
from .search.starting_error import starting_error
from .solution import Solution
from .special.targets import SUMMARY_ROWS, Targets
from .summary.estimates import summarise
from .summary.warnings import doubts, flat_fit_doubts, lost_category_doubts

# On a tall X the search runs on a sample of this many rows per feature. X is tall if it has `TALL` times as many.
SAMPLE_ROWS_PER_FEATURE = 60
TALL = 8
# The sample's search stands if it kept this many rows per feature.
TRUSTED_ROWS_PER_FEATURE = 15


def check_size(options: Options, features: int) -> None:
    if options.is_sparse(features):
        check_side(2 * (options.sparsity or 0), "columns in play, which is twice `sparsity`", "Lower `sparsity`.")
    else:
        check_side(features, "features in `X`", "Pass sparsity=k, or project `X` onto fewer features.")


def unused_options(options: Options, features: int) -> Iterator[FitWarning]:
    """Warn of each option that the chosen update has no use for."""
    sparse, descends = options.is_sparse(features), options.update == "gd"
    update = "a fit with `sparsity`, which takes steps of subspace pursuit" if sparse else f"update={options.update!r}"
    unused = {
        "update": descends and sparse,
        "solver": options.solver == "lstsq" and (sparse or descends),
        "lr": options.lr is not None and (sparse or not descends),
    }
    for name in filter(unused.get, unused):
        yield FitWarning(f"`{name}` is {getattr(options, name)!r}, but it does not apply to {update}.")


def rounding_error(dtype: torch.dtype) -> float:
    """The relative rounding in `y`. Half precision rounds so coarsely that it is better treated as noise."""
    return torch.finfo(torch.float32 if dtype.is_floating_point and dtype != torch.float64 else torch.float64).eps


def solve(
    rows: Rows, y: Tensor, y_eps: float, weights: Tensor | None, options: Options, monitor: Monitor
) -> tuple[Solution, bool]:
    """Fit `(outputs, rows)` targets. Return the solution, and whether every output converged."""
    check_size(options, rows.features)
    monitor.doubts.extend(unused_options(options, rows.features))
    sparse = options.is_sparse(rows.features)
    raw_steps = options.update == "gd" and options.lr is not None and not sparse
    design = Design(rows, weights, options.fit_intercept, condition=not raw_steps)
    if rows.features > rows.total and not sparse and not raw_steps:
        design.rotate_to_row_space(standardise=not options.fixed_l2)

    # Outputs are fitted in blocks whose Grams, and whose residuals, are of bounded size.
    matrix = rows.features * (1 if sparse else min(rows.features, rows.total))
    per_output = max(matrix, rows.total // rows.group.size, 8 * cut.BINS, 2**18 * bool(rows.features))
    parts, converged = [], True
    for block in y.split(max(1, 2**23 // per_output)):
        monitor.limit = len(monitor.history) + options.iteration_limit()
        problem = Regression(design, Targets.of(block, design, y_eps, censor=options.schedule is None), options)
        search = (
            _fit_automatically(problem, monitor)
            if options.schedule is None
            else _follow(problem, options.schedule, monitor)
        )
        monitor.doubts.extend(doubts(search))
        if options.schedule is None:
            search.include_censored()
        search.shrink_faint_columns()
        monitor.doubts.extend(lost_category_doubts(search))
        monitor.doubts.extend(flat_fit_doubts(search))
        parts.append(summarise(search))
        converged &= search.converged
    return Solution.join(parts), converged


def _fit_automatically(problem: Regression, monitor: Monitor) -> Search:
    design = problem.design
    size = max(SUMMARY_ROWS, min(SAMPLE_ROWS_PER_FEATURE * design.features, 2**25 // max(design.features, 1)))
    tall = design.rows.total > TALL * size and not problem.options.is_sparse(design.features)
    found = _search_a_sample(problem, size, monitor) if tall else None
    search = Search(problem, monitor, _first_state(problem) if found is None else problem.start(found.theta))
    if found is not None and found.trusted:
        search.plain = found.plain
        search.use_local_scale(found.local_scale)
        search.settle(Automatic(), "descent")
    else:
        search.find_clean_rows()
    search.take_largest_group_in_categories()
    search.drop_fill_values_and_far_rows()
    search.keep_long_tail()
    if has_few_rows(problem):
        search.settle(Automatic(test_each=True), "single outliers")
    search.tune(Automatic(test_each=has_few_rows(problem)))
    return search


class _Found(NamedTuple):
    theta: Tensor
    local_scale: LocalScale | None
    plain: bool
    trusted: bool  # whether the sample was large enough to have found the right group


def _search_a_sample(problem: Regression, size: int, monitor: Monitor) -> _Found:
    design, options = problem.design, problem.options
    index = design.rows.pick(size, options.seed)
    options = replace(options, l2=(options.fixed_l2 or 0.0) * size / design.rows.total, max_iter=None)
    # It is only a start, so it has settled once its step is under one standard error.
    sample = Regression(design.sample(index), problem.targets.sample(index, design), options, settled_step=1.0)

    def search_sample() -> _Found:
        search = Search(sample, monitor.aside(options.iteration_limit()), _first_state(sample))
        search.find_clean_rows()
        trusted = search.state.kept >= TRUSTED_ROWS_PER_FEATURE * max(design.features, 20)
        return _Found(search.state.theta, search.local_scale, search.plain, bool(trusted.all()))

    return problem.group.once(search_sample, design.device)


def _follow(problem: Regression, schedule: Schedule, monitor: Monitor) -> Search:
    design, state = problem.design, _first_state(problem)
    sparse = problem.options.is_sparse(design.features)
    d0 = starting_error(problem, state, schedule, solved=not sparse)
    order = problem.residuals(state).abs().float().argsort(dim=1, stable=True) if design.rows.total <= 2**15 else None
    rule = Scheduled(schedule, d0, design.features if sparse else design.rows.total, design.intercept, order=order)
    search = Search(problem, monitor, state)
    search.settle(rule, "descent")
    rule.recentre = False
    search.take_largest_group(rule)
    search.tune(rule)
    return search


def _first_state(problem: Regression) -> State:
    return (
        problem.start()
        if problem.options.is_sparse(problem.design.features)
        else problem.least_squares(problem.start())
    )
