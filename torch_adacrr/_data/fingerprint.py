"""Recognising a row by its bits."""

import functools

import torch
from torch import Tensor

from .._torch import CPU, seeded

PIECE_NUMBERS = 2**20


def row_hashes(X: Tensor) -> Tensor:
    """One int64 per row of a 2-D tensor, equal for identical rows. Integer sums do not depend on their order."""
    bits = {1: torch.int8, 2: torch.int16}.get(X.itemsize, torch.int32)
    width = X.shape[1] * X.itemsize // bits.itemsize
    keys = _keys(width).to(X.device)
    step = max(1, PIECE_NUMBERS // max(width, 1))
    if len(X) > step:
        return torch.cat([row_hashes(piece) for piece in X.split(step)])
    return X.flatten().contiguous().view(bits).view(len(X), width).long().mul_(keys).sum(1)


@functools.lru_cache(maxsize=8)
def _keys(width: int) -> Tensor:
    return torch.randint(-(2**62), 2**62, (width,), generator=seeded(0), device=CPU) * 2 + 1
