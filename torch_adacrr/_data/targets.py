"""What `y` means: the task, and for classes their codes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import MAX_SIDE, check_side
from .arrays import Array, is_text, to_tensor
from .group import Group

# Floats that take no more than this many whole values look like labels or ratings.
FEW_VALUES = 20
# More whole values look like labels too, if they run from 0 or 1 without a gap and each has this many rows.
ROWS_PER_LABEL = 5


class _Shard(NamedTuple):
    rows: int
    kind: str  # text, boolean, integer, whole (floats) or real
    shape: tuple[int, ...]
    dtype: Any
    tally: dict[Any, int]


def read_task(y: Array, task: str, group: Group) -> str:
    """Settle `task="auto"`, refusing to guess where a guess is likely wrong."""
    if task != "auto":
        return task
    shards = _describe(y, group)
    kinds = {shard.kind for shard in shards}
    if "real" in kinds:
        return "regression"
    if kinds <= {"text", "boolean"}:
        return "classification"

    rows, tally = sum(shard.rows for shard in shards), _merge(shards)
    distinct = len(tally)
    if shards[0].shape not in ((), (1,)):
        if kinds == {"whole"} and set(tally) != {0, 1}:
            return "regression"
        raise _unclear(f"has {shards[0].shape[0]} columns of whole numbers, as one-hot or multi-hot targets do")
    if "whole" in kinds:
        coded = distinct and min(tally) in (0, 1) and max(tally) - min(tally) == distinct - 1
        if 2 <= distinct <= rows / 2 and (distinct <= FEW_VALUES or (coded and min(tally.values()) >= ROWS_PER_LABEL)):
            gaps = "" if sum(tally.values()) == rows else " and missing values (NaN)"
            raise _unclear(f"holds floats with only {distinct} distinct whole values{gaps}")
        return "regression"
    if distinct > rows / 2 and (distinct > 5 or distinct == rows > 2):
        raise _unclear(f"holds integers that are mostly distinct ({distinct:,} values in {rows:,} rows)")
    if distinct > MAX_SIDE:
        raise _unclear(f"holds more than {MAX_SIDE:,} distinct integers, too many classes to fit")
    return "classification"


def read_values(y: Array, device: torch.device, group: Group) -> tuple[Tensor, tuple[int, ...]]:
    """Regression targets as float64 `(outputs, rows)`, and the shape of one row of `y`."""
    if is_text(y):
        raise TypeError(f"`y` must hold numbers when task='regression', got text, such as {str(y[0])!r}.")
    shape = _row_shape(group.gather((len(y), tuple(y.shape[1:]))))
    values = to_tensor(y).to(device).to(torch.float64)
    return values.reshape(len(y), shape[0] if shape else 1).T.contiguous(), shape


def read_labels(y: Array, device: torch.device, group: Group) -> tuple[Tensor, Array, tuple[int, ...]]:
    """Each row's class number, the sorted classes of the whole group, and the shape of one row of `y`."""
    shards = _describe(y, group)
    shape = shards[0].shape
    if shape not in ((), (1,)):
        raise ValueError(
            f"`y` must hold one label per row, got {shape[0]} columns. For one-hot or soft targets pass "
            "y.argmax(1); for multi-hot targets fit each column on its own."
        )
    flat = y.reshape(-1) if is_text(y) else to_tensor(y).to(device).reshape(-1)
    if isinstance(flat, Tensor) and not flat.isfinite().all():
        raise _missing(int((~flat.isfinite()).nonzero()[0]))
    if any(shard.kind == "real" for shard in shards):
        raise ValueError("`y` must hold class labels when task='classification', got continuous values.")
    if len({shard.kind == "text" for shard in shards}) > 1:
        raise TypeError("`y` must hold labels of one kind on every rank, got text on some and numbers on others.")
    names = sorted(_merge(shards))
    check_side(len(names), "classes or more in `y`", "Merge rare classes, or pass task='regression'.")
    if len(names) < 2:
        raise ValueError(f"`y` must hold at least two classes, got one class: {names[0]!r}.")

    if shards[0].kind == "text":
        classes = np.array(names)
        return torch.from_numpy(np.searchsorted(classes, np.asarray(flat, classes.dtype))).to(device), classes, shape
    numbers = torch.tensor(names, dtype=shards[0].dtype, device=device)
    wide = torch.float64 if numbers.is_floating_point() else torch.int64
    return torch.searchsorted(numbers.to(wide), to_tensor(flat).to(wide).contiguous()), numbers, shape


def _describe(y: Array, group: Group) -> list[_Shard]:
    """A summary of each rank that has rows."""
    shards = [shard for shard in group.gather(_summarise(y)) if shard.rows]
    _row_shape([(shard.rows, shard.shape) for shard in shards])
    return shards


def _summarise(y: Array) -> _Shard:
    shape = tuple(y.shape[1:])
    if isinstance(y, np.ndarray) and is_text(y):
        if y.dtype.kind == "O":
            _refuse_objects(y)
        names, sizes = np.unique(y, return_counts=True)
        return _Shard(len(y), "text", shape, None, dict(zip(names.tolist(), sizes.tolist(), strict=True)))
    values = to_tensor(y).reshape(-1)
    kind = "boolean" if values.dtype == torch.bool else "integer"
    if values.is_floating_point():
        if (values.frac().abs() > 0).any():
            return _Shard(len(y), "real", shape, values.dtype, {})
        kind, values = "whole", values[values.isfinite()]
    distinct, counts = (part[: MAX_SIDE + 1].tolist() for part in values.unique(return_counts=True))
    return _Shard(len(y), kind, shape, values.dtype, dict(zip(distinct, counts, strict=True)))


def _merge(shards: list[_Shard]) -> dict[Any, int]:
    tally: dict[Any, int] = {}
    for shard in shards:
        for value, count in shard.tally.items():
            tally[value] = tally.get(value, 0) + count
    return tally


def _row_shape(shards: list[tuple[int, tuple[int, ...]]]) -> tuple[int, ...]:
    shapes = {shape for rows, shape in shards if rows}
    if len(shapes) > 1:
        raise ValueError(f"`y` must have rows of one shape on every rank, got {sorted(shapes)}.")
    return shapes.pop()


def _refuse_objects(y: np.ndarray) -> None:
    for row, item in enumerate(y.flat):
        if item is None or (isinstance(item, float) and item != item):
            raise _missing(row)
    kinds = sorted({type(item).__name__ for item in y.flat})
    if kinds:
        raise TypeError(f"`y` must hold numbers, booleans or strings, all of one kind, got a mix of {kinds}.")


def _missing(row: int) -> ValueError:
    return ValueError(
        f"`y` must have a label in every row, got a missing label (None or NaN) at row {row}. "
        "Drop such rows, or give them a sample_weight of 0."
    )


def _unclear(reason: str) -> ValueError:
    return ValueError(f"`y` {reason}, so the task is unclear. Pass task='regression' or task='classification'.")
