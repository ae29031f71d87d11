"""The Gram matrix of the kept rows, kept up to date as rows change sides."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._torch import CPU
from .design import Design

# Taking out rows that held all but this share of a column's sum of squares leaves too few digits: start again.
LEAST_REMAINDER = 0.05
# A Gram is symmetric, so it is built from panels of about this many columns, upper triangle only.
PANEL_COLUMNS = 64
# One output is spread over the threads as several lanes, each of which holds a `p × p` matrix of its own.
MOST_LANES = 4
# Products are summed in the working dtype over at most this many rows, and in float64 from there on.
NARROW_SUM_ROWS = 16_384


class KeptGram:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.mask: Tensor | None = None

    def over(self, mask: Tensor) -> Tensor:
        """The upper triangle of the group's Gram over `mask`, by the route that reads fewest rows."""
        kept = int(mask.count_nonzero())
        if self.mask is None and 2 * kept - mask.numel() > mask.shape[1]:
            self._rebuild(torch.ones_like(mask[:1]))  # one Gram of every row, shared by all outputs
        if self.mask is None:
            self._rebuild(mask)
        else:
            changed = mask ^ self.mask
            if changed.count_nonzero() > kept or not self._move(changed, mask):
                self._rebuild(mask)
        self.mask = mask
        return self.design.group.sum(self.local)

    def forget(self) -> None:
        self.mask = None

    def _rebuild(self, mask: Tensor) -> None:
        side = self.design.features + 1
        self.mask, self.local = mask, torch.zeros(len(mask), side, side, dtype=torch.float64, device=mask.device)
        _add_rows(self.local, self.design, mask)
        self.peak = self.local.diagonal(dim1=1, dim2=2).clone()

    def _move(self, changed: Tensor, mask: Tensor) -> bool:
        self.local = self.local.expand(len(mask), -1, -1).contiguous()
        if changed.any():
            _add_rows(self.local, self.design, changed, sign=-1, opposite=mask)
        squares = self.local.diagonal(dim1=1, dim2=2)
        self.peak = torch.maximum(self.peak, squares)
        return bool((squares >= LEAST_REMAINDER * self.peak).all())


def _add_rows(gram: Tensor, design: Design, mask: Tensor, sign: int = 1, opposite: Tensor | None = None) -> None:
    """Add `sign` times each output's rows in `mask` to its Gram. Those in `opposite` take the other sign."""
    p = design.features
    panels = min(4, max(1, round(p / PANEL_COLUMNS)))
    spans = list(itertools.pairwise(p * number // panels for number in range(panels + 1)))
    places = [*(gram[:, first:last, first:p] for first, last in spans), gram[:, None, :p, p], gram[:, p:, p:]]
    sums: list[Tensor] = []

    def flush() -> None:
        for place, total in zip(places, sums, strict=False):
            place.add_(total.sum(0, keepdim=True) if len(total) > len(gram) else total, alpha=sign)
        sums.clear()

    summed = 0
    for X, weighted, weights in _weighted_rows(design, mask, opposite):
        factors = [(weighted[..., first:last].mT, X[..., first:]) for first, last in spans]
        factors += [(weights, X), (weights, torch.ones_like(weights).mT)]
        for total, (left, right) in zip(sums, factors, strict=False):
            total.baddbmm_(left, right)
        sums = sums or [torch.bmm(left, right) for left, right in factors]
        summed += X.shape[1]
        if summed >= NARROW_SUM_ROWS:
            flush()
            summed = 0
    flush()


def _weighted_rows(design: Design, mask: Tensor, negative: Tensor | None) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The rows in `mask` as `(outputs or lanes, rows, features)`, the same times their weights, and those weights."""
    lanes = min(torch.get_num_threads(), MOST_LANES) if len(mask) == 1 and design.device == CPU else 1
    batch = len(mask) * lanes
    step = max(design.rows.chunk_rows() // batch, min(2 * design.features, 1024), 1)
    for place, block in design.rows.blocks():
        index, used = padded_nonzero(mask[:, place], lanes)
        weights = (used if design.weights is None else used * design.weights[place][index]).to(design.dtype)
        if negative is not None:
            weights = torch.where(negative[:, place].gather(1, index), -weights, weights)
        length = index.shape[1] // lanes
        index, weights = (part.unflatten(1, (length, lanes)).mT.flatten(0, 1) for part in (index, weights))
        plain_columns = int((weights == 1).all(0).cumprod(0).sum())
        every_row = len(mask) == 1 and plain_columns * lanes == len(block)  # then nothing need be gathered
        buffer = block.new_empty(batch * min(step, index.shape[1]), block.shape[1])
        for start in range(0, index.shape[1], step):
            part, factors = index[:, start : start + step], weights[:, start : start + step].contiguous()
            plain = start + part.shape[1] <= plain_columns
            if every_row:
                rows = block[start * lanes : start * lanes + part.numel()]
            else:
                rows = torch.index_select(block, 0, part.flatten().to(block.device), out=buffer[: part.numel()])
            X = design.transform(rows).unflatten(0, part.shape)
            yield X, X if plain else X * factors[..., None], factors[:, None]


def padded_nonzero(mask: Tensor, multiple: int = 1) -> tuple[Tensor, Tensor]:
    """Each output's rows in `mask`, padded to one length that `multiple` divides, and which of them are real."""
    outputs, rows = mask.nonzero(as_tuple=True)
    starts = torch.searchsorted(outputs.contiguous(), torch.arange(len(mask) + 1, device=mask.device))
    counts = starts.diff()[:, None]
    slots = torch.arange(-(-int(counts.max()) // multiple) * multiple, device=mask.device)
    return rows[(starts[:-1, None] + slots).clamp_(max=len(rows) - 1)], slots < counts
