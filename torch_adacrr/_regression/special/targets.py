"""Regression targets in units of their own spread, with what is known of their ties and rounding."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._core.cut import LOWEST_OCTAVE
from ..linear.design import Design
from .ties import Ties, find_ties, quantile_of_distance

# Up to this many rows, all of them are looked at, and the answer does not depend on their order.
SUMMARY_ROWS = 4096
# No cut is narrower than this many rounding errors of the fitted values.
ROUNDING_ERRORS = 32


@dataclass(frozen=True)
class Targets:
    y: Tensor
    unit: Tensor
    centre: Tensor
    ties: Ties | None
    censored: Tensor  # the targets at a cap, which are NaN in `y` for now, and NaN for the rest
    rounding: Tensor  # of a fitted value, per unit of each coefficient
    _last: list[Tensor] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, y: Tensor, design: Design, y_eps: float, censor: bool = False) -> "Targets":
        rows = design.rows
        ordered = sorted_finite(rows.group.concat(y[:, rows.pick(SUMMARY_ROWS)], dim=1))
        count = ordered.isfinite().sum(1, keepdim=True)
        middle = torch.cat([count - 1, count], 1).clamp(min=0) // 2
        centre = (ordered.gather(1, middle) / 2).sum(1, keepdim=True).nan_to_num(posinf=0.0) * design.intercept
        spread = quantile_of_distance(ordered, centre, 0.5)
        moved = (ordered.isfinite() & (ordered != centre)).sum(1, True)
        # One or two rows off a constant are no measure of spread.
        unit = spread.where(moved > 2, torch.fmin(spread, torch.where(centre != 0, centre.abs(), 1.0)))
        eps = ROUNDING_ERRORS * max(y_eps, torch.finfo(rows.dtype).eps)
        rounding = eps * torch.nn.functional.pad(design.magnitude, (0, 1), value=1.0)
        ties, y, none = find_ties(ordered / unit, flat_is_wrong=design.features > 0), y / unit, unit * math.nan
        if ties is None or not censor:
            return cls(y, unit, centre / unit, ties, none, rounding)
        at_cap = (y[:, None] == ties.values.where(ties.reach > 0, math.nan)[..., None]).any(1)
        return cls(y.masked_fill(at_cap, math.nan), unit, centre / unit, ties, y.where(at_cap, math.nan), rounding)

    def sample(self, index: Tensor, design: Design) -> "Targets":
        return replace(self, y=design.group.concat(self.y[:, index], dim=1))

    def take(self, outputs: Tensor) -> "Targets":
        ties = self.ties and Ties(*(part[outputs] for part in self.ties))
        return Targets(
            self.y[outputs], self.unit[outputs], self.centre[outputs], ties, self.censored[outputs], self.rounding
        )

    def uncensored(self) -> Tensor:
        return self.y if self.ties is None else self.y.where(self.censored.isnan(), self.censored)

    def rounding_floor(self, theta: Tensor) -> Tensor:
        """The residual that rounding alone could leave. It is remembered, as a step asks for it several times."""
        if not self._last or self._last[0] is not theta:
            # Huge weights on nearly dependent columns must not pass the targets' whole spread off as rounding.
            floor = (theta * self.rounding).norm(dim=1, keepdim=True).minimum(1 + self.centre.abs() * self.rounding[-1])
            self._last[:] = theta, floor.clamp(min=2.0 ** (LOWEST_OCTAVE + 2))
        return self._last[1]

    def floor(self, theta: Tensor) -> Tensor:
        """The narrowest cut allowed."""
        return self.rounding_floor(theta) if self.ties is None else self.rounding_floor(theta).maximum(self.ties.floor)

    def tied(self) -> Tensor:
        """`(outputs, 3, rows)`: which rows hold each common value."""
        assert self.ties is not None
        return self.y[:, None] == self.ties.values[..., None]

    def voting(self, residuals: Tensor) -> Tensor:
        """The residuals that have a say in the cut, with NaN for the rest."""
        return residuals if self.ties is None else residuals.masked_fill(self.tied().any(1), math.nan)

    def allowance(self) -> Tensor | None:
        """Per row, the residual that it may have whatever the cut."""
        return (
            None if self.ties is None else (self.tied() * self.ties.reach[..., None]).amax(1).maximum(self.ties.floor)
        )


def sorted_finite(values: Tensor) -> Tensor:
    """With infinity, at the end, for all that is not finite."""
    return values.nan_to_num(math.inf, math.inf, math.inf).sort(1).values
