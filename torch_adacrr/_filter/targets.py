"""Reading a batch's labels and row numbers. `name` is what the user called the argument."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._inputs.task import SHARE_SLACK
from .._loop.options import Task
from .soft_targets import kind_of

IGNORED_LABEL = -100
# A row that is mixed with another counts as having a label if that has at least this share.
DOMINANT_SHARE = 0.75


class Targets(NamedTuple):
    """A batch's labels on the CPU, as the filter stores them."""

    y: Tensor  # class numbers as `(rows, 1)`, or floats as `(rows, outputs)`
    judged: np.ndarray | None = None  # the rows that have a label to judge, or None for all
    mixed: bool = (
        False  # whether rows were mixed. Their numbers then name nothing, and a row that is not judged is kept
    )


def count_outputs(y: Tensor) -> int:
    """Return the number of outputs that a head for these labels has, at least."""
    if y.ndim > 1 and y.shape[1] > 1:
        return y.shape[1]
    return (
        1 if y.is_floating_point() and (y.nan_to_num(0.0) % 1).any() else max(int(y.nan_to_num(0.0, 0.0).max()) + 1, 2)
    )


def read_task(y: Tensor, rows: int, outputs: int, task: Task, name: str) -> Task:
    """Return the task, from the first batch. Targets of 0 and 1, smoothed or not, on one output are two classes."""
    one_per_row, one_per_output = y.numel() == rows, y.numel() == rows * outputs
    if not (one_per_row or one_per_output):
        raise misaligned(y, rows, outputs, name)
    if task != "auto":
        return task
    table = y.to(CPU).double().reshape(rows, -1)
    values = table[(table != IGNORED_LABEL) & table.isfinite()]
    low = torch.minimum(values, 1 - values)
    binary = not len(low) or bool(low.max() - low.min() < 1e-6 and 0 <= low[0] < 1 - DOMINANT_SHARE)
    if one_per_row and (binary or outputs > 1):
        return "classification"
    if outputs > 1 and bool((values >= 0).all() and ((table.sum(1) - 1).abs() < SHARE_SLACK).all()):
        return "classification"
    if binary or y.is_floating_point():
        return "multilabel" if binary else "regression"
    raise ValueError(
        f"`{name}` must be class numbers, shares of classes, 0/1 tags or real targets, got {y.dtype} values of shape "
        f"{tuple(y.shape)}. Set task='regression' if these are real targets.{_way_out(name)}"
    )


def read_targets(y: Tensor, rows: int, outputs: int, task: str, as_shares: bool | None, name: str) -> Targets:
    """Return the labels in the form of the stored ones. `as_shares` is `None` until a row is stored."""
    y = y.detach().to(CPU)
    if task != "classification":
        if y.numel() != rows * outputs:
            raise misaligned(y, rows, outputs, name)
        y = y.reshape(rows, outputs).to(torch.promote_types(y.dtype, torch.float32))
        return Targets(y if task == "regression" else _rounded(y.masked_fill(y == IGNORED_LABEL, torch.nan)))

    mixed = False
    if outputs > 1 and y.numel() == rows * outputs:
        shares = y.reshape(rows, outputs).to(torch.promote_types(y.dtype, torch.float32))
        kind = kind_of(shares)
        if kind != "mixed" and (as_shares or (as_shares is None and kind == "soft")):
            return Targets(shares)
        largest, y = shares.max(1)
        mixed = kind == "mixed"
        y = y if kind == "smoothed" else y.masked_fill(largest < DOMINANT_SHARE, IGNORED_LABEL)
        found = Targets(y[:, None], (y >= 0).numpy(), mixed or kind == "soft")
    elif y.numel() != rows:
        raise misaligned(y, rows, outputs, name)
    elif outputs == 1 and y.is_floating_point() and ((y > 0) & (y < 1)).any():
        y = _rounded(y.reshape(-1, 1).float().masked_fill(y.reshape(-1, 1) < 0, torch.nan))
        found = Targets(y.nan_to_num(IGNORED_LABEL).long(), ~y.isnan().numpy()[:, 0], bool(y.isnan().any()))
    else:
        found = _class_numbers(y, max(outputs, 2), name)
    if as_shares:
        return found._replace(
            y=torch.zeros(rows, outputs, dtype=torch.float32, device=CPU).scatter_(1, found.y.clamp(min=0), 1.0)
        )
    return found


def as_numbers(numbers: Tensor, rows: int, name: str) -> np.ndarray:
    """Return one row number for each row."""
    values = None if numbers.is_floating_point() else numbers.to(CPU).numpy().reshape(-1).astype(np.int64, copy=False)
    if values is None or len(values) != rows or values.min() < 0:
        raise ValueError(
            f"`{name}` must give an integer of at least 0 for each of the head's {rows} rows, got {numbers.dtype} "
            f"values of shape {tuple(numbers.shape)}."
        )
    return values


def misaligned(y: Tensor, rows: int, outputs: int, name: str) -> ValueError:
    return ValueError(
        f"`{name}` must line up with the head's {rows} rows and {outputs} outputs, got shape {tuple(y.shape)}."
        f"{_way_out(name)}"
    )


def _class_numbers(y: Tensor, classes: int, name: str) -> Targets:
    """NumPy is quicker than torch at this size, and this runs at every step."""
    values, judged = (y.float() if y.is_floating_point() else y).numpy().reshape(-1), None
    # As unsigned numbers, negative labels are too large as well.
    if values.dtype != np.int64 or values.view(np.uint64).max() >= classes:
        judged = (values != IGNORED_LABEL) & ~np.isnan(values)
        if len(wrong := values[judged & ~np.isin(values, np.arange(classes))]):
            raise ValueError(
                f"`{name}` must be class numbers from 0 to {classes - 1}, or {IGNORED_LABEL}, got {wrong[0]}. Set "
                f"task='regression' if these are real targets.{_way_out(name)}"
            )
        values = np.where(judged, values, np.int64(IGNORED_LABEL))
    return Targets(torch.from_numpy(values.astype(np.int64, copy=False)[:, None]), judged)


def _rounded(y: Tensor) -> Tensor:
    """Return smoothed or mixed 0/1 targets as 0 or 1, or as NaN where neither dominates."""
    soft = (y > 0) & (y < 1)
    return y.where(~soft, y.round().masked_fill(torch.maximum(y, 1 - y) < DOMINANT_SHARE, torch.nan))


def _way_out(name: str) -> str:
    return " Set labels= to the right part of the batch, or head= to the layer that gives the logits." * (name != "y")
