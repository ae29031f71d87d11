"""The Gram matrix of the kept rows, kept up to date as rows change sides."""

import itertools

import torch
from torch import Tensor

from .._torch import CPU
from .design import Design

# Taking out rows that held all but this share of a column's sum of squares leaves too few digits: start again.
LEAST_REMAINDER = 0.05
# A Gram is symmetric, so it is built from panels of about this many columns, upper triangle only.
PANEL_COLUMNS = 96
# One output is spread over the threads as several lanes, each of which holds a `p × p` matrix of its own.
MOST_LANES = 4


class KeptGram:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.mask: Tensor | None = None

    def over(self, mask: Tensor) -> Tensor:
        """The group's Gram over `mask`, by the route that reads fewest rows."""
        kept = int(mask.count_nonzero())
        if self.mask is None and 2 * kept - mask.numel() > mask.shape[1]:
            self._rebuild(torch.ones_like(mask[:1]))  # one Gram of every row, shared by all outputs
        if self.mask is None:
            self._rebuild(mask)
        else:
            changed = mask ^ self.mask
            if changed.count_nonzero() > kept or not self._move(changed & mask, changed & self.mask):
                self._rebuild(mask)
        self.mask = mask
        upper = self.design.group.sum(self.local)
        return torch.where(torch.ones_like(upper[0], dtype=torch.bool).triu_(), upper, upper.mT)

    def forget(self) -> None:
        self.mask = None

    def _rebuild(self, mask: Tensor) -> None:
        self.mask, self.local = mask, upper_gram(self.design, mask)
        self.peak = self.local.diagonal(dim1=1, dim2=2).clone()

    def _move(self, joining: Tensor, leaving: Tensor) -> bool:
        self.local = self.local.expand(len(joining), -1, -1).contiguous()
        for rows, sign in ((joining, 1), (leaving, -1)):
            if rows.any():
                self.local.add_(upper_gram(self.design, rows), alpha=sign)
        squares = self.local.diagonal(dim1=1, dim2=2)
        self.peak = torch.maximum(self.peak, squares)
        return bool((squares >= LEAST_REMAINDER * self.peak).all())


def upper_gram(design: Design, mask: Tensor) -> Tensor:
    """The upper triangle of this process's Gram per output, reading only the rows in `mask`."""
    p = design.features
    lanes = min(torch.get_num_threads(), MOST_LANES) if len(mask) == 1 and design.device == CPU else 1
    gram = torch.zeros(len(mask) * lanes, p + 1, p + 1, dtype=torch.float64, device=design.device)
    panels = min(4, max(1, round(p / PANEL_COLUMNS)))
    edges = [p * number // panels for number in range(panels + 1)]
    step = max(design.rows.chunk_rows() // len(gram), min(2 * p, 1024), 1)
    for place, block in design.rows.blocks():
        index, used = (
            part.unflatten(1, (part.shape[1] // lanes, lanes)).mT.flatten(0, 1)
            for part in padded_nonzero(mask[:, place], lanes)
        )
        weights = used.to(design.dtype) if design.weights is None else used * design.weights[place][index]
        gram[:, p, p] += weights.sum(1, dtype=torch.float64)
        root = weights.sqrt().to(design.dtype)
        plain_columns = int((root == 1).all(0).sum()) if design.weights is None else 0
        every_row = len(mask) == 1 and plain_columns * lanes == len(block)  # then nothing need be gathered
        buffer = block.new_empty(len(gram) * min(step, index.shape[1]), block.shape[1])
        for start in range(0, index.shape[1], step):
            part, roots = index[:, start : start + step], root[:, start : start + step]
            plain = start + part.shape[1] <= plain_columns
            if plain and every_row:
                rows = block[start * lanes : start * lanes + part.numel()]
            else:
                rows = torch.index_select(block, 0, part.flatten().to(block.device), out=buffer[: part.numel()])
            X = design.transform(rows).unflatten(0, part.shape)
            if not plain:
                X *= roots[..., None]
            for first, last in itertools.pairwise(edges):
                gram[:, first:last, first:p] += X[..., first:last].mT @ X[..., first:]
            gram[:, :p, p] += (roots[:, None] @ X)[:, 0]
    return gram.sum(0, keepdim=True) if lanes > 1 else gram


def padded_nonzero(mask: Tensor, multiple: int = 1) -> tuple[Tensor, Tensor]:
    """Each output's rows in `mask`, padded to one length that `multiple` divides, and which of them are real."""
    outputs, rows = mask.nonzero(as_tuple=True)
    starts = torch.searchsorted(outputs.contiguous(), torch.arange(len(mask) + 1, device=mask.device))
    counts = starts.diff()[:, None]
    slots = torch.arange(-(-int(counts.max()) // multiple) * multiple, device=mask.device)
    return rows[(starts[:-1, None] + slots).clamp_(max=len(rows) - 1)], slots < counts
