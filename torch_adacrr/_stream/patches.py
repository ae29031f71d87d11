"""Dense labels, for a head that is applied to each patch of a picture or to each token of a sequence."""

import math

import torch
from torch import Tensor

from .._inputs.gaps import IGNORED_LABEL
from .._inputs.task import DOMINANT_SHARE
from .._rows.fingerprint import SPREADER, row_hashes

# A patch's label is read from this many of its pixels along each side.
PIXELS_PER_SIDE = 3
# The filter is offered about this many patches in an epoch, or this many for each class if that is more.
PATCHES, PATCHES_PER_CLASS = 8192, 100
# It gets at least the first number from each picture, and the second if the data set's size is unknown.
LEAST_PATCHES, USUAL_PATCHES = 2, 32


def patches_to_store(pictures: int, outputs: int) -> int:
    """Return how many of each picture's patches to store. `pictures` is zero if their number is unknown."""
    return max(max(PATCHES, PATCHES_PER_CLASS * outputs) // pictures, LEAST_PATCHES) if pictures else USUAL_PATCHES


def pick_patches(y: Tensor, labelled: Tensor, numbers: Tensor | None, patches: int, each: int) -> Tensor:
    """Return the places of `each` patches of every picture: the same in every epoch, and those with a label first."""
    places = torch.arange(len(y), device=y.device).view(-1, patches)
    if each >= patches:
        return places.flatten()
    first = row_hashes(y.reshape(len(places), -1)) if numbers is None else numbers
    # Steps by the golden ratio spread the patches over the picture.
    ranks = places[0].add(first[:, None], alpha=7919).mul_(SPREADER)
    ranks = ranks.where(labelled.any(1).view_as(ranks), -(2**63))
    return places.gather(1, ranks.topk(each, sorted=False).indices).flatten()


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
    for axis, size in enumerate(grid, 1):
        steps = torch.arange(1, 2 * size * PIXELS_PER_SIDE, 2, device=y.device)
        y = y.index_select(axis, steps * y.shape[axis] // (2 * size * PIXELS_PER_SIDE))
    for axis, size in enumerate(grid, 1):
        y = y.unflatten(axis, (size, PIXELS_PER_SIDE)).movedim(axis + 1, -1)
    votes = y.flatten(len(grid) + 2)
    centre = votes[..., votes.shape[-1] // 2]
    if votes.shape[-2] > 1:
        return centre
    # A class that holds most of the pixels is their median.
    commonest = votes.sort().values[..., votes.shape[-1] // 2]
    agreed = (votes == commonest[..., None]).sum(-1) >= DOMINANT_SHARE * votes.shape[-1]
    pooled = (commonest if y.is_floating_point() else commonest.long()).where(agreed, IGNORED_LABEL)
    is_class = ((votes == 0) | (votes == 1) | (votes == IGNORED_LABEL)).all() if y.is_floating_point() else None
    return pooled if is_class is None else pooled.where(is_class, centre)
