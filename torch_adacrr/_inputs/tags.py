"""Tags given as a list for each row, as labelling tools export them."""

from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from .._rows.group import Group
from .arrays import is_gap
from .gaps import is_missing_text, is_no_label
from .limits import check_tags

LISTS = (list, tuple, set, frozenset, np.ndarray)


def tag_lists(y: Any, multilabel: bool) -> list[Any] | None:
    """Return each row's tags if `y` lists them, and `None` if it is anything else.

    Lists that all have one length are a matrix, unless the task is `multilabel` and they hold more than 0 and 1.
    """
    if isinstance(y, Tensor | str) or len(getattr(y, "shape", (0,))) != 1 or not hasattr(y, "__len__"):
        return None
    if not hasattr(y, "__iter__") or getattr(getattr(y, "dtype", None), "kind", "O") != "O":
        return None
    if not isinstance(next((row for row in _items(y) if not _is_gap(row)), None), LISTS):
        return None
    rows = [None if _is_gap(row) else row for row in _items(y)]
    lists = [row for row in rows if row is not None]
    if not all(isinstance(row, LISTS) and all(map(_is_tag, row)) for row in lists):
        return None
    uneven = len({len(row) for row in lists}) > 1 or any(isinstance(row, set | frozenset) for row in lists)
    named = multilabel and any(isinstance(tag, str) or (tag or 0) > 1 for row in lists for tag in row)
    return rows if uneven or named or (multilabel and not len(lists[0])) else None


def tag_matrix(rows: list[Any], group: Group, names: list[str] | None = None) -> tuple[np.ndarray, list[str]]:
    """Return a column of 0 and 1 for each tag, and the tags' names. A row that is `None` has no label."""
    rows = list(map(_without_gaps, rows))
    used = {tag for row in rows if row is not None for tag in row}
    if names is None:
        every_tag = set().union(*group.gather(used))
        names = list(dict.fromkeys(map(str, sorted(every_tag, key=lambda tag: (isinstance(tag, str), tag)))))
    column = {name: number for number, name in enumerate(names)}
    for tag in [tag for tag in used if str(tag) not in column][:1]:
        raise ValueError(f"`y` must list only tags of the fit, such as {names[0]!r}, got {tag!r}.")
    check_tags(len(rows), len(names), features=0)
    matrix = np.zeros((len(rows), len(names)), np.float16)
    for number, row in enumerate(rows):
        matrix[number, slice(None) if row is None else [column[str(tag)] for tag in row]] = np.nan if row is None else 1
    return matrix, names


def _is_tag(item: Any) -> bool:
    return isinstance(item, str | Integral) or is_gap(item)


def _without_gaps(row: Any) -> list[Any] | None:
    """An empty list has no tags, but one of nothing but gaps has no label."""
    if row is None:
        return None
    tags = [tag for tag in row if not is_gap(tag) and not is_no_label(tag, None)]
    return tags if tags or not len(row) else None


def _is_gap(row: Any) -> bool:
    return is_gap(row) or is_missing_text(row)


def _items(column: Any) -> Any:
    """A polars or Arrow column yields its own kinds of list, unless it is asked for Python's."""
    if hasattr(column, "to_pylist"):
        return column.to_pylist()
    return column.to_list() if hasattr(column, "to_list") else column
