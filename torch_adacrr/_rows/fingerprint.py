"""Recognising a row by its bits."""

import functools

import torch
from torch import Tensor

from .._core.numerics import CPU, seeded

# 2^64 over the golden ratio: multiplying by it spreads consecutive numbers evenly over the int64s.
SPREADER = -0x61C8864680B583EB


def row_hashes(X: Tensor) -> Tensor:
    """One int64 per row of a 2-D tensor, equal for identical rows. Integer sums do not depend on their order."""
    bits = {1: torch.int8, 2: torch.int16}.get(X.itemsize, torch.int32)
    width = X.shape[1] * X.itemsize // bits.itemsize
    keys = _keys(width).to(X.device)
    step = max(1, 2**20 // max(width, 1))
    pieces = (piece.flatten().contiguous().view(bits).view(len(piece), width) for piece in X.split(step))
    return torch.cat([(piece * keys).sum(1) for piece in pieces])


def uniform_hash(keys: Tensor, seed: int = 0) -> Tensor:
    """A float64 in [0, 1) for each int64 key, as good as random."""
    for salt in (int(seed) % 2**62, 1, 2):
        keys = (keys ^ (keys >> 32)).add_(salt).mul_(SPREADER)
    return ((keys >> 11) & (2**53 - 1)).double() / 2**53


@functools.lru_cache(maxsize=8)
def _keys(width: int) -> Tensor:
    return torch.randint(-(2**62), 2**62, (width,), generator=seeded(0), device=CPU) * 2 + 1
