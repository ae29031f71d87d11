"""Categories: the rows that share the rarer value of a two-valued column, as of a one-hot one.

A category's weight rests on its own rows, so an early fit can miss all of them by more than the next cut. Once
dropped, nothing would bring them back. So no row is dropped while it is nearer the fit than its category typically is.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..linear.design import Design


def category_spreads(design: Design, residuals: Tensor, mask: Tensor) -> Tensor:
    """Per row, the root mean square of its categories' kept residuals. The smallest category counts the most."""
    counts, squares = category_sums(design, torch.cat([mask.double(), residuals.where(mask, 0.0) ** 2])).chunk(2)
    weights = 1 / counts.clamp(min=0.5)
    table, spreads = torch.cat([weights, weights**2 * squares.where(counts > 0, 1e30)]), torch.empty_like(residuals)
    for place, members in _members(design):
        total, weighted = (table @ members.T).chunk(2)
        spreads[:, place] = (weighted / total).sqrt()
    return spreads


def largest_groups(design: Design, residuals: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The mask, with each category that kept under three rows moved to its largest group; and the rows that have none.

    A group is two or more rows that one weight would bring within the cut. `residuals` are measured in cuts.
    """
    kept, usable = category_sums(design, torch.cat([mask, residuals.isfinite()]).double()).chunk(2)
    outputs, categories = ((kept < 3) & (usable > kept)).nonzero().T
    mask, lost, members = mask.clone(), torch.zeros_like(mask), mask.new_empty(len(outputs), mask.shape[1])
    for place, part in _members(design) if len(outputs) else ():
        members[:, place] = part.T[categories] > 0
    for output, rows in zip(outputs.tolist(), members, strict=True):
        own = residuals[output]
        ordered = design.group.concat(own[rows & own.isfinite()]).sort().values
        sizes = torch.searchsorted(ordered, ordered + 2, right=True) - torch.arange(len(ordered), device=own.device)
        size, first = sizes.max(0)
        lost[output] |= rows & (size < 2)
        mask[output] = ((own >= ordered[first]) & (own <= ordered[first] + 2)).where(rows, mask[output])
    return mask & ~lost, lost


def category_sums(design: Design, values: Tensor) -> Tensor:
    assert design.indicators is not None
    sums = values.new_zeros(len(values), len(design.indicators) + 1)
    for place, members in _members(design):
        sums.addmm_(values[:, place], members)
    return design.group.sum(sums)


def _members(design: Design) -> Iterator[tuple[slice, Tensor]]:
    """The rows of no category are one too."""
    for place, X in design.chunks():
        members = X[:, design.indicators] != design.median[design.indicators].to(X)
        yield place, torch.cat([members, ~members.any(1, keepdim=True)], 1).double()
