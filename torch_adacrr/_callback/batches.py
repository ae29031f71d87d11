"""Finding the labels and row numbers in a user's batch, and lining them up with the head's inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._inputs.batch_labels import as_numbers
from .guesses import are_views
from .patches import patch_labels

Selector = Callable[[Any], Any] | str | int

LABEL_KEYS = ("label", "labels", "target", "y")


class LinedUp(NamedTuple):
    """The rows to judge. Where the head's inputs stack several views of the batch, these are the first view's."""

    X: Tensor
    y: Tensor  # (rows, 1) or (rows, outputs)
    numbers: np.ndarray | None
    shared_numbers: bool = False  # whether rows share a number, as the tokens of a sequence do
    copies: np.ndarray | None = None  # with views: for each of the head's rows, its place among these
    grid: tuple[int, ...] = ()  # for dense labels. `X` is then (pictures, patches, features), with a number a picture


def line_up(
    features: Tensor, y: Tensor, numbers: Tensor | None, outputs: int, channels_first: bool, layout: str | None
) -> LinedUp | None:
    """Return the batch row by row, or `None` if the labels do not fit. `features` has its channels last.

    `layout` is how an earlier batch stacked its views, if one did: "in turn" or "interleaved".
    """
    grid = tuple(features.shape[1:-1])
    by_picture = y.ndim > 1 and len(y) == len(features) and (numbers is None or numbers.numel() == len(y))
    if by_picture and math.prod(grid) > 1 and (dense := patch_labels(y, grid, outputs, channels_first)) is not None:
        own = None if numbers is None else as_numbers(numbers, len(y), "indices")
        return LinedUp(features.detach().flatten(1, -2), dense.flatten(0, -2), own, grid=tuple(dense.shape[1:-1]))
    X = features.detach().reshape(-1, features.shape[-1])
    per_output = y.ndim > 1 and y.shape[-1] == outputs and (y.is_floating_point() or y.numel() != len(X))
    y = y.reshape(-1, outputs if per_output or y.numel() == len(X) * outputs else 1)
    count = len(y) if numbers is None else max(numbers.numel(), 1)
    if not len(y) or len(X) % len(y):
        return None
    own = None if numbers is None else as_numbers(numbers, count if len(y) % count == 0 else len(y), "indices")
    if len(y) == len(X) == count:
        return LinedUp(X, y, own)

    views, place = len(X) // count, np.arange(len(X))
    one_after_another = LinedUp(X[:count], y[:count], own, copies=place % count)
    if len(y) == len(X):
        repeated, constant = (
            (y.view(views, count, -1) == y[:count]).all(),
            (y.view(count, views, -1) == y[::views, None]).all(),
        )
        if repeated and len(features) != count and (layout or not constant):
            return one_after_another
        return LinedUp(X, y, None if own is None else own.repeat(views), shared_numbers=True)
    if len(y) != count:
        return None
    # The step repeats the labels itself, so only the features can show how it stacked the views.
    if layout == "in turn" or (layout is None and are_views(X[:count], X[count : 2 * count])):
        return one_after_another
    return LinedUp(X[::views], y, own, copies=place // views) if layout or are_views(X[::views], X[1::views]) else None


def select(batch: Any, selector: Selector | None, argument: str) -> tuple[Any, Tensor]:
    """Return what the `selector` finds in the batch, and the same as a tensor."""
    if selector is None:
        keys = [key for key in LABEL_KEYS if key in batch] if isinstance(batch, Mapping) else [1]
        if len(keys) != 1 or not isinstance(batch, Mapping | Sequence):
            raise _not_found(batch, argument, f"batch[1], or just one of the keys {LABEL_KEYS}")
        selector = keys[0]
    try:
        found = selector(batch) if callable(selector) else batch[selector]
        return found, (found if isinstance(found, Tensor) else torch.as_tensor(found, device=CPU)).detach()
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise _not_found(batch, argument, f"numbers at {selector!r}") from error


def _not_found(batch: Any, argument: str, expected: str) -> ValueError:
    shape = f" with keys {list(batch)}" if isinstance(batch, Mapping) else ""
    shape += f" of length {len(batch)}" if isinstance(batch, Sequence) else ""
    return ValueError(
        f"`{argument}` were not found: expected {expected}, got a {type(batch).__name__}{shape}. "
        f"Set {argument}= to a key, a position or a function of the batch."
    )
