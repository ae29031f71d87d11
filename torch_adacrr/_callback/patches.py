"""Lining dense labels up with a head that is applied to each patch of a picture, or to each token of a sequence."""

import math

import numpy as np
import torch
from torch import Tensor

from .._inputs.task import DOMINANT_SHARE, IGNORED_LABEL

# A patch's label is read from this many of its pixels along each side.
PIXELS_PER_SIDE = 3


def patch_labels(y: Tensor, grid: tuple[int, ...], outputs: int, channels_first: bool) -> Tensor | None:
    """Return the labels as `(pictures, *grid, channels)`, or `None` if they are not dense."""
    if channels_first and y.ndim - len(grid) in (1, 2):
        y = y[..., None] if y.ndim == len(grid) + 1 else y.movedim(1, -1)
        return _pooled(y, grid) if y.shape[-1] in (1, outputs) else None
    if y.shape[1:] in (grid, (*grid, 1), (*grid, outputs)):
        return y.reshape(len(y), *grid, -1)
    if channels_first or y.ndim != 3 or y.is_floating_point():
        return None
    # A sequence of patches stands for a grid of the labels' own proportions.
    height = grid[0] if len(grid) == 2 else max(round(math.sqrt(grid[0] * y.shape[1] / y.shape[2])), 1)
    return None if math.prod(grid) % height else _pooled(y[..., None], (height, math.prod(grid) // height))


def _pooled(y: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Give each patch the class of most of its pixels. One that straddles an edge gets no label, and is not judged.

    Any other kind of label is taken from the patch's centre.
    """
    if y.shape[1:-1] == grid:
        return y
    pixels = y.numpy() if y.dtype != torch.bfloat16 else y.float().numpy()
    for axis, size in enumerate(grid, 1):
        places = (np.arange(size * PIXELS_PER_SIDE) + 0.5) * pixels.shape[axis] / (size * PIXELS_PER_SIDE)
        pixels = pixels.take(places.astype(int), axis)
    offsets = np.ndindex(*[PIXELS_PER_SIDE] * len(grid))
    votes = np.stack([pixels[:, *(slice(start, None, PIXELS_PER_SIDE) for start in own)] for own in offsets])
    if y.shape[-1] > 1 or (y.is_floating_point() and not np.isin(votes, (0, 1, IGNORED_LABEL)).all()):
        return torch.from_numpy(votes[len(votes) // 2])
    # A class that holds most of the pixels is their median.
    commonest = np.partition(votes, len(votes) // 2, 0)[len(votes) // 2]
    return torch.from_numpy(np.where((votes == commonest).mean(0) >= DOMINANT_SHARE, commonest, IGNORED_LABEL))
