"""What `y` is: real targets, class labels or tags."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import MAX_SIDE
from .._core.warnings import FitWarning
from .._loop.options import Task
from .._rows.group import Group
from .arrays import Array, as_numbers, is_text, to_tensor
from .votes import Votes

# Floats that take no more than this many whole values look like labels or ratings.
FEW_VALUES = 20
# Amounts take at least this many values, and the largest has fewer than this many rows.
LEAST_AMOUNTS, RARE_ROWS = 8, 5
# Past the commonest amount, the logarithms of rank and count have a correlation of at least this size.
SMOOTH_TAIL = 0.75
# Shares of a whole add up to within this of 1.
SHARE_SLACK = 0.05
# As in torch's losses, this is no label.
IGNORED_LABEL = -100
# A smoothed or mixed row counts as having a label if that label has at least this share.
DOMINANT_SHARE = 0.75


class FirstBatch(NamedTuple):
    """What else is known when `y` is only the first batch. One batch shows too little to refuse a likely task."""

    outputs: int | None  # of the head, if there is one
    floats_may_be_labels: bool  # as they may under the user's own loss


class _Shard(NamedTuple):
    rows: int
    kind: str  # text, boolean, integer, whole (floats) or real
    tally: dict[float, int]
    shares: bool  # whether its rows add up to one


def read_task(
    y: Array | Votes,
    task: Task,
    for_classes: bool,
    group: Group,
    doubts: list[FitWarning],
    batch: FirstBatch | None = None,
) -> Task:
    """Settle `task="auto"`, refusing to guess where a guess is likely wrong. Some arguments are `for_classes` only."""
    if isinstance(y, Votes):
        if task not in ("auto", "classification"):
            raise ValueError(f"`task` must be 'classification' or 'auto' when `y` holds votes, got {task!r}.")
        return "classification"
    if task != "auto":
        return task
    columns = max(row_shape(y, group), default=1)
    shards = [shard for shard in group.gather(_summarise(y)) if shard.rows]
    kinds, rows = {shard.kind for shard in shards}, sum(shard.rows for shard in shards)
    tally = sum((Counter(shard.tally) for shard in shards), Counter())
    distinct, floats = len(tally), bool(kinds & {"whole", "real"})
    # More whole values look like labels too, if they run from 0 or 1 without a gap and each has a few rows.
    coded = distinct and min(tally) in (0, 1) and max(tally) - min(tally) == distinct - 1 and min(tally.values()) >= 5
    like_labels = "real" not in kinds and 2 <= distinct <= rows * columns / 2 and (distinct <= FEW_VALUES or coded)

    shares = all(shard.shares for shard in shards)
    if batch is not None and "text" not in kinds:
        if floats and not batch.floats_may_be_labels:
            if columns > 1 and (shares or _is_binary(y)):
                doubts.append(
                    FitWarning("`y` looks like tags or shares, but floats are real targets here. Set `task`.")
                )
            return "regression"
        if _is_binary(y) or (columns > 1 and shares):
            return "classification" if columns == 1 or shares else "multilabel"
        if columns > 1 and floats:
            return "regression"
        if columns == 1 and batch.outputs is not None:
            return "classification" if batch.outputs > 1 else "regression"
        if columns == 1 and "real" not in kinds:
            # A batch may miss most of the classes, but amounts leave far wider gaps.
            gapped = max(tally) >= max(4 * distinct, FEW_VALUES) or min(tally.keys() - {IGNORED_LABEL}) < 0
            task = "regression" if gapped and floats else "classification"
            if gapped:
                doubts.append(FitWarning(f"`y` holds whole numbers, and the task was taken to be {task}. Set `task`."))
            return task

    if columns > 1 and "text" not in kinds:
        if kinds == {"boolean"}:
            return "multilabel"
        if not floats or (shares and "real" not in kinds):
            raise _unclear(f"has {columns} columns of whole numbers, as one-hot or multi-hot targets do")
        if shares or like_labels:
            way = "task='classification' for shares, task='multilabel' for 0/1 tags, or Votes(y) for annotators' labels"
            doubts.append(
                FitWarning(
                    f"`y` looks like labels, but was fitted as a regression. Pass {way}. If it is one, pass "
                    "task='regression'."
                )
            )
        return "regression"
    if "real" in kinds:
        return "regression"
    if for_classes or kinds <= {"text", "boolean"}:
        return "classification"
    if floats:
        if like_labels:
            gaps = "" if tally.total() == rows else " and missing values (NaN)"
            raise _unclear(f"holds floats with only {distinct} distinct whole values{gaps}")
        return "regression"
    if distinct > MAX_SIDE or (distinct > rows / 2 and (distinct > 5 or distinct == rows > 2)):
        raise _unclear(
            f"holds integers that are mostly distinct, or too many for classes ({distinct:,} in {rows:,} rows)"
        )
    if _like_amounts(tally):
        doubts.append(
            FitWarning(
                f"`y` holds whole numbers that thin out towards {max(tally):,}, as counts do, but they were fitted as "
                f"{distinct:,} classes. Pass task='regression' for amounts, or task='classification' for classes."
            )
        )
    return "classification"


def read_values(y: Array | Votes, device: torch.device, group: Group) -> tuple[Tensor, tuple[int, ...]]:
    """Numeric `y` as `(rows, outputs)` in its own dtype, and the shape of one of its rows."""
    if isinstance(y, Votes) or (isinstance(y, np.ndarray) and y.dtype.kind in "US"):
        found = "votes" if isinstance(y, Votes) else "text"
        raise TypeError(f"`y` must hold numbers when the task is not classification, got {found}.")
    shape = row_shape(y, group)
    return to_tensor(as_numbers(y, "y")).to(device).reshape(len(y), max(shape, default=1)), shape


def row_shape(y: Array, group: Group) -> tuple[int, ...]:
    shapes = {shape for rows, shape in group.gather((len(y), tuple(y.shape[1:]))) if rows}
    if len(shapes) > 1:
        raise ValueError(f"`y` must have rows of one shape on every rank, got {sorted(shapes)}.")
    return shapes.pop()


def _like_amounts(tally: dict[float, int]) -> bool:
    """Return whether the values thin out smoothly into a tail of rare ones. A list of classes ends abruptly."""
    pairs = sorted(pair for pair in tally.items() if pair[0] >= 0)  # a negative one may mean no label
    if len(pairs) < LEAST_AMOUNTS:
        return False
    values, counts = np.array(pairs, dtype=float).T
    peak, span = int(counts.argmax()), values[-1] - values[0]
    tail = np.log(counts[peak:])
    if len(tail) < LEAST_AMOUNTS / 2 or counts[-1] >= RARE_ROWS or counts[peak] < 2 * RARE_ROWS:
        return False
    # Classes that are numbered by frequency thin out too, but from the first number on and without a gap.
    by_frequency = span == len(values) - 1 and counts[peak] - counts[0] < 3 * np.sqrt(counts[peak])
    third, last = np.histogram(values, 4, weights=counts)[0][2:]
    smooth = np.corrcoef(np.log1p(np.arange(len(tail))), tail)[0, 1] < -SMOOTH_TAIL
    rising = np.maximum.accumulate(counts[: peak + 1])
    one_peak = (rising - counts[: peak + 1] <= 5 * np.sqrt(rising)).all()
    return bool(not by_frequency and smooth and one_peak and (2 * last < third or last < RARE_ROWS))


def _is_binary(y: Array) -> bool:
    """Return whether every label is 0 or 1, or is smoothed from those by one amount."""
    values = to_tensor(y).double()
    low = torch.minimum(values, 1 - values)[(values != IGNORED_LABEL) & values.isfinite()]
    return not len(low) or bool(low.max() - low.min() < 1e-6 and 0 <= low[0] < 1 - DOMINANT_SHARE)


def _summarise(y: Array) -> _Shard:
    if isinstance(y, np.ndarray) and is_text(y):
        present = np.array([item for item in y.flat if item is not None])
        return _Shard(len(y), "text", {}, False) if is_text(present) else _summarise(present)._replace(rows=len(y))
    values = to_tensor(y)
    kind, shares = "boolean" if values.dtype == torch.bool else "integer", False
    if values.ndim == 2 and values.numel() and kind == "integer":
        shares = not ((values < 0).any(1) | ((values.sum(1) - 1).abs() > SHARE_SLACK)).any()
    if values.is_floating_point():
        if any((part.frac().abs() > 0).any() for part in (values[:64], values)):  # the first rows mostly settle it
            return _Shard(len(y), "real", {}, shares)
        kind, values = "whole", values[values.isfinite()]
    distinct, counts = (part[: MAX_SIDE + 1].tolist() for part in values.unique(return_counts=True))
    return _Shard(len(y), kind, dict(zip(distinct, counts, strict=True)), shares)


def _unclear(reason: str) -> ValueError:
    return ValueError(
        f"`y` {reason}, so the task is unclear. Pass task='regression', task='classification' or task='multilabel'."
    )
