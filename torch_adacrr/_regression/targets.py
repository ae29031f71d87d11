"""Regression targets in units of their own spread, with what is known of their ties and rounding."""

import copy
import math

import torch
from torch import Tensor

from .._cut import LOWEST_OCTAVE
from .design import Design
from .ties import find_ties, quantile_of_distance

# Up to this many rows, all of them are looked at, and the answer does not depend on their order.
EXACT_ORDER_ROWS = 32_768
# Past that, this many give the targets' spread and ties.
SUMMARY_ROWS = 4096
# Targets this many spreads out sit out the first solve, where they would drown the others' digits.
WILD_SPREADS = 1e6
# No cut is narrower than this many rounding errors of the fitted values.
ROUNDING_ERRORS = 32


class Targets:
    def __init__(self, y: Tensor, design: Design, y_eps: float) -> None:
        rows = design.rows
        picked = rows.pick(rows.total if rows.total <= EXACT_ORDER_ROWS else SUMMARY_ROWS, seed=0)
        ordered = rows.group.concat(y[:, picked], dim=1).nan_to_num(math.inf, math.inf, math.inf).sort(1).values
        finite = ordered.isfinite()
        count = finite.sum(1, keepdim=True)
        middle = torch.cat([count - 1, count], 1).clamp(min=0) // 2
        median = (ordered.gather(1, middle) / 2).sum(1, keepdim=True).nan_to_num(posinf=0.0)
        centre = median * design.intercept
        self.unit = _spread(ordered, centre)

        self.y, self.centre = y / self.unit, centre / self.unit
        self.tie_floor, pile, self.doubtful_pile = find_ties(ordered / self.unit, flat_is_wrong=design.features > 0)
        self.voters = None if pile.isnan().all() else self.y != pile
        self.eps = max(y_eps, torch.finfo(rows.dtype).eps)
        self.magnitude = torch.nn.functional.pad(design.magnitude, (0, 1), value=1.0)

    def sample(self, index: Tensor, design: Design) -> "Targets":
        part = copy.copy(self)
        part.y = design.group.concat(self.y[:, index], dim=1)
        if self.voters is not None:
            part.voters = design.group.concat(self.voters[:, index].byte(), dim=1).bool()
        return part

    def rounding_floor(self, theta: Tensor) -> Tensor:
        size = (theta * self.magnitude).norm(dim=1, keepdim=True)
        return (ROUNDING_ERRORS * self.eps * size).clamp(min=2.0 ** (LOWEST_OCTAVE + 2))

    def floor(self, theta: Tensor) -> Tensor:
        return torch.maximum(self.rounding_floor(theta), self.tie_floor)

    def voting(self, residuals: Tensor) -> Tensor:
        """The residuals that have a say in the cut, with NaN for the rest."""
        return residuals if self.voters is None else residuals.where(self.voters, math.nan)


def _spread(ordered: Tensor, centre: Tensor) -> Tensor:
    spread = quantile_of_distance(ordered, centre, 0.5)
    moved = (ordered.isfinite() & (ordered != centre)).sum(1, keepdim=True)
    # One or two rows off a constant are no measure of spread.
    return torch.where(moved > 2, spread, torch.fmin(spread, torch.where(centre != 0, centre.abs(), 1.0)))
