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
from .in_range.weights import weigh_errors_in_range
from .linear.design import Design
from .search import stages
from .search.descent import Regression, State
from .search.rules import Automatic, recentred
from .search.scheduled import Scheduled
from .search.stages import Search
from .search.starting_error import starting_error
from .special.targets import SUMMARY_ROWS, Targets
from .summary.estimates import Solution, summarise
from .summary.warnings import search_warnings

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
    rows: Rows,
    y: Tensor,
    y_eps: float,
    weights: Tensor | None,
    options: Options,
    monitor: Monitor,
    start: Tensor | None = None,
) -> tuple[Solution, bool]:
    """Fit `(outputs, rows)` targets. Return the solution, and whether every output converged.

    The search begins with least squares on the targets in the mask `start`, or on all of them.
    """
    check_size(options, rows.features)
    monitor.warnings.extend(unused_options(options, rows.features))
    sparse = options.is_sparse(rows.features)
    raw_steps = options.update == "gd" and options.lr is not None and not sparse
    design = Design(rows, weights, options.fit_intercept, condition=not raw_steps)
    if rows.features > rows.total and not sparse and not raw_steps:
        design.rotate_to_row_space(standardise=not options.fixed_l2)

    # Outputs are fitted in blocks whose Grams, and whose residuals, are of bounded size.
    matrix = rows.features * (1 if sparse else min(rows.features, rows.total))
    per_output = max(matrix, rows.total // rows.group.size, 8 * cut.BINS, 2**18 * bool(rows.features))
    parts, converged, schedule = [], True, options.schedule
    for first in range(0, len(y), size := max(1, 2**23 // per_output)):
        block, mask = y[first : first + size], None if start is None else start[first : first + size]
        monitor.limit = len(monitor.history) + options.iteration_limit()
        problem = Regression(design, Targets.of(block, design, y_eps, censor=options.schedule is None), options)
        judged = _fit_automatically(problem, mask, monitor) if schedule is None else _follow(problem, schedule, monitor)
        monitor.warnings.extend(search_warnings(judged))
        search, errors, wrong = weigh_errors_in_range(stages.include_censored(judged) if schedule is None else judged)
        parts.append(summarise(stages.with_faint_columns_shrunk(search), judged, errors, wrong))
        converged &= search.converged
    return Solution.join(parts), converged


def _fit_automatically(problem: Regression, start: Tensor | None, monitor: Monitor) -> Search:
    design = problem.design
    size = max(SUMMARY_ROWS, min(SAMPLE_ROWS_PER_FEATURE * design.features, 2**25 // max(design.features, 1)))
    tall = design.rows.total > TALL * size and not problem.options.is_sparse(design.features)
    found = _search_a_sample(problem, size, monitor) if tall else None
    search = Search.at(problem, monitor, _first_state(problem, start) if found is None else problem.start(found.theta))
    if found is not None and found.trusted:
        search = replace(search, plain=found.plain).settled(Automatic(), "descent")
    else:
        search = stages.find_tightest_group(search)
    search = stages.check_cuts(search)
    search = stages.take_largest_group_in_categories(search)
    return stages.settle_finally(stages.drop_fill_values_and_far_rows(search))


class _Found(NamedTuple):
    theta: Tensor
    plain: bool
    trusted: bool  # whether the sample was large enough to have found the right group


def _search_a_sample(problem: Regression, size: int, monitor: Monitor) -> _Found:
    design, options = problem.design, problem.options
    index = design.rows.pick(size, options.seed)
    options = replace(options, l2=(options.fixed_l2 or 0.0) * size / design.rows.total, max_iter=None)
    # It is only a start, so it has settled once its step is under one standard error.
    sample = Regression(design.sample(index), problem.targets.sample(index, design), options, settled_step=1.0)

    def search_sample() -> _Found:
        search = Search.at(sample, monitor.aside(options.iteration_limit()), _first_state(sample))
        search = stages.find_tightest_group(search)
        trusted = search.state.kept >= TRUSTED_ROWS_PER_FEATURE * max(design.features, 20)
        return _Found(search.state.theta, search.plain, bool(trusted.all()))

    return problem.group.once(search_sample, design.device)


def _follow(problem: Regression, schedule: Schedule, monitor: Monitor) -> Search:
    design, state = problem.design, _first_state(problem)
    sparse = problem.options.is_sparse(design.features)
    d0 = starting_error(problem, state, schedule, solved=not sparse)
    order = problem.residuals(state).abs().float().argsort(dim=1, stable=True) if design.rows.total <= 2**15 else None
    rule = Scheduled(schedule, d0, design.features if sparse else design.rows.total, design.intercept, order=order)
    search = replace(Search.at(problem, monitor, state), plain=True).settled(rule, "descent")
    rule.recentre = False
    return stages.tune(stages.take_largest_group(search, rule), rule)


def scheduled_start(X: Tensor, y: Tensor, options: Options, solved: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weight, bias and `d0` that a schedule starts from, on one batch of `(rows, outputs)` targets.

    That start is the one of `fit` if it is to be `solved` for, and otherwise zero.
    """
    assert options.schedule is not None
    design = Design(Rows.of(X), None, options.fit_intercept, condition=True)
    targets = Targets.of(y.double().T.contiguous(), design, rounding_error(y.dtype))
    problem = Regression(design, targets, replace(options, update="fc", solver="auto", lr=None))
    state = _first_state(problem) if solved else problem.start(targets.y.new_zeros(y.shape[1], design.features + 1))
    d0 = starting_error(problem, state, options.schedule, solved and not options.is_sparse(design.features))
    if solved and design.intercept:
        state = recentred(problem, state, problem.residuals(state))
    return *design.to_raw(state.theta * targets.unit), d0[:, 0]


def _first_state(problem: Regression, mask: Tensor | None = None) -> State:
    """Return least squares on the `mask` or on all the rows, or a flat line where that would mostly fit the errors."""
    design, options = problem.design, problem.options
    wide = design.rows.total < 2 * design.features and options.schedule is None and options.l2 == "auto"
    if wide or options.is_sparse(design.features):
        return problem.start()
    state = problem.start()
    return problem.least_squares(state if mask is None else replace(state, mask=state.mask & mask))
