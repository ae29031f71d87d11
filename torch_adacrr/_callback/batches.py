"""Reading labels and row numbers from a user's batches."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._inputs.task import SHARE_SLACK
from .._loop.options import Task

Selector = Callable[[Any], Any] | str | int

IGNORED_LABEL = -100
LABEL_KEYS = ("label", "labels", "target", "y")


def select(batch: Any, selector: Selector | None, argument: str) -> tuple[Any, Tensor]:
    """Return what the `selector` finds in the batch, and the same as a tensor on the CPU."""
    if selector is None:
        keys = [key for key in LABEL_KEYS if key in batch] if isinstance(batch, Mapping) else [1]
        if len(keys) != 1 or not isinstance(batch, Mapping | Sequence):
            raise _not_found(batch, argument, f"batch[1], or just one of the keys {LABEL_KEYS}")
        selector = keys[0]
    try:
        found = selector(batch) if callable(selector) else batch[selector]
        return found, (found if isinstance(found, Tensor) else torch.as_tensor(found, device=CPU)).detach().to(CPU)
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise _not_found(batch, argument, f"numbers at {selector!r}") from error


def read_task(labels: Tensor, rows: int, outputs: int, task: Task) -> Task:
    """The task, from the first batch. A head with one output and labels of 0 and 1 is a binary classifier."""
    one_per_row, one_per_output = labels.numel() == rows, labels.numel() == rows * outputs
    if not (one_per_row or one_per_output):
        raise _misaligned(labels, rows, outputs)
    if task != "auto":
        return task
    values = labels.double()
    values = values[(values != IGNORED_LABEL) & values.isfinite()]
    binary = bool(((values == 0) | (values == 1)).all())
    if one_per_row and (binary or outputs > 1):
        return "classification"
    sums = labels.double().reshape(rows, -1).sum(1)
    if outputs > 1 and bool((values >= 0).all() and ((sums - 1).abs() < SHARE_SLACK).all()):
        return "classification"
    if binary or labels.is_floating_point():
        return "multilabel" if binary else "regression"
    raise ValueError(
        f"`labels` must be class numbers, shares of classes, 0/1 tags or real targets, got {labels.dtype} values of "
        f"shape {tuple(labels.shape)}. Set labels= to a function that returns those, or task='regression' if these are "
        "real targets."
    )


def as_targets(labels: Tensor, rows: int, outputs: int, task: str) -> tuple[Tensor, np.ndarray | None]:
    """Class numbers as `(rows, 1)`, or floats as `(rows, outputs)`; and the rows to ignore, if any."""
    if task != "classification" or (outputs > 1 and labels.numel() == rows * outputs):
        if labels.numel() != rows * outputs:
            raise _misaligned(labels, rows, outputs)
        y = labels.reshape(rows, outputs).to(torch.promote_types(labels.dtype, torch.float32))
        return y.masked_fill(y == IGNORED_LABEL, torch.nan) if task == "multilabel" else y, None
    if labels.numel() != rows:
        raise _misaligned(labels, rows, outputs)
    values = (labels.float() if labels.is_floating_point() else labels).numpy().reshape(-1)
    ignored = None
    # As unsigned numbers, negative labels are too large as well.
    if values.dtype != np.int64 or values.view(np.uint64).max() >= max(outputs, 2):
        ignored = values == IGNORED_LABEL
        for label in values[~ignored & ~np.isin(values, np.arange(max(outputs, 2)))][:1]:
            raise ValueError(
                f"`labels` must be class numbers from 0 to {max(outputs, 2) - 1}, or {IGNORED_LABEL}, got {label}. Set "
                "labels= to a function that returns them, head= to the layer that gives the logits, or "
                "task='regression'."
            )
    y = torch.from_numpy(values.astype(np.int64, copy=False)[:, None])
    return y, ignored if ignored is not None and ignored.any() else None


def as_numbers(numbers: Tensor, rows: int) -> np.ndarray:
    """One row number per row of the head. A sequence's tokens share their sequence's."""
    values = None if numbers.is_floating_point() else numbers.numpy().reshape(-1).astype(np.int64, copy=False)
    if values is None or not len(values) or rows % len(values) or values.min() < 0:
        raise ValueError(
            f"`indices` must give an integer of at least 0 for each of the head's {rows} rows, got {numbers.dtype} "
            f"values of shape {tuple(numbers.shape)}."
        )
    return values if len(values) == rows else values.repeat(rows // len(values))


def _misaligned(labels: Tensor, rows: int, outputs: int) -> ValueError:
    return ValueError(
        f"`labels` must line up with the head's {rows} rows and {outputs} outputs, got shape {tuple(labels.shape)}. "
        "Set labels= to the right part of the batch, or head= to the right layer."
    )


def _not_found(batch: Any, argument: str, expected: str) -> ValueError:
    shape = f" with keys {list(batch)}" if isinstance(batch, Mapping) else ""
    shape += f" of length {len(batch)}" if isinstance(batch, Sequence) else ""
    return ValueError(
        f"`{argument}` were not found: expected {expected}, got a {type(batch).__name__}{shape}. "
        f"Set {argument}= to a key, a position or a function of the batch."
    )
