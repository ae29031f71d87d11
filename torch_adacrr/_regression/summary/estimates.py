"""The estimates of a finished search: weights, standard errors, and each target's odds of being wrong."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import cut, held_out
from ..._rows.fingerprint import row_hashes
from ..linear.gram import rotated
from ..linear.updates import DenseUpdate
from ..search.stages import Search
from ..target_model import ErrorTable, TargetModel, log_odds


class Solution(NamedTuple):
    weight: Tensor
    bias: Tensor
    odds: Tensor  # the log odds that each target is wrong. It is kept if they are negative
    fitted: Tensor
    scale: Tensor
    standard_errors: Tensor
    penalty: Tensor  # that was tuned, on each weight of a standardised column
    model: TargetModel
    held_out: Tensor  # for the rows that `Rows.pick` gives, or for none in a sparse fit

    @classmethod
    def join(cls, parts: list["Solution"]) -> "Solution":
        """Return the solutions for several blocks of outputs as one."""
        return parts[0] if len(parts) == 1 else cls(*map(_joined, zip(*parts, strict=True)))


def _joined(parts: tuple[Any, ...]) -> Any:
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)
    return type(parts[0])(*map(_joined, zip(*(vars(part).values() for part in parts), strict=True)))


def summarise(search: Search, judged: Search, errors: ErrorTable, wrong: Tensor | None) -> Solution:
    """`judged` is the search that chose the cut, and `wrong` holds what `errors` says of each row."""
    problem, state = search.problem, search.state
    design, targets, unit = problem.design, problem.targets, problem.targets.unit
    residuals, counted = problem.residuals(state), state.mask if wrong is None else state.mask * (1 - wrong)
    squares = problem.count(residuals.where(state.mask, 0.0).square_().mul_(counted))
    noise = squares / (problem.count(counted) - state.parameters).clamp(min=1)

    width = judged.state.cut.maximum(targets.floor(state.theta))
    sizes = (targets.y - judged.problem.fitted(judged.state)).div_(width).float().abs_()
    uneven = wrong is not None or problem.fixed_cut is not None
    variances = _variances(search, residuals, noise, uneven) * _cost_of_the_cut(search, sizes)
    if wrong is not None:  # the weights follow the fit too, which costs the information that they leave in doubt
        doubt = problem.count((residuals.square() * wrong * counted).where(state.mask, 0.0)) / squares
        variances /= (1 - doubt).clamp(min=0.5) ** 2
    # Outliers are taken to be as dense within the cut as they are just beyond it.
    outliers = problem.count(~state.mask & (sizes < 2)) + 0.01
    peak = width / noise.sqrt() * math.sqrt(2 / math.pi)
    certainty = (peak.clamp(max=cut.BINS) * state.kept / outliers).log().clamp(min=1).float()

    values, reach = unit.new_full((len(unit), 3), math.nan), unit.new_zeros(len(unit), 3)
    if targets.ties is not None:  # a fill value has no kept row
        kept = design.group.sum((targets.tied() & state.mask[:, None]).sum(2)) > 0
        values, reach = targets.ties.values, targets.ties.reach.where(kept, -1.0)
        sizes = sizes * (width / (targets.tied() * reach[..., None]).amax(1).maximum(width)).float()
    line = design.to_raw(judged.state.theta * unit)
    model = TargetModel(*line, width * unit, certainty, values * unit, reach * unit, errors.times(unit))
    return Solution(
        *design.to_raw(state.theta * unit),
        log_odds(sizes, state.mask, certainty, wrong),
        problem.fitted(state) * unit,
        (noise.sqrt() * unit)[:, 0],
        variances.sqrt() * unit / design.scale,
        problem.update.penalty(state.mask),
        model,
        _left_out(search, residuals) * unit,
    )


def _left_out(search: Search, residuals: Tensor) -> Tensor:
    """A sparse fit has none: its columns were chosen by all the targets, so leaving one out would flatter it."""
    (problem, state), design = (search.problem, search.state), search.problem.design
    if not isinstance(problem.update, DenseUpdate):
        return residuals[:, :0]
    system, rows = problem.update.equations(state.mask), design.rows.pick(held_out.MOST_ROWS)
    root = held_out.probes(system.inverse_root, design.rows.total)
    weight, shift = system.to_columns(root).to(design.dtype), (system.mean * system.inverse_scale)[:, None] @ root.mT
    lengths, hashes, few_rows = [], [], design.features > held_out.LEVERAGE_ERROR * design.rows.total
    for _, X in design.rows.chunks(weight.shape[:2].numel(), only=rows):
        lengths.append((design.transform(X) @ weight.mT - shift).square_().sum(2))
        hashes += [row_hashes(X)] if few_rows else []  # among many rows, a copy hardly moves the head
    kept, weights = state.mask[:, rows], design.row_weights(state.mask)[:, rows]
    if hashes:
        weights = weights * held_out.copies(torch.cat(hashes), row_hashes(problem.targets.y[:, rows].T.contiguous()))
    fitted, residuals, shares = problem.fitted(state), residuals[:, rows].where(kept, 0.0), weights / system.total
    mean = problem.count(fitted * design.row_weights(state.mask)) / system.total
    shares, leverages = shares * design.intercept, weights * torch.cat([shares[:, :0], *lengths], 1)
    return held_out.left_out(fitted[:, rows], residuals, (leverages + shares).to(design.dtype), mean, shares)


def _variances(search: Search, residuals: Tensor, noise: Tensor, uneven: bool) -> Tensor:
    """Of the weights: the classical ones, or the sandwich's if those are larger and the noise may be `uneven`."""
    problem, state = search.problem, search.state
    design, update = problem.design, problem.update
    variances = noise * update.variances(state.theta, state.mask)
    if design.weights is not None:
        total, squares = (problem.count(design.row_weights(state.mask) ** power) for power in (1, 2))
        variances *= squares / total.clamp(min=1e-300)
    if isinstance(update, DenseUpdate):
        system = update.equations(state.mask)
        variances = _sandwich(search, update, residuals).maximum(variances) if uneven else variances
        # What the penalty took off each weight is an error too. The shrunk weights understate it, so it is doubled.
        if system.penalised:
            pull = (system.penalty * system.scaled_weights(state.theta))[:, None]
            variances += (2 * system.to_columns(pull @ system.inverse_root.mT @ system.inverse_root)[:, 0]) ** 2
    return variances


def _cost_of_the_cut(search: Search, sizes: Tensor) -> Tensor:
    """Return the factor by which rows near the cut raise the variances, as they follow the fit in and out."""
    problem, state, edge = search.problem, search.state, 2 ** (cut.EDGE_BINS / cut.BINS_PER_OCTAVE)
    sizes = problem.targets.voting(sizes)
    near = problem.count((sizes > 1 / edge) & (sizes < edge)) * (state.cut > 1.1 * problem.targets.floor(state.theta))
    return (1 - near / cut.EDGE_WIDTH / (state.kept - state.parameters).clamp(min=1)).clamp(min=0.25) ** -2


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
