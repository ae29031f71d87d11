"""The arguments of the trainer's `step` and `mask`, as one row for each label."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .arrays import Array, as_array, is_pandas
from .batch_labels import output_numbers, row_numbers
from .dataset import check_row_order
from .sources import feature_source
from .votes import Votes


class FlatBatch(NamedTuple):
    X: Tensor  # (rows, features)
    y: Tensor  # (rows, columns)
    numbers: Tensor | None  # one for every `patches` rows
    as_given: Array  # `y`, before any text or gap became a number
    patches: int
    shapes: tuple[torch.Size, torch.Size]  # of `y`, and of `X` without its features


def read_batch(X: Any, y: Any, numbers: Any, classes: Array | None) -> FlatBatch:
    """`classes` are the labels of the head's outputs, where those are not their numbers."""
    if isinstance(y, Votes):
        raise ValueError("`y` must hold classes, tags or real targets in a batch, got votes. Use `fit`.")
    check_row_order(X.index if is_pandas(X) else None, y, "y")
    grid = torch.Size(X.shape[:-1]) if getattr(X, "ndim", 0) > 2 else None
    blocks = list(feature_source(X if grid is None else X.reshape(-1, X.shape[-1])).blocks())
    X, y = blocks[0] if len(blocks) == 1 else torch.cat(blocks), as_array(y, "y")
    grid, shape = grid or X.shape[:1], torch.Size(y.shape)
    if not X.numel() or not shape.numel() or shape[: len(grid)] != grid or len(shape) > len(grid) + 1:
        raise ValueError(
            f"`X` must be shaped (rows, features) or (batch, ..., features), with an entry of `y` for each row, got "
            f"shapes {(*grid, X.shape[1])} and {tuple(shape)}."
        )
    numbers = None if numbers is None else row_numbers(numbers, grid[0], "rows")
    y = y.reshape(len(X), -1)
    return FlatBatch(X, output_numbers(y, classes), numbers, y, len(X) // grid[0], (shape, grid))
