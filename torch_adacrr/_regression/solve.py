"""A whole regression fit, from rows and targets to weights, masks and standard errors."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _cut
from .._checks import check_side
from .._data.rows import Rows
from .._loop import Monitor
from .._options import Options
from ..schedules import Schedule
from . import start
from .descent import Regression, State
from .design import Design
from .rules import Automatic, Scheduled
from .search import Search
from .sparse import Sparse
from .targets import Targets
from .updates import FullyCorrective, GradientDescent, Lstsq, Update

# On a tall X the search runs on a sample: this many rows per feature, within these bounds.
SAMPLE_ROWS_PER_FEATURE = 60
LEAST_SAMPLE_ROWS = 4096
MOST_SAMPLE_NUMBERS = 2**25
# X is tall if it has this many times the sample's rows.
TALL = 8
# The sample's verdict on hidden groups stands if it kept this many rows per feature.
TRUSTED_ROWS_PER_FEATURE = 15
# The sample's fit is only a start, so it has settled once its step is under one standard error.
SAMPLE_SETTLED_STEP = 1.0
# Outputs are fitted in blocks whose Grams, and whose residuals, each hold at most this many numbers.
BLOCK_NUMBERS = 2**23


class Solution(NamedTuple):
    weight: Tensor
    bias: Tensor
    mask: Tensor
    fitted: Tensor
    scale: Tensor
    standard_errors: Tensor
    kept: Tensor
    parameters: Tensor
    rival_offset: Tensor
    rival_ratio: Tensor
    unseen: Tensor
    doubtful_pile: Tensor


def iteration_limit(options: Options) -> int:
    """The automatic rule takes tens of exact steps. Schedules and gradient descent shrink by a few percent a step."""
    return options.max_iter or (300 if options.update == "fc" and options.schedule is None else 10_000)


def is_sparse(options: Options, features: int) -> bool:
    return options.sparsity is not None and options.sparsity < features


def check_size(options: Options, features: int) -> None:
    if is_sparse(options, features):
        check_side(2 * (options.sparsity or 0), "columns in play, which is twice `sparsity`", "Lower `sparsity`.")
    else:
        check_side(features, "features in `X`", "Pass sparsity=k, or project `X` onto fewer features.")


def make_update(design: Design, options: Options) -> Update:
    if is_sparse(options, design.rows.features):
        return Sparse(design, options)
    if options.update == "gd":
        return GradientDescent(design, options)
    return (Lstsq if options.solver == "lstsq" else FullyCorrective)(design, options)


def solve(
    rows: Rows, y: Tensor, y_eps: float, weights: Tensor | None, options: Options, monitor: Monitor
) -> tuple[Solution, bool]:
    """Fit `(outputs, rows)` targets. Return the solution, and whether every output converged."""
    check_size(options, rows.features)
    if weights is not None:
        mean_weight = float(rows.group.sum(weights.sum())) / rows.total
        weights = weights / mean_weight
        options = options if options.fixed_l2 is None else replace(options, l2=options.fixed_l2 / mean_weight)
    raw_steps = options.update == "gd" and options.lr is not None
    design = Design(rows, weights, options.fit_intercept, condition=not raw_steps)
    sparse = is_sparse(options, rows.features)
    if rows.features > rows.total and not sparse and not raw_steps:
        design.reduce_to_row_space(standardise=not options.fixed_l2)

    matrix = rows.features * (1 if sparse else design.features)
    per_output = max(matrix, rows.total // rows.group.size, 8 * _cut.BINS)
    parts, converged = [], True
    for block in y.split(max(1, BLOCK_NUMBERS // per_output)):
        monitor.limit = len(monitor.history) + iteration_limit(options)
        problem = Regression(design, Targets(block, design, y_eps), make_update(design, options), options.seed)
        if options.schedule is None:
            search = _search_automatically(problem, options, monitor)
        else:
            search = _follow_schedule(problem, options.schedule, monitor)
        parts.append(_summarise(search))
        converged &= search.converged
    return Solution(*(torch.cat(field) for field in zip(*parts, strict=True))), converged


def _first_state(problem: Regression) -> State:
    state = problem.start()
    if not isinstance(problem.update, Sparse):
        state = start.least_squares(problem, state)
    problem.order_rows(problem.residuals(state))
    return state


def _search_automatically(problem: Regression, options: Options, monitor: Monitor) -> Search:
    design = problem.design
    size = max(
        LEAST_SAMPLE_ROWS,
        min(SAMPLE_ROWS_PER_FEATURE * design.features, MOST_SAMPLE_NUMBERS // max(design.features, 1)),
    )
    tall = design.rows.total > TALL * size and not isinstance(problem.update, Sparse)
    state, trusted = _search_a_sample(problem, options, size) if tall else (_first_state(problem), False)

    search = Search(problem, monitor, state)
    if trusted:
        search.settle(Automatic(), "descent")
    else:
        search.find_clean_rows()
    search.drop_fill_values()
    search.rescue_starved()
    search.tune(Automatic())
    return search


def _search_a_sample(problem: Regression, options: Options, size: int) -> tuple[State, bool]:
    """A starting state for all the rows, and whether the sample was large enough to have found the right group."""
    index = problem.design.rows.pick(size, options.seed)
    design, targets = problem.design.sample(index), problem.targets.sample(index, problem.design)
    options = replace(options, l2=(options.fixed_l2 or 0.0) * size / problem.design.rows.total, max_iter=None)
    sample = Regression(design, targets, make_update(design, options), options.seed, SAMPLE_SETTLED_STEP)

    def search_sample() -> State:
        search = Search(sample, Monitor(iteration_limit(options)), start.least_squares(sample, sample.start()))
        search.find_clean_rows()
        return search.state

    found = problem.group.once(search_sample, design.device)
    return problem.start(found.theta), bool((found.kept >= TRUSTED_ROWS_PER_FEATURE * max(design.features, 20)).all())


def _follow_schedule(problem: Regression, schedule: Schedule, monitor: Monitor) -> Search:
    design, state = problem.design, _first_state(problem)
    sparse = isinstance(problem.update, Sparse)
    d0 = start.starting_error(problem, state, schedule, solved=not sparse)
    rule = Scheduled(schedule, d0, design.features if sparse else design.rows.total, recentre=design.intercept)
    search = Search(problem, monitor, state)
    search.settle(rule, "descent")
    rule.recentre = False
    search.take_largest_group(rule)
    search.tune(rule)
    return search


def _summarise(search: Search) -> Solution:
    problem, state = search.problem, search.state
    design, unit = problem.design, problem.targets.unit
    offset, ratio = search.rival() if design.intercept else (torch.zeros_like(unit),) * 2
    size = problem.residuals(state).abs_()
    # Rows near the cut follow the fit in and out, which costs precision: the sandwich's correction.
    edge = 2 ** (_cut.EDGE_BINS / _cut.BINS_PER_OCTAVE)
    near = problem.count((size > state.cut / edge) & (size < state.cut * edge))
    near *= state.cut > 1.1 * problem.targets.tie_floor
    squares = design.group.sum(size.masked_fill_(~state.mask, 0.0).square_().sum(1, keepdim=True))

    spare = (state.kept - state.parameters).clamp(min=1)
    scale = (squares / spare).sqrt() * unit
    inflation = design.unevenness(state.mask) / (1 - near / _cut.EDGE_WIDTH / spare).clamp(min=0.25)
    errors = scale * inflation * problem.update.variances(state.theta, state.mask).sqrt()
    weight, bias = design.to_raw(state.theta * unit)
    return Solution(
        weight,
        bias,
        state.mask,
        problem.fitted(state) * unit,
        scale[:, 0],
        errors,
        state.kept,
        state.parameters,
        offset * unit,
        ratio,
        search.unseen,
        problem.targets.doubtful_pile * unit,
    )
