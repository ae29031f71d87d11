"""Reading a batch's labels and row numbers. `name` is what the user called the argument."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._classes.labels.forms import one_hot
from .._core.numerics import CPU
from . import arrays
from .arrays import Array
from .batch_shares import kind_of
from .task import DOMINANT_SHARE, IGNORED_LABEL


class Targets(NamedTuple):
    """A batch's labels on the CPU, as the filter stores them."""

    y: Tensor  # class numbers as `(rows, 1)`, or floats as `(rows, outputs)`
    judged: np.ndarray | None = None  # the rows that have a label to judge, or None for all
    mixed: bool = False  # whether rows were mixed. Their numbers then name nothing, and unjudged rows are kept

    def labelled(self, task: str) -> np.ndarray:
        """Return where there is a label, with a column for each output, or one for classes."""
        if task != "classification":
            return np.isfinite(self.y.numpy())
        return np.full((len(self.y), 1), True) if self.judged is None else self.judged[:, None]

    def only(self, mask: np.ndarray, task: str) -> "Targets":
        """Return these labels without those that the `mask` drops."""
        if task == "classification":
            return self._replace(judged=mask[:, 0])
        return self._replace(y=self.y.where(torch.from_numpy(mask), torch.nan))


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
        kind = kind_of(shares.numpy())
        if kind != "mixed" and (as_shares or (as_shares is None and kind == "soft")):
            return Targets(shares)
        largest, y = shares.max(1)
        mixed = kind == "mixed"
        y = y if kind == "smoothed" else y.masked_fill(largest < DOMINANT_SHARE, IGNORED_LABEL)
        found = Targets(y[:, None], (y >= 0).numpy(), mixed or kind == "soft")
    elif y.numel() != rows:
        raise misaligned(y, rows, outputs, name)
    elif outputs == 1 and y.is_floating_point() and ((y > 0) & (y < 1)).numpy().any():
        y = _rounded(y.reshape(-1, 1).float().masked_fill(y.reshape(-1, 1) < 0, torch.nan))
        found = Targets(y.nan_to_num(IGNORED_LABEL).long(), ~y.isnan().numpy()[:, 0], bool(y.isnan().numpy().any()))
    else:
        found = _class_numbers(y, max(outputs, 2), name)
    if as_shares:
        return found._replace(y=one_hot(found.y[:, 0], outputs))
    return found


def output_numbers(y: Array, classes: Array | None) -> Tensor:
    """Return `y` as a tensor. If `fit` saw these `classes`, each label becomes the number of its output."""
    if classes is None or y.shape[1:] not in ((), (1,)):
        if arrays.is_text(y) and any(isinstance(label, str | bytes) for label in np.ravel(y)):
            raise TypeError("`y` must hold numbers, unless `fit` has seen these classes, got text.")
        return arrays.to_tensor(arrays.as_numbers(y, "y"))
    names, labels = (np.asarray(part).reshape(-1).tolist() for part in (classes, y))
    known = {IGNORED_LABEL: IGNORED_LABEL} | {name: number for number, name in enumerate(names)}
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(f"`y` must hold one of the head's {len(classes)} classes, got {unknown[0]!r}.")
    return torch.tensor([known[label] for label in labels], device=CPU).view(y.shape)


def labels_of(result: Any, by_number: bool) -> Tensor:
    """Return the labels that were fitted, as a step takes them. Votes and shares become their commonest label."""
    if result.task == "classification":
        return result.classes.long()[result.given_index] if by_number else result.given_index
    return result.targets if result.task == "regression" else result.given.float().where(result.given >= 0, torch.nan)


def as_numbers(numbers: Any, rows: int, name: str) -> np.ndarray:
    """Return one row number for each row."""
    numbers = numbers if isinstance(numbers, Tensor) else arrays.to_tensor(arrays.as_numbers(numbers, name))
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
        f"{_way_out(name) or ' In a step, floats are real targets, so pass class numbers as integers.'}"
    )


def _class_numbers(y: Tensor, classes: int, name: str) -> Targets:
    """NumPy is quicker than torch at this size, and this runs at every step."""
    values, judged = (y.float() if y.is_floating_point() else y).numpy().reshape(-1), None
    # As unsigned numbers, negative labels are too large as well.
    if values.dtype != np.int64 or values.view(np.uint64).max() >= classes:
        judged = (values != IGNORED_LABEL) & ~np.isnan(values)
        if len(wrong := values[judged & ~np.isin(values, np.arange(classes))]):
            void = f"use {IGNORED_LABEL}" + f" or pass ignore_index={wrong[0]}" * (name != "y")
            raise ValueError(
                f"`{name}` must be numbers, from 0, of the head's {classes} classes, got {wrong[0]}. For no label "
                f"{void}, and for real targets set task='regression'.{_way_out(name)}"
            )
        values = np.where(judged, values, np.int64(IGNORED_LABEL))
    return Targets(torch.from_numpy(values.astype(np.int64, copy=False)[:, None]), judged)


def _rounded(y: Tensor) -> Tensor:
    """Return smoothed or mixed 0/1 targets as 0 or 1, or as NaN where neither dominates."""
    soft = (y > 0) & (y < 1)
    return y.where(~soft, y.round().masked_fill(torch.maximum(y, 1 - y) < DOMINANT_SHARE, torch.nan))


def _way_out(name: str) -> str:
    return " Set labels= to the right part of the batch, or head= to the layer that gives the logits." * (name != "y")
