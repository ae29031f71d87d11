"""The labels of a table, in each of their forms, as `fit` takes them."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from torch_adacrr import Votes

from ..messages import Refusal, counted, joined, listed, need, quoted
from ..settings import Settings
from .cells import is_blank, read_numbers
from .forms import as_lists, as_marks, tag_separator
from .limits import MOST_LABEL_CHARACTERS, odd_rows_allowed
from .names import Naming, read_renames, typed, warn_of_names
from .parquet import class_names
from .table import Table


class Vote(NamedTuple):
    voter: str  # empty if the table does not say
    label: Any
    weight: float = 1


@dataclass(frozen=True)
class TableLabels:
    """What a table says of its rows beside their features.

    Attributes:
        y: The labels, for `fit`.
        original: Each row's labels before any renaming. They put rows with equal features in a lasting order.
        classes: The classes or the tags, in order.
        known: The true labels from the column `--verified`, by row.
        separator: What stands between the tags in a cell, if they came as one text.
        votes: Each row's votes, where a row of the table has several.
        counts: How many labels name each class, where cells name them.
    """

    y: Any
    original: list[Any]
    classes: list[Any] = field(default_factory=list)
    naming: Naming = field(default_factory=Naming)
    known: dict[int, Any] = field(default_factory=dict)
    separator: str | None = None
    votes: list[list[Vote]] | None = None
    counts: Counter[Any] = field(default_factory=Counter)


def read_label_columns(table: Table, settings: Settings, renames: Sequence[str] = ()) -> TableLabels:
    """Read the labels in the settled form, and note what they are. `renames` are the options of this run."""
    if settings.form == "values":
        return _read_values(table, settings.label[0])
    read = _read_marks if settings.form in ("counts", "tags") else _read_names
    labels = read(table, settings, renames)
    if len(labels.classes) < (1 if settings.task == "multilabel" else 2):
        wanted = "a tag" if settings.task == "multilabel" else "two classes or more"
        raise Refusal(
            f"The labels in {listed(settings.label)} must have {wanted}, got {listed(labels.classes) or 'none'}."
        )
    return replace(labels, known=_read_verified(table, settings.verified, labels)) if settings.verified else labels


def as_column(labels: list[Any]) -> np.ndarray:
    """Return the labels as an array of objects, which can have gaps."""
    return np.fromiter(labels, object, len(labels))


def _read_values(table: Table, name: str) -> TableLabels:
    values = read_numbers(table, name)
    given = values[np.isfinite(values)]
    if not len(given):
        raise Refusal(f"The column {quoted(name)} must hold numbers for a regression, and has none.")
    table.notes.facts.append(
        f"Labels: numbers from {given.min():g} to {given.max():g} in {quoted(name)}, for a regression."
    )
    _note_unlabelled(table, len(values) - len(given))
    return TableLabels(values.tolist(), [(value,) for value in values.tolist()])


def _read_names(table: Table, settings: Settings, renames: Sequence[str]) -> TableLabels:
    """Read the forms in which cells name classes or tags."""
    form, names = settings.form, settings.label
    rows, separator = _read_cells(table, settings)
    as_label = typed({cell for row in rows for cell in row or ()} - {None})
    original = [None if row is None else tuple(as_label.get(cell) for cell in row) for row in rows]
    found = Counter(label for row in original for label in row or () if label is not None)
    naming = _naming(
        table, settings, renames, list(found), class_names(table, names[0]) if settings.class_numbers else []
    )
    as_class = naming.classes(found, table.notes)
    named = [None if row is None else [as_class.get(label) for label in row] for row in original]
    counts = Counter(label for row in named for label in row or () if label is not None)
    classes, where = sorted(counts), listed(names)

    y: Any
    if form == "classes":
        kind = f"a vote in each row of {where}" if settings.annotator else f"a class for each row, in {where}"
        y = as_column([row[0] if row else None for row in named])
    elif form == "votes":
        kind, y = f"votes, with a column for each of the annotators {where}", _votes(named, names)
    elif form == "vote lists":
        kind = f"a list of votes for each row, in {where}. If they are tags, pass --task multilabel"
        y = _votes(named, range(1, max(len(row or ()) for row in named) + 1))
    else:
        kind = f"a list of tags for each row, in {where}"
        kind += f", with {separator!r} between them. An empty cell has no tags" if separator else ""
        y = [None if row is None else {str(tag) for tag in row if tag is not None} for row in named]
    _note_classes(table, settings, kind, counts)
    labelled = sum(row is not None and (form == "tag lists" or any(own is not None for own in row)) for row in named)
    _note_unlabelled(table, len(table) - labelled)
    if counts and not naming.numbered:
        warn_of_names(counts, table.notes)
    votes = None
    if form in ("votes", "vote lists"):
        voters = names if form == "votes" else itertools.repeat("")
        votes = [[Vote(*own) for own in zip(voters, row or (), strict=False) if own[1] is not None] for row in named]
    return TableLabels(y, original, classes, naming, separator=separator, votes=votes, counts=counts)


def _read_cells(table: Table, settings: Settings) -> tuple[list[list[Any] | None], str | None]:
    """Return the cells that name each row's labels, with `None` for gaps, and what stood between tags."""
    columns, separator, odd = [table.column(name) for name in settings.label], None, dict[int, str]()

    def checked(cell: Any, row: int) -> Any:
        if not isinstance(cell, str | int | float | Decimal | None):
            odd[row] = f"a cell of {listed(settings.label)} must hold one label, got {quoted(cell)}"
            odd[row] += ". If it lists tags, pass --task multilabel" * isinstance(cell, list)
        elif not is_blank(cell):
            return cell
        return None

    rows: list[Any]
    if settings.form in ("classes", "votes"):
        # An export may hold each label in a list of one.
        columns = [[_only(own) for own in lists] if (lists := as_lists(column)) else column for column in columns]
        rows = list(zip(*columns, strict=True))
    elif not (rows := as_lists(columns[0]) or []):
        separator = tag_separator(columns[0])
        rows = [[] if is_blank(cell) else [tag.strip() for tag in str(cell).split(separator)] for cell in columns[0]]
    rows = [None if own is None else [checked(cell, row) for cell in own] for row, own in enumerate(rows)]
    _note_odd(table, odd)
    return _without_long(table, rows), separator


def _without_long(table: Table, rows: list[Any]) -> list[Any]:
    """A long label that few rows have is a text in the wrong place. As a class, it would take room on every row."""
    long = Counter(
        cell for row in rows for cell in row or () if isinstance(cell, str) and len(cell) > MOST_LABEL_CHARACTERS
    )
    stray = {cell for cell, count in long.items() if count <= odd_rows_allowed(len(table))}
    if not stray or 2 * long.total() > len(table):  # then classes are named so
        return rows
    places = [table.place(row) for row, own in enumerate(rows) if not stray.isdisjoint(own or ())]
    table.notes.warnings.append(
        f"Rare labels of over {MOST_LABEL_CHARACTERS} characters were read as no label, in {joined(places)}."
    )
    return [row and [None if cell in stray else cell for cell in row] for row in rows]


def _read_marks(table: Table, settings: Settings, renames: Sequence[str]) -> TableLabels:
    """Read the forms that have a column for each class or tag."""
    tags, names = settings.form == "tags", [table.names[table.find_column(name)].strip() for name in settings.label]
    marks, odd = as_marks(table, settings.label)
    valid = np.isnan(marks) | (np.isin(marks, (0, 1)) if tags else marks >= 0)
    for row, at in zip(*np.nonzero(~valid), strict=True):
        wanted = "0 or 1" if tags else "a number of at least 0"
        odd[int(row)] = f"the column {quoted(names[at])} must hold {wanted}, got {marks[row, at]:g}"
    _note_odd(table, odd)
    marks[list(odd)] = np.nan

    naming = _naming(table, settings, renames, names, [])
    as_class = naming.classes(
        Counter(dict(zip(names, map(round, np.nansum(marks, 0).tolist()), strict=True))), table.notes
    )
    merged = dict[str, np.ndarray]()
    for name, column in zip(names, marks.T, strict=True):
        if as_class[name] is not None:
            label = str(as_class[name])
            merged[label] = (
                np.fmax(merged.get(label, column), column) if tags else merged.get(label, 0) + np.nan_to_num(column)
            )
    if not merged:
        return TableLabels(None, [])
    matrix, classes, original = np.stack([*merged.values()], 1), list[Any](merged), list(map(tuple, marks.tolist()))
    totals, votes = matrix.sum(1), None
    if tags:
        kind = "tags, with a column of 0 and 1 for each"
        unlabelled = np.isnan(matrix).all(1)
        sizes = np.nansum(matrix, 0)
    else:
        unlabelled = totals == 0
        sizes = np.bincount(matrix[~unlabelled].argmax(1), minlength=len(classes))
        one_hot = np.isin(matrix, (0, 1)).all()
        kind = "a column for each class, with " + ("a 1 for the row's own" if one_hot else "its votes or its share")
        if not one_hot:
            votes = [[Vote("", classes[at], float(row[at])) for at in row.nonzero()[0]] for row in matrix]
        matrix = matrix / np.where(unlabelled, np.nan, totals)[:, None]
        if classes == [str(number) for number in range(len(classes))]:  # `fit` takes such names as numbers
            classes = list(range(len(classes)))
    _note_classes(table, settings, kind, Counter(dict(zip(classes, map(int, sizes), strict=True))))
    _note_unlabelled(table, int(unlabelled.sum()))
    y = need("pyarrow").table(list(matrix.T), names=list(merged))
    return TableLabels(y, original, classes if tags else sorted(classes), naming, votes=votes)


def _naming(table: Table, settings: Settings, renames: Sequence[str], found: list[Any], numbered: list[str]) -> Naming:
    return Naming(read_renames(renames, settings.rename, numbered or map(str, found), table.notes), numbered)


def _read_verified(table: Table, name: str, labels: TableLabels) -> dict[int, Any]:
    cells = table.column(name)
    cells = [_only(own) for own in lists] if (lists := as_lists(cells)) else cells
    rows = _without_long(table, [[] if is_blank(cell) else [str(cell)] for cell in cells])
    texts = {row: own[0] for row, own in enumerate(rows) if any(own)}
    as_class = {text: labels.naming.as_class(text, labels.classes) for text in set(texts.values())}
    if added := sorted(set(as_class.values()) - {None, *labels.classes}):
        table.notes.warnings.append(f"The answers {listed(added)} in {quoted(name)} became new classes.")
    known = {row: as_class[text] for row, text in texts.items() if as_class.get(text) is not None}
    table.notes.facts.append(f"{counted(len(known), 'row')} with a checked label in {quoted(name)}.")
    return known


def _votes(rows: list[Any], annotators: Sequence[Any]) -> Votes:
    """Each row has a label or a gap for the first so many `annotators`."""
    votes = [
        (row, name, label) for row, own in enumerate(rows) for name, label in zip(annotators, own or (), strict=False)
    ]
    return Votes.from_long(*(as_column([vote[part] for vote in votes]) for part in range(3)))


def _only(labels: list[Any] | None) -> Any:
    return None if not labels else labels[0] if all(label == labels[0] for label in labels) else labels


def _note_classes(table: Table, settings: Settings, kind: str, counts: Counter[Any]) -> None:
    sizes = joined([f"{quoted(label)} {count:,}" for label, count in counts.most_common()])
    noun = "tag" if settings.task == "multilabel" else "class"
    table.notes.facts += [f"Labels: {kind}.", f"{counted(len(counts), noun)}: {sizes}."]


def _note_unlabelled(table: Table, count: int) -> None:
    if count:
        table.notes.facts.append(f"{counted(count, 'row')} without a label.")


def _note_odd(table: Table, odd: dict[int, str]) -> None:
    table.refuse_many(odd)
    if odd:
        places = joined([table.place(row) for row in sorted(odd)])
        table.notes.warnings.append(f"A label was left out, in {places}: {odd[min(odd)]}.")
