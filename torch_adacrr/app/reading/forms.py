"""Which form the labels have. Where two readings are likely, a refusal names the option that settles it."""

import ast
import contextlib
import functools
import json
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_adacrr import task_of

from ..messages import Refusal, listed, quoted
from .cells import is_blank, parse_numbers, whole_number
from .limits import odd_rows_allowed
from .numbers import in_either_mark
from .parquet import class_names
from .table import Table
from .text import fold

TASKS = {
    "classes": "classification",  # one column, with a class in each cell
    "votes": "classification",  # a column for each annotator
    "vote lists": "classification",  # one column, which lists each row's votes
    "counts": "classification",  # a column for each class, with 0 and 1, counts of votes or shares
    "tags": "multilabel",  # a column of 0 and 1 for each tag
    "tag lists": "multilabel",  # one column, which lists each row's tags
    "values": "regression",
}
SHARE_SLACK, NO_LABEL = 0.05, -100
TAG_SEPARATORS = "|;,"
TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}
# With more distinct values than this, a column is no short list of classes.
MANY_NUMBERS = 20
# Annotators agree more often than by chance, by at least this share of what is possible. Classes and tags do not.
LEAST_AGREEMENT = 0.05


def settle_form(table: Table, names: Sequence[str], task: str, columns_are: str | None) -> str:
    """Return the form of the labels in these columns, as a key of `TASKS`."""
    if len(names) > 1 and task == "regression":
        raise Refusal(f"--label must name one column for a regression, got {listed(names)}.")
    if columns_are and (len(names) == 1 or task == "multilabel"):
        raise Refusal("--columns-are is for classes in several --label columns. Leave it out.")
    if task == "regression":
        return "values"
    if len(names) == 1:
        return _form_of_one(table, names[0], task)
    if task == "multilabel":
        return "tags"
    if columns_are:
        return "votes" if columns_are == "annotators" else "counts"
    return _form_of_many(table, names, task)


def as_lists(cells: list[Any]) -> list[Any] | None:
    """Return each cell as a list, or `None` where it is blank, if most cells are lists or are written as lists."""
    parse = functools.cache(_parse_list)
    lists = [parse(cell) if isinstance(cell, str) else _as_list(cell) for cell in cells]
    filled = [own for cell, own in zip(cells, lists, strict=True) if not is_blank(cell)]
    if 2 * sum(own is not None for own in filled) <= len(filled):
        return None
    return [None if is_blank(cell) else [cell] if own is None else own for cell, own in zip(cells, lists, strict=True)]


def tag_separator(cells: list[Any]) -> str:
    """Return what stands between the tags in a cell. Spaces do only if that leaves fewer tags than distinct cells."""
    texts = {str(cell) for cell in cells if not is_blank(cell)}
    spaces = len({word for text in texts for word in text.split()}) < len(texts)
    return next((mark for mark in TAG_SEPARATORS if any(mark in text for text in texts)), " " if spaces else "|")


def as_marks(table: Table, names: Sequence[str]) -> tuple[np.ndarray, dict[int, str]]:
    """Return these columns as a matrix of numbers, with NaN for gaps, and the rows that hold something else.

    True and yes are 1. If the cells hold only one value, such as x, then it is 1 and an empty cell is 0.
    Smoothed 0 and 1 are those, and beside them -1 is a gap.
    """
    columns = [
        [TRUTH.get(cell.strip().lower(), cell) if isinstance(cell, str) else cell for cell in table.column(name)]
        for name in names
    ]
    if len({fold(cell) for cell in {str(cell) for column in columns for cell in column if not is_blank(cell)}}) == 1:
        columns = [
            [0 if is_blank(cell) else cell if whole_number(str(cell)) == 0 else 1 for cell in column]
            for column in columns
        ]
    parsed = [parse_numbers(column, table.dialect.decimal_mark) for column in columns]
    for numbers, rows in parsed:
        rows += np.flatnonzero(np.isinf(numbers)).tolist()
        numbers[rows] = numbers[numbers == NO_LABEL] = np.nan
    odd = {
        row: f"the column {quoted(name)} must hold a number, got {quoted(column[row])}"
        for name, column, (_, rows) in zip(names, columns, parsed, strict=True)
        for row in rows
    }
    marks = np.stack([numbers for numbers, _ in parsed], 1)
    if set(given := np.unique(marks[~np.isnan(marks)])) == {-1, 0, 1}:
        marks[marks < 0] = np.nan
    return marks.round() if len(given) == 2 and (given % 1).all() and task_of(given) != "regression" else marks, odd


def _form_of_one(table: Table, name: str, task: str) -> str:
    cells = table.column(name)
    lists = as_lists(cells)
    if lists and task != "classification" and _are_vectors([own for own in lists if own]):
        raise Refusal(
            f"The lists in {quoted(name)} may have an entry for each class or tag, which must then be columns. If "
            "they are votes, pass --task classification."
        )
    if task == "multilabel":
        marks, odd = as_marks(table, [name])
        return "tags" if not (lists or odd) and np.isin(marks[~np.isnan(marks)], (0, 1)).all() else "tag lists"
    if lists:
        several = [own for own in lists if own and len(own) > 1]
        if len(several) <= odd_rows_allowed(len(table)):
            return "classes"
        if task == "classification" or 10 * sum(len({*map(str, own)}) < len(own) for own in several) > len(several):
            return "vote lists"
        return "tag lists"
    if task == "classification" or class_names(table, name):
        return "classes"

    counts = Counter(str(cell).strip() for cell in cells if not is_blank(cell))
    numbers = Counter({text: count for text, count in counts.items() if _is_number(text)})
    if 2 * numbers.total() > counts.total() and _are_amounts(numbers, name, table):
        return "values"
    if len(counts) > max(MANY_NUMBERS, counts.total() / 2):
        raise Refusal(
            f"The column {quoted(name)} has {len(counts):,} distinct values in {counts.total():,} rows, so it may hold "
            "ids or quantities. If it holds the labels, pass --task classification, regression or multilabel."
        )
    for text in counts:
        if len(parts := re.split(rf"\s*[{TAG_SEPARATORS}]\s*", text)) > 1 and {*parts} <= counts.keys():
            raise Refusal(
                f"A label such as {quoted(text)} may list tags, or be one class. Pass --task multilabel or "
                "--task classification."
            )
    return "classes"


def _are_vectors(lists: list[list[Any]]) -> bool:
    """Return whether the lists all have one length of two or more, and hold only numbers from 0 to 1."""
    if len(lengths := set(map(len, lists))) != 1 or lengths == {1}:
        return False
    return all(0 <= number <= 1 for number in parse_numbers(list({str(cell) for own in lists for cell in own}))[0])


def _are_amounts(numbers: Counter[str], name: str, table: Table) -> bool:
    """Ask the library what these cells are. A file has no types, so 3.0 goes to it as an integer."""
    whole = [number for text in numbers.elements() if (number := whole_number(text)) is not None]
    # A slip of the finger among a few class numbers does not make them real values.
    slips = min(odd_rows_allowed(len(table)), 3) * (2 < len(numbers) <= MANY_NUMBERS)
    if numbers.total() - len(whole) > slips:
        values = parse_numbers(list(numbers), table.dialect.decimal_mark)[0].repeat(list(numbers.values()))
        return not (values % 1 > 0).any() or task_of(values) == "regression"
    try:
        return task_of(whole, ignore_index=NO_LABEL) == "regression"
    except ValueError:
        raise Refusal(
            f"The {len(numbers):,} whole numbers in {quoted(name)} may be classes or a quantity, such as an age. Pass "
            "--task classification or --task regression."
        ) from None


def _form_of_many(table: Table, names: Sequence[str], task: str) -> str:
    marks, odd = as_marks(table, names)
    given, few = marks[~np.isnan(marks)], odd_rows_allowed(len(table))
    if len(odd) > few or not len(given) or any(class_names(table, name) for name in names):
        return "votes"
    totals, binary = np.nansum(marks, 1), (~np.isin(marks, (0, 1)) & ~np.isnan(marks)).any(1).sum() <= few
    if given.min() >= 0 and (given % 1).any() and (abs(totals[totals > 0] - 1) > SHARE_SLACK).sum() <= few:
        return "counts"
    if task == "auto" and (given % 1).any() and len(set(given)) > max(MANY_NUMBERS, len(given) / 2):
        raise Refusal(
            f"The columns {listed(names)} hold real values. For a regression, name one of them. If each scores one "
            "class, pass --columns-are classes."
        )
    if given.min() < 0:
        return "votes"
    if not binary and not (given % 1).any() and len(set(totals[totals > 0])) == 1:
        return "counts"
    # Annotators and rules skip rows, but a row that has been tagged is filled in whole. Counts may leave out zeros.
    skipped = (np.isnan(marks).any(1) & ~np.isnan(marks).all(1)).sum() > few and (binary or given.min() == 0)
    if skipped or (given % 1).any() or _agreement(marks) >= LEAST_AGREEMENT:
        if binary and task == "auto":
            raise Refusal(
                f"The columns {listed(names)} may be annotators' votes, or tags. Pass --columns-are annotators or "
                "--task multilabel."
            )
        if not binary:
            table.notes.facts.append("If each --label column scores one class, pass --columns-are classes.")
        return "votes"
    if binary and (totals > 1).sum() <= few:
        if task == "auto" and (totals == 0).sum() > few:
            raise Refusal(
                "A row with no 1 may have no label, or no tags. Pass --columns-are classes or --task multilabel."
            )
        return "counts"
    if binary:
        return "votes" if task == "classification" else "tags"
    raise Refusal(
        f"The columns {listed(names)} do not agree with each other, so they may count the votes for each class, or be "
        "annotators. Pass --columns-are classes or --columns-are annotators."
    )


def _agreement(marks: np.ndarray) -> float:
    """Return Cohen's kappa, pooled over the pairs of columns."""
    rows, columns = np.nonzero(~np.isnan(marks))
    values = np.unique(marks[rows, columns], return_inverse=True)[1]
    # Each figure counts ordered pairs of cells in two columns: within a row, or for chance, from any two rows.
    pairs = _pairs(rows)
    if not pairs:
        return 1.0
    kinds = int(values.max()) + 1
    observed = _pairs(rows * kinds + values) / pairs
    chance = (_pairs(values) - _pairs(columns * kinds + values)) / (_pairs(np.zeros_like(rows)) - _pairs(columns))
    return (observed - chance) / (1 - chance) if chance < 1 else 1.0


def _pairs(groups: np.ndarray) -> float:
    sizes = np.unique(groups, return_counts=True)[1].astype(float)
    return float(sizes @ (sizes - 1))


def _is_number(text: str) -> bool:
    """A sign of money or per cent may be part of a class's name, unless the number is written out in full."""
    formatted = in_either_mark(text) != (None, None) and re.search(r"\d[.,' ]\d|\d{3}", text)
    return bool(formatted or re.fullmatch(r"[+\u2212-]?[.,]*\d[\d.,]*([eE][+-]?\d+)?", text))


def _parse_list(text: str) -> list[Any] | None:
    """A list in a CSV file is written as JSON, or as Python or NumPy prints it."""
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")) or len(text) > 100_000:
        return None
    with contextlib.suppress(ValueError, RecursionError):
        return list(json.loads(text))
    if re.fullmatch(r"\[[\d\s-]+\]", text):
        return text[1:-1].split()
    with (
        contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError),
        warnings.catch_warnings(action="ignore"),
    ):
        return list(ast.literal_eval(re.sub(r"'\s+'", "', '", text)))
    return None


def _as_list(cell: Any) -> list[Any] | None:
    return cell.tolist() if isinstance(cell, np.ndarray) else cell if isinstance(cell, list) else None
