"""What a cellwise fit keeps in order to judge targets. The tensors are `(outputs, ...)`, in the units of `y`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.record import Record
from .._rows.rows import Rows


@dataclass(frozen=True, eq=False)
class ErrorTable(Record):
    """The probability that a target within the cut is wrong, by bins of a line's prediction and of the target."""

    weight: Tensor
    bias: Tensor
    row_edges: Tensor
    column_edges: Tensor
    wrong: Tensor

    @classmethod
    def empty(cls, theta: Tensor, rows: int, columns: int) -> "ErrorTable":
        """Return one by which no target is wrong."""
        zeros = theta.new_zeros(len(theta), rows, columns)
        return cls(0 * theta[:, :-1], 0 * theta[:, -1], zeros[:, 1:, 0].clone(), zeros[:, 0, 1:].clone(), zeros)

    def times(self, unit: Tensor) -> "ErrorTable":
        """Return the table for targets that are `unit` times as large."""
        edges = self.row_edges * unit, self.column_edges * unit
        return ErrorTable(self.weight * unit, self.bias * unit[:, 0], *edges, self.wrong)

    def look_up(self, predicted: Tensor, y: Tensor) -> Tensor:
        rows = torch.searchsorted(self.row_edges, predicted.to(self.row_edges).contiguous())
        columns = torch.searchsorted(self.column_edges, y.to(self.column_edges).contiguous())
        return self.wrong.flatten(1).gather(1, columns.add_(rows, alpha=self.wrong.shape[2]))


@dataclass(frozen=True, eq=False)
class TargetModel(Record):
    """A target is wrong if it lies beyond the cut round a line, or else with the probability that `errors` gives."""

    weight: Tensor
    bias: Tensor
    width: Tensor
    certainty: Tensor  # the log odds that a target on the line is no outlier
    tied_values: Tensor
    tied_reach: Tensor  # the residual that each common value may have. It is negative for a fill value
    errors: ErrorTable

    def judge(self, rows: Rows, y: Tensor) -> Tensor:
        """Return the log odds that each of the new `(outputs, rows)` targets is wrong."""
        lines = torch.cat([self.weight, self.errors.weight]), torch.cat([self.bias, self.errors.bias])
        fitted, predicted = rows.linear(*lines).T.chunk(2)
        tied = y[:, None].isclose(self.tied_values[..., None].to(y), rtol=1e-7, atol=0)
        reach, sizes = (tied * self.tied_reach[..., None]).sum(1), (y - fitted).abs()
        within = (sizes < reach.maximum(self.width)) & (reach >= 0)
        return log_odds(sizes / reach.maximum(self.width), within, self.certainty, self.errors.look_up(predicted, y))


def log_odds(sizes: Tensor, within: Tensor, certainty: Tensor, wrong: Tensor | None) -> Tensor:
    """Return the log odds that targets are wrong, from their residuals in cuts and an `ErrorTable`'s probabilities.

    Between Gaussian noise and evenly spread outliers, the log odds are a parabola that crosses zero at the cut. A few
    rows are `within` the cut or not whatever their residual, as fill values are, and get the odds of that side.
    """
    odds = sizes.square().sub_(1).mul_(certainty).nan_to_num_(math.inf, math.inf)
    odds = odds.where((odds < 0) == within, certainty.where(~within, -certainty))
    return odds if wrong is None else torch.logaddexp(odds - (-wrong).log1p(), wrong.logit())
