"""What a regression fit warns of."""

import math
from collections.abc import Iterator

import torch

from ..._core.warnings import FitWarning, RivalGroupWarning
from ..._loop.options import Options
from ..linear.updates import DenseUpdate, FullyCorrective
from ..search.stages import Search

# A dropped group at least this share of the kept one's size is worth a warning.
RIVAL_RATIO = 0.5
# Dropping this share of the rows is worth a warning, if this share of those lie within three cuts.
MANY_DROPPED, NEAR_THE_CUT = 0.2, 0.2
# Predictions hardly vary if their spread is under this share of the targets'.
FLAT_SPREAD = 0.1
# They miss a signal if it has this many times their variance, and this share of the noise's.
MISSED_RATIO, LEAST_SIGNAL = 4.0, 0.005
# The signal is what least squares explains beyond chance, by this many deviations.
CHANCE_DEVIATIONS = 4.0


def doubts(search: Search) -> Iterator[FitWarning]:
    problem, state = search.problem, search.state
    design, targets = problem.design, problem.targets
    offset, ratio = problem.rival(state, RIVAL_RATIO) or (torch.zeros_like(state.kept),) * 2
    doubtful = ratio * torch.nan if targets.ties is None else targets.ties.doubtful
    table = torch.cat([offset * targets.unit, ratio, doubtful * targets.unit, state.kept, state.parameters], 1).tolist()
    shift, size, *_ = max(table, key=lambda row: row[1])
    if size >= RIVAL_RATIO:
        yield RivalGroupWarning(
            f"A rival group of rows, {size:.0%} the size of the kept one, fits the same slopes with the intercept "
            f"moved by {shift:.4g}. The intercept is the largest group's: check that it is the one you mean."
        )
    if search.contested and size < RIVAL_RATIO:
        yield FitWarning(
            "Another line, through mostly other rows, fits nearly as well. The data may join two sources: fit the "
            "rows in `suspects()` on their own, and check which group you mean."
        )
    if shares := _dropped_with_no_gap(search):
        yield FitWarning(
            f"The fit dropped {shares[0]:.0%} of the rows, and no gap parts them from the rest. They may be the tail "
            "of a skewed target, and not errors. Plot `residuals`, and if so fit the target's logarithm, or use plain "
            "ridge."
        )
    if values := [row[2] for row in table if not math.isnan(row[2])]:
        yield FitWarning(
            f"Most targets are exactly {values[0]:.6g}, and the rest are continuous. That value was taken as real. If "
            "it stands for a missing target, set those targets to NaN."
        )
    if too_few := [kept for *_, kept, parameters in table if kept - parameters < 0.25]:
        yield FitWarning(
            f"The fit kept {too_few[0]:.0f} of {design.rows.total} rows, no more than it has parameters, so it cannot "
            "tell wrong targets from right ones. Use l2='auto', `sparsity`, more rows or a wider `schedule`."
        )


def lost_category_doubts(search: Search) -> Iterator[FitWarning]:
    """Warn of a category that has no kept row, even now that the tied groups have joined."""
    if search.lost is not None and search.problem.count(search.lost & ~search.grouped).any():
        yield FitWarning(
            "Every row of some kind was dropped, such as one category of a one-hot column. No two of them agree on "
            "its weight, so do not trust the predictions for such rows: `suspects()` lists them."
        )


def flat_fit_doubts(search: Search) -> Iterator[FitWarning]:
    """Warn if the predictions hardly vary, though least squares on all the rows finds a signal."""
    problem, design = search.problem, search.problem.design
    if search.plain or not 0 < 2 * design.features < design.rows.total or not isinstance(problem.update, DenseUpdate):
        return
    variance = problem.fitted_variance(search.state)
    if not (flat := variance < FLAT_SPREAD**2).any():
        return
    # What least squares adds to the fit's own predictions, once their mean residual is taken out.
    usable, residuals = problem.usable(), problem.residuals(search.state)
    rows = problem.count(usable)
    offset = problem.group.sum(residuals.where(usable, 0.0).sum(1, keepdim=True)) / rows * design.intercept
    move = FullyCorrective(design, Options(l2=0.0)).step(search.state.theta, residuals - offset, usable, rows)
    noise = (move.squares - move.distance) / (rows - move.parameters)
    signal = (move.distance - noise * (move.parameters + CHANCE_DEVIATIONS * (2 * move.parameters).sqrt())) / rows
    if (flat & (signal > MISSED_RATIO * variance) & (signal > LEAST_SIGNAL * noise)).any():
        yield FitWarning(
            "The predictions hardly vary, though least squares on all the rows finds a signal. It lies in the rows "
            "that were dropped: look at `suspects()`, and if their targets are right, use plain ridge."
        )


def _dropped_with_no_gap(search: Search) -> list[float]:
    """Return the share that was dropped, for each output whose many dropped rows run on from the kept ones."""
    problem, state = search.problem, search.state
    rows = problem.design.rows.total
    if problem.options.schedule is not None or search.plain or not (state.kept < (1 - MANY_DROPPED) * rows).any():
        return []
    sizes = problem.in_cuts(state).abs_()
    dropped, at_cut = (problem.count(~state.mask & (sizes < reach)) for reach in (torch.inf, 3))
    return (dropped / rows)[(dropped > MANY_DROPPED * rows) & (at_cut > NEAR_THE_CUT * dropped)].tolist()
