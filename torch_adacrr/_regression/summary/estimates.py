"""The estimates of a finished search: weights, standard errors, and the cuts that judge new rows."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._core import cut
from ..linear.gram import rotated
from ..linear.updates import DenseUpdate
from ..search.stages import Search
from ..solution import Cuts, Solution


def summarise(search: Search) -> Solution:
    problem, state = search.problem, search.state
    design, targets, unit = problem.design, problem.targets, problem.targets.unit
    residuals = problem.residuals(state)
    noise = _kept_variance(search, residuals)
    errors = _variances(search, residuals, noise).sqrt() * unit / design.scale

    floor, none = targets.floor(state.theta), unit.new_full((len(unit), 3), torch.nan)
    values, reach = (none, none.nan_to_num(0.0)) if targets.ties is None else (targets.ties.values, targets.ties.reach)
    if targets.ties is not None:  # a fill value has no kept row outside the tied groups
        reach = reach.where(
            design.group.sum((targets.tied() & (state.mask & ~search.grouped)[:, None]).sum(2)) > 0, -1.0
        )
    line = design.to_raw((state.theta if search.judging is None else search.judging) * unit)
    groups = search.groups and replace(search.groups, values=search.groups.values * unit[search.groups.outputs, 0])
    cuts = Cuts(*line, state.cut * unit, floor * unit, values * unit, reach * unit, search.local_scale, groups)
    fitted, scale = problem.fitted(state) * unit, (noise.sqrt() * unit)[:, 0]
    tuned = problem.update.tuned if isinstance(problem.update, DenseUpdate) else None
    penalty = (state.kept * (0.0 if tuned is None else tuned))[:, 0]
    head = design.to_raw(state.theta * unit)
    return Solution(*head, state.mask, fitted, scale, errors, state.kept, penalty, cuts, problem.local_scale)


def _kept_variance(search: Search, residuals: Tensor) -> Tensor:
    squares = search.problem.group.sum(residuals.where(search.state.mask, 0.0).square_().sum(1, keepdim=True))
    return squares / (search.state.kept - search.state.parameters).clamp(min=1)


def _variances(search: Search, residuals: Tensor, noise: Tensor) -> Tensor:
    """Of the weights: the sandwich's where the noise or the weights are uneven, and else the classical ones."""
    problem, state = search.problem, search.state
    design, update = problem.design, problem.update
    variances = noise * update.variances(state.theta, state.mask)
    if design.weights is not None:
        total, squares = design.group.sum(
            torch.stack([design.row_weights(state.mask) ** k for k in (1, 2)]).sum(-1, True)
        )
        variances *= squares / total.clamp(min=1e-300)
    if isinstance(update, DenseUpdate):
        system = update.equations(state.mask)
        if search.local_scale is not None:
            uneven = search.local_scale.slopes.any(1)
            variances = _sandwich(search, update, residuals).where(uneven, variances)
        # What the penalty took off each weight is an error too. The shrunk weights understate it, so it is doubled.
        if update.tuning or update.l2:
            pull = (system.penalty * system.scaled_weights(state.theta))[:, None]
            variances += (2 * system.to_columns(pull @ system.inverse_root.mT @ system.inverse_root)[:, 0]) ** 2

    # Rows near the cut follow the fit in and out, which costs precision.
    size = problem.targets.voting(problem.in_cuts(state)).abs_()
    edge = 2 ** (cut.EDGE_BINS / cut.BINS_PER_OCTAVE)
    near = problem.count((size > 1 / edge) & (size < edge)) * (state.cut > 1.1 * problem.targets.floor(state.theta))
    return variances / (1 - near / cut.EDGE_WIDTH / (state.kept - state.parameters).clamp(min=1)).clamp(min=0.25) ** 2


def _sandwich(search: Search, update: DenseUpdate, residuals: Tensor) -> Tensor:
    """From each kept row's own deleted residual (HC3)."""
    design, mask = search.problem.design, search.state.mask
    system, total = update.equations(mask), torch.zeros_like(search.state.theta[:, :-1])
    root = system.inverse_root.to(design.dtype)
    for place, X in design.chunks(len(mask) * design.features):
        weights = design.row_weights(mask[:, place], place)
        whitened = system.scaled_rows(rotated(design, X)) @ root.mT
        leverages = weights * (whitened.square().sum(2) + design.intercept / system.total)
        deleted = weights * residuals[:, place].where(mask[:, place], 0.0) / (1 - leverages).clamp(min=0.05)
        total += system.to_columns(whitened @ root).mul_(deleted[..., None].to(root)).square_().sum(1)
    return design.group.sum(total)
