"""What a regression fit warns of."""

from collections.abc import Iterator

import torch

from .._core.warnings import FitWarning, RivalGroupWarning
from .search import Search

# A dropped group at least this share of the kept one's size is worth a warning.
RIVAL_RATIO = 0.5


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
