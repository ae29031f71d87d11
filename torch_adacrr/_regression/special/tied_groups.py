"""Groups of rows that share one target, and that two-valued columns single out, such as a shop that sold nothing.

No line with slopes fits such rows, so the search drops them as it does a fill value. But a fill value strikes rows at
random, and here the columns tell which rows hold the value. Least squares on those columns shows it, however the
categories are coded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.record import Record
from ..._rows.rows import Rows
from ..linear.design import Design
from .ties import COMMON_ROWS


@dataclass(frozen=True, eq=False)
class TiedGroups(Record):
    """A line for each group, in the units of `X`, which is about one on the group's rows and zero on the rest."""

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

    def from_output(self, first: int) -> "TiedGroups":
        return replace(self, outputs=self.outputs + first)

    @classmethod
    def join(cls, parts: list["TiedGroups"]) -> "TiedGroups | None":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True))) if parts else None


def find_tied_groups(design: Design, y: Tensor, mask: Tensor, deviations: float) -> TiedGroups | None:
    """Look among the values that `mask` drops many times. A group must be beyond chance by this many `deviations`."""
    assert design.indicators is not None
    parts, inverse = [], None
    for output, (own, kept) in enumerate(zip(y, mask, strict=True)):
        values, counts = design.group.concat(own[~kept & own.isfinite()]).unique(return_counts=True)
        # Each group takes a column or the bias. The others allow for fill values.
        counts, commonest = counts.topk(min(len(counts), len(design.indicators) + 4))
        values = values[commonest[counts >= COMMON_ROWS]]
        if not len(values):
            continue
        inverse = _inverse_gram(design) if inverse is None else inverse
        held = _explained(design, inverse, own, kept, values, deviations)
        found = design.group.sum(held.sum(0)) >= COMMON_ROWS
        if found.any():
            lines = _sums(design, held[:, found]) @ inverse
            theta = lines.new_zeros(len(lines), design.features + 1)
            theta[:, design.indicators], theta[:, -1] = lines[:, :-1], lines[:, -1]
            outputs = design.indicators.new_full((len(lines),), output)
            parts.append(TiedGroups(outputs, values[found], *design.to_raw(theta)))
    return TiedGroups.join(parts)


def _explained(design: Design, inverse: Tensor, y: Tensor, kept: Tensor, values: Tensor, deviations: float) -> Tensor:
    """Return, as `(rows, values)`, the rows that hold a value which most rows like them hold."""
    holds, usable = y[:, None] == values, y.isfinite()[:, None]
    rates = design.group.sum(holds.sum(0)).double() / design.group.sum(usable.sum())
    lines = [_sums(design, part) @ inverse for part in (usable, holds, kept[:, None] & ~holds)]
    explained = torch.empty_like(holds)
    for place, Z in _columns(design):
        present, holding, on_line = (Z @ line.T for line in lines)
        alike = 1 / torch.linalg.vecdot(Z @ inverse, Z)[:, None]  # the size of the row's category
        share = (holding / present).clamp(0, 1)
        surprise = alike * present * (share.xlogy(share / rates) + (1 - share).xlogy((1 - share) / (1 - rates)))
        # Where the category's other rows follow the line, the value only stands in for their like.
        filled = (2 * on_line > present - holding) & (alike * on_line >= COMMON_ROWS)
        explained[place] = (share > rates.clamp(min=0.5)) & (2 * surprise > deviations**2) & ~filled
    return explained & holds


def _inverse_gram(design: Design) -> Tensor:
    gram = design.group.sum(sum((Z.T @ Z for _, Z in _columns(design)), _zeros(design)))
    size = gram.diagonal().rsqrt().nan_to_num(posinf=0.0)
    scale = size[:, None] * size
    return torch.linalg.pinv(gram * scale, rtol=1e-10, hermitian=True) * scale


def _sums(design: Design, marks: Tensor) -> Tensor:
    parts = (marks[place].double().T @ Z for place, Z in _columns(design))
    return design.group.sum(sum(parts, _zeros(design, marks.shape[1])))


def _zeros(design: Design, rows: int | None = None) -> Tensor:
    assert design.indicators is not None
    columns = len(design.indicators) + 1
    return design.zero.new_zeros(rows or columns, columns)


def _columns(design: Design) -> Iterator[tuple[slice, Tensor]]:
    for place, X in design.chunks():
        yield place, torch.nn.functional.pad(X[:, design.indicators].double(), (0, 1), value=design.intercept)
