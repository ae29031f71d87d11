"""What a regression fit returns. Pickled results name this module, so it stays here."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.record import Record
from .._rows.rows import Rows
from .local_scale import LocalScale
from .special.tied_groups import TiedGroups


@dataclass(frozen=True, eq=False)
class Cuts(Record):
    """All that it takes to judge a residual, in the units of `y`. The tensors are `(outputs, ...)`."""

    weight: Tensor  # of the line that the verdicts go by
    bias: Tensor
    width: Tensor
    floor: Tensor
    tied_values: Tensor
    tied_reach: Tensor  # negative for a fill value
    local_scale: LocalScale | None = None
    groups: TiedGroups | None = None

    def judge(self, rows: Rows, y: Tensor) -> tuple[Tensor, Tensor]:
        """For new `(outputs, rows)` targets: the mask, and the residuals over their local scale."""
        model, residuals = self.local_scale, y - rows.linear(self.weight, self.bias).T
        scaled = (
            residuals
            if model is None
            else residuals / model.of(rows.linear(model.weight.flatten(0, 1), model.bias.flatten()).T)
        )
        tied = y[:, None].isclose(self.tied_values[..., None].to(y), rtol=1e-7, atol=0)
        reach = (tied * self.tied_reach[..., None]).sum(1)
        judged = scaled.masked_fill(residuals.abs() <= reach.maximum(self.floor), 0.0).masked_fill(reach < 0, torch.inf)
        mask = judged.abs() < self.width
        if self.groups is not None:
            grouped, right = self.groups.judge(rows, y)
            mask = right.where(grouped, mask)
        return mask, scaled


class Solution(NamedTuple):
    weight: Tensor
    bias: Tensor
    mask: Tensor
    fitted: Tensor
    scale: Tensor
    standard_errors: Tensor
    kept: Tensor
    penalty: Tensor  # that was tuned, on the weights of standardised columns
    cuts: Cuts
    local_scale: Tensor | None

    @classmethod
    def join(cls, parts: list["Solution"]) -> "Solution":
        if len(parts) == 1:
            return parts[0]
        tensors = [torch.cat(field) for field in list(zip(*parts, strict=True))[:-2]]
        cuts = [
            torch.cat(field) for field in zip(*(list(vars(part.cuts).values())[:-2] for part in parts), strict=True)
        ]
        firsts = accumulate((len(part.bias) for part in parts), initial=0)
        found = zip((part.cuts.groups for part in parts), firsts, strict=False)
        groups = TiedGroups.join([own.from_output(first) for own, first in found if own])
        example = next((part.cuts.local_scale for part in parts if part.cuts.local_scale), None)
        if example is None:
            return cls(*tensors, Cuts(*cuts, None, groups), None)  # type: ignore[arg-type, call-arg]
        models = [vars(part.cuts.local_scale or example.even(len(part.bias))).values() for part in parts]
        scales = [
            torch.ones_like(part.fitted).float() if part.local_scale is None else part.local_scale for part in parts
        ]
        model = LocalScale(*map(torch.cat, zip(*models, strict=True)))
        return cls(*tensors, Cuts(*cuts, model, groups), torch.cat(scales))  # type: ignore[arg-type, call-arg]
