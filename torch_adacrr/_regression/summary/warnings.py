"""What a regression fit warns of."""

import math
from collections.abc import Iterator

import torch

from ..._core.warnings import FitWarning, RivalGroupWarning
from ..search.stages import Search
from ..special.categories import category_sums

# A dropped group at least this share of the kept one's size is worth a warning.
RIVAL_RATIO = 0.5


def search_warnings(search: Search) -> Iterator[FitWarning]:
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
    if (search.contested & ~search.widened).any() and size < RIVAL_RATIO:
        yield FitWarning(
            "Another line, through mostly other rows, fits nearly as well. The data may join two sources: fit the "
            "rows in `suspects()` on their own, and check which group you mean."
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
    if search.lost is not None and search.problem.count(search.lost).any() and _has_empty_category(search):
        yield FitWarning(
            "Every row of some kind was dropped, such as one category of a one-hot column. No two of them agree on "
            "its weight, so do not trust the predictions for such rows: `suspects()` lists them."
        )


def _has_empty_category(search: Search) -> bool:
    """Rows at a cap count as kept, since they join later."""
    problem, mask = search.problem, search.state.mask
    rows = torch.cat([mask | problem.targets.censored.isfinite(), torch.ones_like(mask[:1])])
    counts = category_sums(problem.design, rows.double())
    return bool(((counts[:-1] == 0) & (counts[-1] > 0)).any())
