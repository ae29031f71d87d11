"""Tied targets: ratings, counts, caps and zeros.

A flat line through rows that share one value fits them exactly, so it would win any contest of variance. Two things
stop it: a floor under the cut, and keeping the commonest value's rows out of the choice of cut.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# A value is a pile if it holds this share of the rows, and this many.
PILE_SHARE = 0.02
PILE_ROWS = 5
# On a grid, a residual of up to this many steps is ordinary.
GRID_STEPS = 2.0
# A grid is read from the values at least this common, relative to the second commonest.
MAJOR_LEVEL = 0.25
# A pile is a cap if the other rows thin out this much faster on one side of it.
CAP_CONTRAST = 10.0
# A line misses a cap or a majority of zeros by up to this many times the other rows' distance from them, taken
# at a quantile that reflects a long tail but not a few wild rows.
PILE_REACH = 4.0
PILE_QUANTILE = 0.7


class Ties(NamedTuple):
    floor: Tensor  # the narrowest cut allowed
    pile: Tensor  # the value whose rows have no say in the cut, or NaN
    doubtful: Tensor  # the pile, where it is taken as real only because most rows hold it, or NaN


def find_ties(ordered: Tensor, flat_is_wrong: bool) -> Ties:
    """Read the ties from sorted targets, with infinity for the missing. A mean is flat by nature, and has no pile."""
    none = ordered.new_full((len(ordered), 1), math.nan)
    finite = ordered.isfinite()
    if not (finite[:, 2:] & (ordered[:, 2:] == ordered[:, :-2])).any():
        return Ties(none.nan_to_num(0.0), none, none)

    first = torch.searchsorted(ordered, ordered)
    repeats = (torch.searchsorted(ordered, ordered, right=True) - first) * finite
    rows = finite.sum(1, keepdim=True)
    leads = first == torch.arange(ordered.shape[1], device=ordered.device)
    floor = GRID_STEPS * _grid_step(ordered, repeats * leads, rows)
    if not flat_is_wrong:
        return Ties(floor, none, none)

    size, start = (repeats * leads).max(1, keepdim=True)
    value = ordered.gather(1, start)
    is_pile = (size >= (PILE_SHARE * rows).clamp(min=PILE_ROWS)) & (rows - size >= PILE_ROWS)
    # A cap or a majority holds true values. Any other pile may be a fill value, and is judged like other rows.
    is_majority, is_cap = is_pile & (2 * size > rows), is_pile & _is_cap(ordered, start, size, rows)
    stands_alone = 2 * (leads & finite).sum(1, keepdim=True) > rows - size
    doubtful = is_majority & ~is_cap & stands_alone & (value != 0)
    reach = PILE_REACH * (2 * size / rows).clamp(max=1) * quantile_of_distance(ordered, value, PILE_QUANTILE)
    floor = torch.where(is_majority | is_cap, torch.maximum(floor, reach), floor)
    return Ties(floor, value.where(is_pile, none), value.where(doubtful, none))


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


def _grid_step(ordered: Tensor, sizes: Tensor, rows: Tensor) -> Tensor:
    """The usual gap between common values, or zero where the targets are not on a grid."""
    sizes = sizes * (sizes >= 3)
    levels, share = sizes.count_nonzero(1)[:, None], sizes.sum(1, keepdim=True) / rows
    # A few fill values are no grid. Many levels are one, even under heavy corruption.
    on_grid = ((levels >= 3) & (share >= 0.5)) | ((levels >= 5) & (share >= 0.1))
    major = (sizes > 0) & (sizes >= MAJOR_LEVEL * sizes.topk(2).values[:, 1:])
    gaps = ordered.where(major, math.nan).sort(1).values.diff().sort(1).values
    return gaps.gather(1, (major.sum(1, keepdim=True) - 2).clamp(min=0) // 2).where(on_grid, 0.0)


def _is_cap(ordered: Tensor, start: Tensor, size: Tensor, rows: Tensor) -> Tensor:
    """Whether other rows run right up to the pile on one side only."""
    padded = torch.nn.functional.pad(ordered, (1, 1), value=math.inf)
    value = ordered.gather(1, start)

    def gaps(count: Tensor | int) -> Tensor:
        places = torch.cat([start - count, start + size - 1 + count], 1) + 1
        return (padded.gather(1, places.clamp(0, padded.shape[1] - 1)) - value).abs()

    near, far = gaps((PILE_SHARE * rows).long().clamp(min=PILE_ROWS)).aminmax(dim=1, keepdim=True)
    return (far > CAP_CONTRAST * near) & (gaps(1).amin(1, keepdim=True) < near / 2)
