"""Tied targets: ratings, counts, caps, zeros and fill values.

A flat line through rows that share one value fits them exactly, so it would win any contest of variance. So the rows
of a common value have no say in the cut, and targets on a grid put a floor under it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# A value is common if it holds this share of the rows, and this many.
COMMON_SHARE = 0.02
COMMON_ROWS = 5
# On a grid, a residual of up to this many steps is ordinary.
GRID_STEPS = 2.0
# A common value is a cap if the other rows thin out this much faster on one side of it.
CAP_CONTRAST = 10.0
# A line may miss a cap, or a majority of zeros, by this many times the other rows' distance from it.
CENSORED_REACH = 4.0


class Ties(NamedTuple):
    floor: Tensor  # the narrowest cut allowed
    values: Tensor  # (outputs, 3): the commonest values, or NaN. Three allow for a floor, a cap and a fill value
    reach: Tensor  # for each, the residual that its rows may have whatever the cut. Zero if it may be a fill value
    doubtful: Tensor  # a value taken as real only because most rows hold it, or NaN


def find_ties(ordered: Tensor, flat_is_wrong: bool) -> Ties | None:
    """From sorted targets, with infinity for the missing. A mean is flat by nature: it has only a floor."""
    finite = ordered.isfinite()
    if not (finite[:, 2:] & (ordered[:, 2:] == ordered[:, :-2])).any():
        return None
    first = torch.searchsorted(ordered, ordered)
    leads = first == torch.arange(ordered.shape[1], device=ordered.device)
    sizes = (torch.searchsorted(ordered, ordered, right=True) - first) * (finite & leads)
    rows = finite.sum(1, keepdim=True)
    step, levels = _grid(ordered, sizes, rows, fewest_levels=2 if flat_is_wrong else 3)

    size, start = sizes.topk(3)
    values = ordered.gather(1, start)
    common = (size >= (COMMON_SHARE * rows).clamp(min=COMMON_ROWS)) & (rows - size >= COMMON_ROWS) & flat_is_wrong
    # Prices on a fine grid may still have a cap or a fill value. On a coarse one, every level is common.
    common &= (step == 0) | (levels > 1 / COMMON_SHARE)
    # A cap or a majority holds true values, which no line will fit. Any other common value is judged like other rows.
    majority, cap = common & (2 * size > rows), common & _is_cap(ordered, start, size, rows)
    stands_alone = 2 * sizes.count_nonzero(1)[:, None] > rows - size
    doubtful = values.where(majority & ~cap & stands_alone & (values != 0), math.nan)[:, :1]
    # The quantile reflects a long tail, but not a few wild rows.
    distances = torch.cat([quantile_of_distance(ordered, value, 0.7) for value in values.split(1, dim=1)], 1)
    reach = (CENSORED_REACH * distances).where(majority | cap, 0.0)
    # Where most rows hold one level of a grid, a step is as long as the way from it to a typical other level.
    repeated = ordered.where(sizes.gather(1, first) >= 3, math.inf).sort(1).values
    step = torch.fmax(step, quantile_of_distance(repeated, values[:, :1], 0.5) * (step > 0) * (2 * size[:, :1] > rows))
    return Ties(GRID_STEPS * step, values.where(common, math.nan), reach, doubtful)


def quantile_of_distance(ordered: Tensor, centre: Tensor, share: float) -> Tensor:
    """Of the finite sorted values that differ from `centre`, or NaN if none does.

    The nearest values lie side by side, so the narrowest run that holds enough of them gives it with no second sort.
    """
    distance = (ordered - centre).abs_()
    level, finite = (distance == 0).sum(1, keepdim=True), ordered.isfinite().sum(1, keepdim=True)
    span = level + (share * (finite - level - 1).clamp(min=0)).long()
    ends = (torch.arange(ordered.shape[1], device=ordered.device) + span).clamp_(max=ordered.shape[1])
    farthest = torch.nn.functional.pad(distance, (0, 1), value=math.inf).gather(1, ends).clamp_(min=distance)
    return farthest.amin(1, keepdim=True).where(finite > level, math.nan)


def _grid(ordered: Tensor, sizes: Tensor, rows: Tensor, fewest_levels: int) -> tuple[Tensor, Tensor]:
    """Return the usual gap between common values, which is zero if the targets are on no grid, and their number."""
    sizes = sizes * (sizes >= 3)
    levels, share = sizes.count_nonzero(1)[:, None], sizes.sum(1, keepdim=True) / rows
    # A few fill values are no grid. Many levels are one, even under heavy corruption.
    on_grid = (
        ((levels >= fewest_levels) & (share >= 0.75))
        | ((levels >= 3) & (share >= 0.5))
        | ((levels >= 5) & (share >= 0.1))
    )
    major = (sizes > 0) & (4 * sizes >= sizes.topk(5 if sizes.shape[1] > 4 else 2).values[:, -1:])
    gaps = ordered.where(major, math.nan).sort(1).values.diff().sort(1).values
    steps = gaps.gather(1, (major.sum(1, keepdim=True) - 2).clamp(min=0) // 2)
    return steps.where(on_grid, 0.0), major.sum(1, keepdim=True)


def _is_cap(ordered: Tensor, start: Tensor, size: Tensor, rows: Tensor) -> Tensor:
    """Whether other rows run right up to the value on one side only."""
    padded = torch.nn.functional.pad(ordered, (1, 1), value=math.inf)
    value = ordered.gather(1, start)

    def gaps(count: Tensor | int) -> Tensor:
        sides = (start - count + 1, start + size + count)
        return torch.stack([(padded.gather(1, side.clamp(0, padded.shape[1] - 1)) - value).abs() for side in sides])

    near, far = gaps((COMMON_SHARE * rows).long().clamp(min=COMMON_ROWS)).aminmax(dim=0)
    return (far > CAP_CONTRAST * near) & (gaps(1).amin(0) < near / 2)
