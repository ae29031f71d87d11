"""Recognising a row by its bits."""

import functools

import torch
from torch import Tensor

from .._core.numerics import CPU, as_bits, seeded

# 2^64 over the golden ratio: multiplying by it spreads consecutive numbers evenly over the int64s.
SPREADER = -0x61C8864680B583EB


def row_hashes(X: Tensor) -> Tensor:
    """One int64 per row of a 2-D tensor, equal for identical rows. Integer sums do not depend on their order."""
    bits = {1: torch.int8, 2: torch.int16}.get(X.itemsize, torch.int32)
    width = X.shape[1] * X.itemsize // bits.itemsize
    keys, step = _keys(width, X.device), max(1, 2**20 // max(width, 1))
    hashes = [(as_bits(piece, bits).view(len(piece), width) * keys).sum(1) for piece in X.split(step)]
    return hashes[0] if len(hashes) == 1 else torch.cat(hashes)


def uniform_hash(keys: Tensor, seed: int = 0) -> Tensor:
    """A float64 in [0, 1) for each int64 key, as good as random."""
    for salt in (int(seed) % 2**62, 1, 2):
        keys = (keys ^ (keys >> 32)).add_(salt).mul_(SPREADER)
    return ((keys >> 11) & (2**53 - 1)).double() / 2**53


@functools.lru_cache(maxsize=16)
def _keys(width: int, device: torch.device) -> Tensor:
    return (torch.randint(-(2**62), 2**62, (width,), generator=seeded(0), device=CPU) * 2 + 1).to(device)
