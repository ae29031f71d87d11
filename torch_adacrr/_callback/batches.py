"""Finding the labels and row numbers in a user's batch, and lining them up with the head's inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.numerics import CPU
from .._inputs.batch_labels import FOR_PAIRS, row_numbers
from .._stream.patches import patch_labels
from .guesses import are_views

Selector = Callable[[Any], Any] | str | int

LABEL_KEYS = ("label", "labels", "target", "y")


class LinedUp(NamedTuple):
    """The rows to judge. Where the head's inputs stack several views of the batch, these are the first view's."""

    X: Tensor
    y: Tensor  # (rows, 1) or (rows, outputs)
    numbers: Tensor | None
    shared_numbers: bool = False  # whether rows share a number, as the tokens of a sequence do
    layout: str | None = None  # how views are stacked: "in turn" or "interleaved"
    grid: tuple[int, ...] = ()  # for dense labels. There is then one number for each picture

    def for_every_view(self, values: Tensor, rows: int) -> Tensor:
        """Return the values of these rows for each of the head's `rows`."""
        if self.layout is None:
            return values
        views = rows // len(values)
        return values.repeat(views, 1) if self.layout == "in turn" else values.repeat_interleave(views, 0)


def line_up(
    features: Tensor, y: Tensor, numbers: Tensor | None, outputs: int, channels_first: bool, layout: str | None
) -> LinedUp | None:
    """Return the batch row by row, or `None` if the labels do not fit. `features` has its channels last.

    `layout` is how an earlier batch stacked its views, if one did.
    """
    X, y = features.detach().reshape(-1, features.shape[-1]), y.to(features.device)
    grid, numbers = tuple(features.shape[1:-1]), None if numbers is None else numbers.to(X.device)
    by_picture = y.ndim > 1 and len(y) == len(features) and (numbers is None or numbers.numel() == len(y))
    if by_picture and math.prod(grid) > 1 and (dense := patch_labels(y, grid, outputs, channels_first)) is not None:
        own = None if numbers is None else row_numbers(numbers, len(y), "indices")
        return LinedUp(X, dense.flatten(0, -2), own, grid=tuple(dense.shape[1:-1]))
    per_output = y.ndim > 1 and y.shape[-1] == outputs and (y.is_floating_point() or y.numel() != len(X))
    y = y.reshape(-1, outputs if per_output or y.numel() == len(X) * outputs else 1)
    count = len(y) if numbers is None else max(numbers.numel(), 1)
    if not len(y) or len(X) % len(y):
        return None
    own = None if numbers is None else row_numbers(numbers, count if len(y) % count == 0 else len(y), "indices")
    if len(y) == len(X) == count:
        return LinedUp(X, y, own)

    views, in_turn = len(X) // count, LinedUp(X[:count], y[:count], own, layout="in turn")
    if len(y) == len(X):
        repeated = len(features) != count and (layout or (y.view(views, count, -1) == y[:count]).all())
        if repeated and (layout or not (y.view(count, views, -1) == y[::views, None]).all()):
            return in_turn
        return LinedUp(X, y, None if own is None else own.repeat_interleave(views), shared_numbers=True)
    if len(y) != count:
        return None
    # The step repeats the labels itself, so only the features can show how it stacked the views.
    if layout == "in turn" or (layout is None and are_views(X[:count], X[count : 2 * count])):
        return in_turn
    return LinedUp(X[::views], y, own, layout="interleaved") if layout or are_views(X[::views], X[1::views]) else None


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
        f"Set {argument}= to a key, a position or a function of the batch.{FOR_PAIRS * (argument == 'labels')}"
    )
