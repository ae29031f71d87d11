"""What `y` is: real targets, class labels or tags. Every entry asks here, so all read it by one rule."""

from collections import Counter
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import MAX_SIDE
from .._core.numerics import plain_numerics
from .._loop.options import Task
from .._rows.group import Group
from .amounts import FEW_VALUES, like_amounts
from .arrays import Array, as_array, as_numbers, is_pandas, is_text, to_tensor
from .gaps import IGNORED_LABEL, as_number, is_no_label, refuse_lookalikes, refuse_markers
from .tags import tag_lists, tag_matrix
from .votes import Votes

# Shares of a whole add up to within this of 1.
SHARE_SLACK = 0.05
# A smoothed or mixed row counts as having a label if that label has at least this share.
DOMINANT_SHARE = 0.75
ONE_HOT = "has at most one 1 in a row: one-hot classes, in which a row of zeros has no label, or tags."


class _Summary(NamedTuple):
    """Of one process's targets, less those that mean no label."""

    kind: str  # text, boolean, integer, whole (floats) or real
    tally: dict[Any, int]  # empty for real numbers
    rows: tuple[int, int, int] = (0, 0, 0)  # of a matrix: how many add up to one, how many are zeros, and the others


@plain_numerics()
def task_of(y: Any, ignore_index: Any = None) -> str:
    """Return the task that `task="auto"` takes `y` for: `"regression"`, `"classification"` or `"multilabel"`.

    Where `y` has two readings, it raises the `ValueError` that `fit` would.
    """
    if (lists := tag_lists(y, multilabel=False)) is not None:
        refuse_lookalikes(tag_matrix(lists, Group())[1], "multilabel")
        return "multilabel"
    return read_task(y if isinstance(y, Votes) else as_array(y, "y"), implied_task(y, "auto"), ignore_index)


def read_task(
    y: Array | Votes, task: Task, ignore_index: Any, outputs: int | None = None, group: Group | None = None
) -> Task:
    """Settle `task="auto"`. `outputs` are those of the user's head, if there is one: it can rule a reading out."""
    if isinstance(y, Votes):
        if task not in ("auto", "classification"):
            raise ValueError(f"`task` must be 'classification' or 'auto' when `y` holds votes, got {task!r}.")
        refuse_lookalikes(y.labels.names if task == "auto" else [])
        return "classification"
    if task != "auto":
        return task
    group = group or Group()
    columns = max(row_shape(y, group), default=1)
    parts = [part for part in group.gather(_summarise(y, ignore_index) if len(y) else None) if part]
    kinds, tally = {part.kind for part in parts}, sum((Counter(part.tally) for part in parts), Counter())
    floats, binary = bool(kinds & {"whole", "real"}), "real" not in kinds and tally.keys() <= {0, 1}
    like_labels = floats and "real" not in kinds and 2 <= len(tally) <= tally.total() / 2
    if like_labels and len(tally) > FEW_VALUES:  # then they must run from 0 or 1 without a gap, with a few rows each
        like_labels = min(tally) in (0, 1) and max(tally) - min(tally) == len(tally) - 1 and min(tally.values()) >= 5

    gaps = " If -1 means no label, pass ignore_index=-1." * (-1 in tally)

    if columns > 1:
        ones, zeros, others = (sum(part.rows[kind] for part in parts) for kind in range(3))
        if "text" in kinds:
            raise _unclear(f"has {columns} columns of text: tags, or annotators' labels, for which pass Votes(y).")
        if ones and not others and kinds != {"boolean"}:
            if not zeros:
                return "classification"
            if binary:
                raise _unclear(ONE_HOT)
        if "real" in kinds and ones > others:
            raise _unclear(f"has rows that add up to 1, as shares of classes do, but {zeros + others:,} that do not.")
        if binary and (len(tally) > 1 or outputs or not floats):
            return "multilabel"
        if like_labels or not floats:
            raise _unclear(
                f"has {columns} columns of whole numbers. If they are annotators' labels, pass Votes(y).{gaps}"
            )
        return "regression"
    if outputs == 1 and tally.keys() == {-1, 0, 1} and "real" not in kinds:
        raise _unclear("holds only -1, 0 and 1. If -1 means no label, write -100 for it.")
    if outputs is not None:
        return "classification" if outputs > 1 or binary else "regression"
    if floats and not (binary and len(tally) == 2):
        if like_labels:
            raise _unclear(f"holds floats with only {len(tally)} distinct whole values: classes, or amounts.{gaps}")
        return "regression"
    if kinds & {"text", "boolean"}:
        refuse_lookalikes(list(tally))
        if len(tally) > FEW_VALUES and _are_amounts_in_text(tally):
            raise _unclear(f"holds {len(tally):,} distinct numbers as text. If they are amounts, convert them first.")
    elif like_amounts(tally):
        raise _unclear(f"holds {len(tally):,} distinct integers up to {max(tally):,}, which look like amounts or ids.")
    refuse_markers(list(tally), ignore_index)
    return "classification"


def implied_task(y: Any, task: Task, has_schedule: bool = False) -> Task:
    """Return the task that the type of `y` settles: categories of numbers are classes, and scheduled floats are not."""
    dtype = getattr(y, "dtype", None)
    # Other matrices of booleans are tags, but this is what `pandas.get_dummies` makes of classes.
    is_table = task == "auto" and is_pandas(y) and y.ndim == 2 and y.shape[1] > 1
    if is_table and all(kind.kind == "b" for kind in y.dtypes) and y.sum(axis=1).max() == 1:
        raise _unclear(ONE_HOT)
    if task == "auto" and getattr(getattr(getattr(dtype, "categories", None), "dtype", None), "kind", "O") in "iuf":
        return "classification"
    return "regression" if task == "auto" and has_schedule and "float" in str(dtype).lower() else task


def read_values(
    y: Array | Votes, device: torch.device, group: Group, ignore_index: Any = None
) -> tuple[Tensor, tuple[int, ...]]:
    """Return numeric `y` as `(rows, outputs)`, with NaN for `ignore_index`, and the shape of one of its rows."""
    if isinstance(y, Votes):
        raise TypeError("`y` must hold numbers when the task is not classification, got votes.")
    shape = row_shape(y, group)
    values = to_tensor(as_numbers(y, "y")).to(device).reshape(len(y), max(shape, default=1))
    if ignore_index is None or isinstance(ignore_index, str | bytes):
        return values, shape
    values = values if values.is_floating_point() else values.double()
    return values.masked_fill(values == ignore_index, torch.nan), shape


def row_shape(y: Array, group: Group) -> tuple[int, ...]:
    shapes = {shape for rows, shape in group.gather((len(y), tuple(y.shape[1:]))) if rows}
    if len(shapes) > 1:
        raise ValueError(f"`y` must have rows of one shape on every rank, got {sorted(shapes)}.")
    return shapes.pop() if shapes else tuple(y.shape[1:])


def unsmoothed(y: Tensor, expected: bool = False) -> Tensor:
    """Return 0 and 1 in place of labels that were smoothed from those by one amount, and any others as they are.

    Unless 0 and 1 are `expected`, both must occur.
    """
    if not y.is_floating_point():
        return y
    for part in (y[:64], y):  # the first rows mostly settle it
        values = part[part.isfinite() & (part != IGNORED_LABEL)].float()
        amounts = torch.minimum(values, 1 - values)
        if len(values) and not (amounts.max() - amounts.min() < 1e-6 and 0 < amounts[0] < 1 - DOMINANT_SHARE):
            return y
    return y.round() if len(values) and (expected or values.min() < 0.5 < values.max()) else y


def _are_amounts_in_text(tally: dict[Any, int]) -> bool:
    numbers = {as_number(text): count for text, count in tally.items()}
    return None not in numbers and (any(number % 1 for number in numbers) or like_amounts(numbers))  # type: ignore[operator, arg-type]


def _summarise(y: Array, ignore_index: Any) -> _Summary:
    if isinstance(y, np.ndarray) and is_text(y):
        tally = Counter(item for item in y.ravel().tolist() if item is not None and not is_no_label(item, ignore_index))
        if any(isinstance(item, str | bytes) for item in tally):
            return _Summary("text", dict(tally))
        for item in [item for item in tally if not isinstance(item, Real | np.bool_)][:1]:
            raise TypeError(f"`y` must hold numbers, booleans or text, got {item!r}. Convert it, as by .astype(str).")
        labelled = np.array([item in tally for item in y.flat], bool).reshape(y.shape)
        numbers = _summarise(np.where(labelled, y, np.nan).astype(float), ignore_index)
        exact = np.array(list(tally)).dtype.kind
        return numbers._replace(kind={"b": "boolean", "f": numbers.kind}.get(exact, "integer"))
    values, rows = to_tensor(y), (0, 0, 0)
    kind = "boolean" if values.dtype == torch.bool else "whole" if values.is_floating_point() else "integer"
    if values.ndim == 2 and values.shape[1] > 1:
        rows = _count_rows(values, ignore_index)
    if kind == "whole":
        values = unsmoothed(values)
        if any((part.frac().abs() > 0).any() for part in (values[:64], values)):
            return _Summary("real", {}, rows)
        values = values[values.isfinite()]
    distinct, counts = (part[: MAX_SIDE + 2].tolist() for part in values.unique(return_counts=True))
    pairs = zip(distinct, counts, strict=True)
    tally_of = {value: count for value, count in pairs if not is_no_label(value, ignore_index)}
    return _Summary(kind, tally_of, rows)


def _count_rows(values: Tensor, ignore_index: Any) -> tuple[int, int, int]:
    """Return the `rows` of a `_Summary`. In a matrix with no zero, gaps stand for zeros, as in a pivot table."""
    gaps = (values != values) | (values == IGNORED_LABEL)
    gaps |= values == ignore_index if isinstance(ignore_index, Real) else False
    values, labelled = values.masked_fill(gaps, 0), ~gaps.all(1)
    whole = labelled & (~gaps.any(1) | (gaps | (values != 0)).all())
    ones = int((whole & (values >= 0).all(1) & ((values.sum(1) - 1).abs() <= SHARE_SLACK)).sum())
    zeros = int((whole & (values == 0).all(1)).sum())
    return ones, zeros, int(labelled.sum()) - ones - zeros


def _unclear(reason: str) -> ValueError:
    return ValueError(f"`y` {reason} To say which it is, pass task='regression', 'classification' or 'multilabel'.")
