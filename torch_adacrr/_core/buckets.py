"""The bucket search of AdaHT, in two halves so that counts can be summed across processes in between."""

import math

import torch
from torch import Tensor

from .cut import count_buckets

GAMMA = 4.0
JITTER = 1 / 18


def bucket_counts(position: Tensor, rows: int, gamma: float) -> Tensor:
    """Count `|r| / interval` into only as many buckets as can come before the first sparse one: rows^(1/γ)."""
    return count_buckets(position, math.ceil(rows ** (1 / gamma)) + 1)


def first_sparse_bucket(counts: Tensor, rows: int, gamma: float) -> Tensor:
    """The number j, from 1, of the first bucket with fewer than γ n / (j log n) rows."""
    number = torch.arange(1, counts.shape[-1] + 1, device=counts.device)
    dense = counts * number >= math.ceil(gamma * rows / math.log(max(rows, 2)))
    return ((~dense).cumsum(-1) == 0).sum(-1, keepdim=True) + 1


def single_bucket_gamma(rows: int) -> float:
    """A γ for which even a full first bucket is sparse, so that AdaHT cuts at half its interval."""
    return math.log(max(rows, 2)) + 1
