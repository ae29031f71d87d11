"""The Gram matrix of the kept rows, kept up to date as rows change sides."""

import torch
from torch import Tensor

from .design import Design

# Taking out rows that held all but this share of a column's sum of squares leaves too few digits: start again.
LEAST_REMAINDER = 0.05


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
            signs = mask.to(torch.int8) - self.mask.to(torch.int8)
            if signs.count_nonzero() > kept or not self._move(signs):
                self._rebuild(mask)
        self.mask = mask
        return self.design.group.sum(self.local)

    def forget(self) -> None:
        self.mask = None

    def _rebuild(self, mask: Tensor) -> None:
        self.mask, self.local = mask, self.design.gram(mask)
        self.peak = self.local.diagonal(dim1=1, dim2=2)

    def _move(self, signs: Tensor) -> bool:
        self.local = self.design.gram(signs).add_(self.local)
        squares = self.local.diagonal(dim1=1, dim2=2)
        self.peak = torch.maximum(self.peak, squares)
        return bool((squares >= LEAST_REMAINDER * self.peak).all())
