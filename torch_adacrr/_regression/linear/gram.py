"""The Gram matrix of the kept rows, kept up to date as rows change sides."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.numerics import CPU
from ..._rows.rows import chunk_rows
from .design import Design

# Taking out rows that held all but this share of a column's sum of squares leaves too few digits: start again.
LEAST_REMAINDER = 0.05
# Products are summed in the working dtype over at most this many rows, and in float64 from there on.
NARROW_SUM_ROWS = 16_384


class KeptGram:
    """Of the design's rotated columns, if it has a rotation, and the column of ones."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.mask: Tensor | None = None

    def over(self, mask: Tensor) -> Tensor:
        """The upper triangle of the group's Gram over `mask`, by the route that reads fewest rows."""
        design = self.design
        if mask.numel() <= chunk_rows(4 * design.features, design.device):  # so small that gathering would cost more
            local = self._zeros(mask)
            for place, X in design.chunks():
                X = pad(rotated(design, X), (0, 1), value=1.0)
                local += (X.T * design.row_weights(mask[:, place], place).to(X)[:, None]) @ X
            return design.group.sum(local)

        if self.mask is None and len(mask) > 1 and (design.weights is None or design.weights.ndim == 1):
            self._rebuild(torch.ones_like(mask[:1]))  # one Gram of every row, shared by all outputs
        if self.mask is None or not self._move(mask):
            self._rebuild(mask)
        self.mask = mask
        return design.group.sum(self.local)

    def _zeros(self, mask: Tensor) -> Tensor:
        side = 1 + (self.design.features if self.design.rotation is None else self.design.rotation.axes.shape[1])
        return torch.zeros(len(mask), side, side, dtype=torch.float64, device=mask.device)

    def _rebuild(self, mask: Tensor) -> None:
        self.mask, self.local = mask, self._zeros(mask)
        _add_rows(self.local, self.design, mask)
        self.peak = self.local.diagonal(dim1=1, dim2=2).clone()

    def _move(self, mask: Tensor) -> bool:
        assert self.mask is not None
        changed = mask ^ self.mask
        moving, kept = torch.stack([changed.count_nonzero(), mask.count_nonzero()]).tolist()
        if moving > kept:
            return False
        self.local = self.local.expand(len(mask), -1, -1).contiguous()
        if not moving:
            return True
        _add_rows(self.local, self.design, changed, leaving=self.mask)
        squares = self.local.diagonal(dim1=1, dim2=2)
        self.peak = torch.maximum(self.peak, squares)
        return bool((squares >= LEAST_REMAINDER * self.peak).all())


def rotated(design: Design, X: Tensor) -> Tensor:
    return X if design.rotation is None else X @ design.rotation.basis.to(X)


def _add_rows(gram: Tensor, design: Design, mask: Tensor, leaving: Tensor | None = None) -> None:
    """Add each output's rows in `mask` to its Gram, but take out those that are also in `leaving`."""
    p, signs = gram.shape[-1] - 1, design.row_weights(mask)
    signs = signs if leaving is None else torch.where(leaving, -signs, signs)
    # A Gram is symmetric, so on a CPU it is built from a few panels of columns, upper triangle only.
    panels = min(8, max(1, round(p / 48))) if design.device == CPU else 1
    spans = list(itertools.pairwise(p * number // panels for number in range(panels + 1)))
    places = [*(gram[:, first:last, first:p] for first, last in spans), gram[:, None, :p, p]]
    sums: list[Tensor] = []

    def flush() -> None:
        for place, total in zip(places, sums, strict=False):
            place.add_(total.sum(0, keepdim=True) if len(total) > len(gram) else total)
        sums.clear()

    summed = 0
    for X, weighted, weights in _weighted_rows(design, signs, plain=design.weights is None and leaving is None):
        factors = [*((weighted[..., first:last].mT, X[..., first:]) for first, last in spans), (weights, X)]
        for total, (left, right) in zip(sums, factors, strict=False):
            total.baddbmm_(left, right)
        sums = sums or [torch.bmm(left, right) for left, right in factors]
        summed += X.shape[1]
        if summed >= NARROW_SUM_ROWS:
            flush()
            summed = 0
    flush()
    gram[:, p, p].add_(signs.sum(1))


def _weighted_rows(design: Design, row_weights: Tensor, plain: bool) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The rows that have a weight, as `(outputs or lanes, rows, features)`; the same times it; and that weight.

    Weights are `plain` if all are 0 or 1. One output is spread over the threads as several lanes, each of which holds a
    `p × p` matrix of its own.
    """
    lanes = min(torch.get_num_threads(), 4) if len(row_weights) == 1 and design.device == CPU else 1
    batch = len(row_weights) * lanes
    step = lanes * max(chunk_rows(design.features, design.device) // batch, min(2 * design.features, 1024), 1)
    for place, block in design.rows.blocks():
        index, weights, fewest = _nonzero(row_weights[:, place].to(design.dtype), lanes)
        plain_rows = fewest if plain else 0
        every_row = len(row_weights) == 1 and plain_rows == len(block) == index.shape[1]  # nothing need be gathered
        buffer = block.new_empty(len(index) * min(step, index.shape[1]), block.shape[1])
        for start in range(0, index.shape[1], step):
            part = index[:, start : start + step]
            if every_row:
                rows = block[start : start + step]
            else:
                rows = torch.index_select(block, 0, part.flatten(), out=buffer[: part.numel()])
            X = rotated(design, design.transform(rows)).unflatten(0, (batch, -1))
            factors = weights[:, start : start + step].reshape(batch, -1, 1)
            yield X, X if start + part.shape[1] <= plain_rows else X * factors, factors.mT


def _nonzero(weights: Tensor, multiple: int) -> tuple[Tensor, Tensor, int]:
    """Return each output's rows that have a weight, those weights, and the fewest that any output has.

    All are padded with weights of zero to one length. For a single output, `multiple` divides it.
    """
    outputs, rows = weights.nonzero(as_tuple=True)
    if len(weights) == 1:
        index, values = rows[None], weights[:, rows]
        if missing := -len(rows) % multiple:
            index, values = pad(index, (0, missing)), pad(values, (0, missing))
        return index, values, len(rows)
    starts = torch.searchsorted(outputs.contiguous(), torch.arange(len(weights) + 1, device=weights.device))
    counts = starts.diff()[:, None]
    fewest, most = torch.stack(counts.aminmax()).tolist()
    slots = torch.arange(most, device=weights.device)
    index = rows[(starts[:-1, None] + slots).clamp_(max=len(rows) - 1)]
    return index, weights.gather(1, index) * (slots < counts), fewest
