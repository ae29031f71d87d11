"""Reading a batch's labels and row numbers. `name` is what the user called the argument."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._classes.labels.forms import one_hot
from .._core.numerics import CPU, on_host
from . import arrays
from .arrays import Array
from .batch_shares import kind_of
from .gaps import IGNORED_LABEL, is_no_label
from .task import DOMINANT_SHARE, SHARE_SLACK, unsmoothed

FOR_PAIRS = " For preferences, call the head once, on chosen - rejected, and give each pair the label 1."


class BatchLabels(NamedTuple):
    """A batch's labels on their own device, as the filter stores them."""

    y: Tensor  # class numbers as `(rows, 1)`, or floats as `(rows, outputs)`
    labelled: Tensor  # with a column for each output, or one for classes. Elsewhere `y` means nothing
    mixed: bool = False  # whether rows were mixed. Their numbers then name nothing, and those with no label are kept


def read_targets(y: Tensor, rows: int, outputs: int, task: str, as_shares: bool | None, name: str) -> BatchLabels:
    """Return a copy of the labels in the form of the stored ones. `as_shares` is `None` until a row is stored.

    A number that is no class of the head counts as no label. Only class labels in floats are read on the host.
    """
    y, floats = y.detach(), torch.promote_types(y.dtype, torch.float32)
    if task != "classification":
        if y.numel() != rows * outputs:
            raise misaligned(y, rows, outputs, name)
        y = y.reshape(rows, outputs).to(floats, copy=True)
        y = y if task == "regression" else _rounded(y)
        return BatchLabels(y, y == y)

    mixed = False
    if outputs > 1 and y.numel() == rows * outputs:
        shares = y.reshape(rows, outputs).to(floats).nan_to_num(0.0)
        host = shares.to(CPU).numpy()
        totals = host.sum(1)
        host, totals = host[totals > 0], totals[totals > 0]  # rows of zeros, NaN or -100 have no label
        for total in totals[abs(totals - 1) > SHARE_SLACK][:1]:
            raise ValueError(f"`{name}` must hold shares that sum to 1 in each row, got a sum of {total:.3g}.")
        kind = kind_of(host) if len(host) else "smoothed"
        if kind != "mixed" and (as_shares or (as_shares is None and kind == "soft")):
            return BatchLabels(shares, shares.sum(1, keepdim=True) > 0)
        largest, y = shares.max(1)
        mixed = kind != "smoothed"
        y = y.where(largest >= DOMINANT_SHARE if mixed else largest > 0, -1)
    elif y.numel() != rows:
        raise misaligned(y, rows, outputs, name)
    elif y.is_floating_point():
        if outputs == 1:
            nearer_end = (y - 0.5).abs()
            y, mixed = _rounded(y), bool((nearer_end < DOMINANT_SHARE - 0.5).any())
        y = y.nan_to_num(-1.0).round()
    y = y.reshape(rows, 1).long()
    classes = y.clamp(0, max(outputs, 2) - 1)
    return BatchLabels(one_hot(classes[:, 0], outputs) if as_shares else classes, classes == y, mixed)


def check_labels(y: Tensor, rows: int, outputs: int | None, task: str, name: str) -> np.ndarray:
    """Refuse labels on the CPU that are no classes of a head with these `outputs`, or of any. Return the classes."""
    if task != "classification" or y.numel() != rows:
        return np.zeros(0, np.int64)
    values = (unsmoothed(y.float()) if y.is_floating_point() else y).numpy().reshape(-1)
    values = values[(values != IGNORED_LABEL) & (values == values)]
    values = values.round() if outputs == 1 and y.is_floating_point() and (abs(values - 0.5) <= 0.5).all() else values
    classes = max(outputs or math.inf, 2)
    if len(wrong := values[(values < 0) | (values >= classes) | (values % 1 != 0)]):
        void = f"use {IGNORED_LABEL}" + f" or pass ignore_index={wrong[0]}" * (name != "y")
        raise ValueError(
            f"`{name}` must be numbers, from 0, of the head's {f'{classes} ' * bool(outputs)}classes, got {wrong[0]}. "
            f"For no label {void}, and for real targets set task='regression'.{_way_out(name)}"
        )
    return values.astype(np.int64)


def output_numbers(y: Array, classes: Array | None) -> Tensor:
    """Return `y` as a tensor. If `fit` saw these `classes`, each label becomes the number of its output."""
    if classes is None or y.shape[1] > 1:
        if arrays.is_text(y) and any(isinstance(own, str | bytes) and not is_no_label(own, None) for own in y.flat):  # type: ignore[union-attr]
            raise TypeError("`y` must hold numbers, unless `fit` has seen these classes, got text.")
        return arrays.to_tensor(arrays.as_numbers(y, "y"))
    names, labels = (np.asarray(part).reshape(-1).tolist() for part in on_host(classes, y))
    known = {name: number for number, name in enumerate(names)}
    if unknown := [own for own in labels if own not in known and not arrays.is_gap(own) and not is_no_label(own, None)]:
        raise ValueError(f"`y` must hold one of the head's {len(classes)} classes, got {unknown[0]!r}.")
    return torch.tensor([known.get(label, IGNORED_LABEL) for label in labels], device=CPU).view(y.shape)


def row_numbers(numbers: Any, rows: int, name: str) -> Tensor:
    """Return one row number for each row."""
    numbers = arrays.to_tensor(arrays.as_numbers(numbers, name))
    if numbers.is_floating_point() or numbers.numel() != rows:
        raise ValueError(
            f"`{name}` must give an integer for each of the batch's {rows} rows, got {numbers.dtype} values of shape "
            f"{tuple(numbers.shape)}."
        )
    return numbers.reshape(-1).long()


def check_numbers(numbers: Tensor | None, name: str) -> None:
    """Refuse row numbers on the CPU that are negative."""
    if numbers is not None and (least := numbers.numpy().min()) < 0:
        raise ValueError(f"`{name}` must hold row numbers of at least 0, got {least}.")


def misaligned(y: Tensor, rows: int, outputs: int, name: str) -> ValueError:
    return ValueError(
        f"`{name}` must line up with the head's {rows} rows and {outputs} outputs, got shape {tuple(y.shape)}."
        f"{_way_out(name)}{FOR_PAIRS * (outputs == 1)}"
    )


def _rounded(y: Tensor) -> Tensor:
    """Return smoothed or mixed 0/1 targets as 0 or 1, or as NaN where neither dominates or there is no label."""
    return y.round().where(((y - 0.5).abs() >= DOMINANT_SHARE - 0.5) & (y != IGNORED_LABEL), torch.nan)


def _way_out(name: str) -> str:
    return " Set labels= to the right part of the batch, or head= to the layer that gives the logits." * (name != "y")
