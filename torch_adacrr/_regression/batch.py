"""One iteration on one mini-batch, from a head in the units of `X`."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import converted
from .._loop.options import Options
from .._rows.curvature import curvature
from .._rows.rows import Rows
from .linear.design import Design
from .search.descent import Regression, Rule, State
from .search.rules import Automatic
from .search.scheduled import Scheduled
from .search.starting_error import starting_error
from .solve import check_size
from .special.targets import Targets


class BatchStep(NamedTuple):
    weight: Tensor
    bias: Tensor
    mask: Tensor
    residuals: Tensor
    d0: Tensor | None


def step_on_batch(
    rows: Rows,
    y: Tensor,
    y_eps: float,
    head: tuple[Tensor, Tensor] | None,
    options: Options,
    steps: int,
    d0: Tensor | None,
) -> BatchStep:
    """`steps` counts the earlier steps, and `d0` is the starting error that the first of them estimated."""
    sparse = options.is_sparse(rows.features)
    descends = options.update == "gd" and not sparse
    if not descends or options.schedule is not None:
        check_size(options, rows.features)
    design = Design(rows, None, options.fit_intercept, condition=not descends)
    problem = Regression(design, Targets.of(y, design, y_eps), replace(options, seed=options.seed + steps))
    unit = problem.targets.unit

    solved = head is None and not sparse and not descends
    state = problem.start(
        None if head is None else design.from_raw(converted(head[0], y), converted(head[1], y)) / unit
    )
    state = replace(problem.least_squares(state), parameters=state.parameters) if solved else state

    recentre = options.fit_intercept and not descends
    rule: Rule = Automatic(recentre, fitted=False)
    if options.schedule is not None:
        d0 = starting_error(problem, state, options.schedule, solved) if d0 is None else converted(d0, unit)
        rule = Scheduled(options.schedule, d0, rows.features if sparse else rows.total, recentre, steps)
    if not descends:
        # A cut must leave enough rows to solve for, though the head has not seen these ones.
        needed = min(options.sparsity or rows.features, rows.features) + options.fit_intercept
        state = replace(state, mask=torch.zeros_like(state.mask), parameters=torch.full_like(unit, needed))

    residuals = problem.residuals(state)
    before = residuals * unit
    moved, mask = rule.select(problem, state, residuals)
    if descends:
        theta = _gradient_step(design, moved, residuals, mask, options)
    else:
        theta = problem.refit(moved, residuals, mask)[0].theta.where(mask.any(1, keepdim=True), state.theta)
    return BatchStep(*design.to_raw(theta * unit), mask, before, d0)


def _gradient_step(design: Design, state: State, residuals: Tensor, mask: Tensor, options: Options) -> Tensor:
    """The paper's step, `w + lr · X_Sᵀ r_S / n`, with `lr = 1 / λ_max` unless it is given. It builds no Gram."""
    gradient, _ = design.gradient(residuals, mask)
    l2, rows = options.fixed_l2 or 0.0, design.rows
    gradient[:, :-1] -= l2 * state.theta[:, :-1]
    gradient[:, -1] *= design.intercept
    lr = options.lr or 1 / (curvature(rows, design.intercept) + l2 / rows.total)
    return state.theta + lr / rows.total * gradient
