"""What a regression fit warns of."""

from collections.abc import Iterator

import torch

from .._core.warnings import FitWarning, RivalGroupWarning
from .search import Search

# A dropped group at least this share of the kept one's size is worth a warning.
RIVAL_RATIO = 0.5
# Dropping this share of the rows is worth a warning, if this share of those lie within three cuts.
MANY_DROPPED, NEAR_THE_CUT = 0.2, 0.2


def doubts(search: Search) -> Iterator[FitWarning]:
    problem, state = search.problem, search.state
    design, targets = problem.design, problem.targets
    offset, ratio = search.rival() if design.intercept else (torch.zeros_like(state.kept),) * 2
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
    for share in _dropped_with_no_gap(search)[:1]:
        yield FitWarning(
            f"The fit dropped {share:.0%} of the rows, and no gap parts them from the rest. They may be the tail of a "
            "skewed target, and not errors. Plot `residuals`, and if so fit the target's logarithm, or use plain ridge."
        )
    if search.lost_category:
        yield FitWarning(
            "Every row of some kind was dropped, such as one category of a one-hot column. No two of them agree on "
            "its weight, so do not trust the predictions for such rows: `suspects()` lists them."
        )
    for value in [row[2] for row in table if row[2] == row[2]][:1]:
        yield FitWarning(
            f"Most targets are exactly {value:.6g}, and the rest are continuous. That value was taken as real. If it "
            "stands for a missing target, set those targets to NaN."
        )
    for kept_rows in [kept for *_, kept, parameters in table if kept - parameters < 0.25][:1]:
        yield FitWarning(
            f"The fit kept {kept_rows:.0f} of {design.rows.total} rows, no more than it has parameters, so it cannot "
            "tell wrong targets from right ones. Use l2='auto', `sparsity`, more rows or a wider `schedule`."
        )


def _dropped_with_no_gap(search: Search) -> list[float]:
    """Return the share that was dropped, for each output whose many dropped rows run on from the kept ones."""
    problem, state = search.problem, search.state
    rows = problem.design.rows.total
    if problem.options.schedule is not None or not (state.kept < (1 - MANY_DROPPED) * rows).any():
        return []
    sizes = problem.residuals(state).abs() / (state.cut * (1 if problem.local_scale is None else problem.local_scale))
    dropped, at_cut = (problem.count(~state.mask & (sizes < reach)) for reach in (torch.inf, 3))
    return (dropped / rows)[(dropped > MANY_DROPPED * rows) & (at_cut > NEAR_THE_CUT * dropped)].tolist()
