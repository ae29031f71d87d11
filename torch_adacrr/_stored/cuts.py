"""How results before format 6 judge real targets: by a hard cut, with no probabilities. No fit makes any of it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core.record import Record
from .._inputs.arrays import Array
from .._results import RegressionResult, Verdict
from .._results.verdict import as_columns
from .._rows.rows import Rows


@dataclass(frozen=True, eq=False)
class LocalScale(Record):
    """A noise level for each row. Each term is `log(1 + |z|)` of a projection. All are `(outputs, terms, ...)`."""

    weight: Tensor
    bias: Tensor
    folded: Tensor  # whether the term has no sign
    low: Tensor
    high: Tensor
    slopes: Tensor
    centres: Tensor

    def of(self, rows: Rows) -> Tensor:
        z = rows.linear(self.weight.flatten(0, 1), self.bias.flatten()).T.unflatten(0, self.bias.shape).float()
        terms = z.abs().log1p_()
        terms = terms.where(self.folded, terms.copysign(z)).clamp_(self.low, self.high)
        return terms.sub_(self.centres).mul_(self.slopes).sum(1).exp_()


@dataclass(frozen=True, eq=False)
class TiedGroups(Record):
    """Categories whose rows share one target. Each has a line that is about one on its rows and zero on the rest."""

    outputs: Tensor
    values: Tensor
    weight: Tensor
    bias: Tensor

    def judge(self, rows: Rows, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return which of the `(outputs, rows)` targets are in a group, and which of those hold its value."""
        members = rows.linear(self.weight, self.bias).T > 0.5
        right = members & y[self.outputs].isclose(self.values[:, None].to(y), rtol=1e-7, atol=0)
        none = torch.zeros_like(y)
        return none.index_add(0, self.outputs, members.to(y)) > 0, none.index_add(0, self.outputs, right.to(y)) > 0


@dataclass(frozen=True, eq=False)
class Cuts(Record):
    """The tensors are `(outputs, ...)`, in the units of `y`."""

    weight: Tensor
    bias: Tensor
    width: Tensor
    floor: Tensor
    tied_values: Tensor
    tied_reach: Tensor  # negative for a fill value
    local_scale: LocalScale | None = None
    groups: TiedGroups | None = None

    @classmethod
    def of_format_1(cls, weight: Tensor, bias: Tensor, fitted: Tensor, kept_residuals: Tensor) -> "Cuts":
        """It saved no cut. New rows were not fitted, so may stray a little past the widest kept residual."""
        widest = kept_residuals.abs().amax(0).double()[:, None]
        floor = 32 * torch.finfo(fitted.dtype).eps * fitted.abs().amax(0).double()[:, None]
        return cls(weight, bias, 1.25 * widest + floor, floor, widest * torch.nan, torch.zeros_like(widest))

    def judge(self, rows: Rows, y: Tensor) -> tuple[Tensor, Tensor]:
        """For new `(outputs, rows)` targets: the mask, and the residuals over their local scale."""
        residuals = y - rows.linear(self.weight, self.bias).T
        scaled = residuals if self.local_scale is None else residuals / self.local_scale.of(rows)
        tied = y[:, None].isclose(self.tied_values[..., None].to(y), rtol=1e-7, atol=0)
        reach = (tied * self.tied_reach[..., None]).sum(1)
        judged = scaled.masked_fill(residuals.abs() <= reach.maximum(self.floor), 0.0).masked_fill(reach < 0, torch.inf)
        mask = judged.abs() < self.width
        if self.groups is not None:
            grouped, right = self.groups.judge(rows, y)
            mask = right.where(grouped, mask)
        return mask, scaled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CutResult(RegressionResult):
    """Its `confidence` is 1 or 0, and its suspicion is the log of the residual in noise levels."""

    _cuts: Cuts

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "CutResult":
        if "_odds" not in fields:
            residuals = (fields["targets"] - fields["fitted"]).to(fields["fitted"].dtype)
            scaled = as_columns(residuals / fields.pop("_local_scale", 1.0))
            fields["_odds"] = suspicion(scaled, fields["scale"]).view_as(residuals)
            if "_cuts" not in fields:
                parts = fields["fitted"], residuals.where(fields["mask"], 0.0)
                fields["_cuts"] = Cuts.of_format_1(fields["weight"], fields["bias"], *map(as_columns, parts))
        blanks: dict[str, Any] = dict.fromkeys(cls.TARGET_FIELDS)
        return cls(**blanks | fields)

    def _judge_rows(self, rows: Rows, y: Tensor) -> tuple[Tensor, Tensor]:
        mask, scaled = self._cuts.judge(rows, y.double().T)
        return mask.T, suspicion(scaled.T, self.scale)

    def _verdict_of(self, mask: Tensor, labelled: Tensor, odds: Tensor, residuals: Tensor | None = None) -> Verdict:
        confidence = mask.to(self.weight.dtype).where(labelled, torch.nan)
        return replace(super()._verdict_of(mask, labelled, odds, residuals), confidence=confidence)

    def _table(self) -> dict[str, Array]:
        return super()._table() | {"score": self._odds.exp().masked_fill(self.targets.isnan(), torch.nan)}


def suspicion(residuals: Tensor, scale: Tensor) -> Tensor:
    """Return the log of `(rows, outputs)` residuals in noise levels. A missing target ranks worst."""
    return (residuals.abs().log() - scale.clamp(min=torch.finfo(scale.dtype).tiny).log()).nan_to_num(torch.inf)
