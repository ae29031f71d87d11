"""From the rows of the table to those that are fitted. They differ only where the table has a row for each vote."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_adacrr import Votes

from ..embedding.encoders import best_device
from ..embedding.features import Features
from ..files import digest
from ..messages import counted, listed, quoted
from ..reading.cells import as_id, is_blank
from ..reading.labels import TableLabels, Vote, as_column
from ..reading.table import Table
from ..settings import Settings
from .keys import number_keys, order_ids
from .rows import ReviewRows

UNNAMED = "(no name)"
# Fewer distinct rows than this are the levels of a category, and no sign of votes.
FEW_ITEMS = 10


class Items(NamedTuple):
    rows: ReviewRows
    of_row: list[int]  # for each row of the table, its position in `rows`


def make_items(
    table: Table, features: Features, labels: TableLabels, ids: list[str] | None, settings: Settings
) -> Items:
    X, y, original, known, usable = features.X, labels.y, labels.original, labels.known, features.usable
    first = of_row = list(range(len(table)))
    votes = labels.votes
    if settings.annotator:
        of_row, first = _group(ids or _contents(features), usable)
        y, votes = _votes(table, settings.annotator, of_row, labels, len(first))
        X, usable, original = X[first], usable[first], [ids[row] if ids else "" for row in first]
        known = {of_row[row]: label for row, label in known.items()}
    elif settings.form == "classes":
        _warn_of_copies(table, features, labels, settings)

    shown_keys = [features.shown_keys[row] for row in first]
    keys = {"content": shown_keys} if settings.model else number_keys(X, original, shown_keys)
    keys |= {"id": [ids[row] for row in first]} if ids else {}
    options: dict[str, Any] = {"task": settings.task, "seed": settings.seed, "device": best_device(settings.device)}
    if settings.task == "regression":
        usable = usable & np.isfinite(y)
    else:
        # The reading has settled which labels mean none.
        options |= {"row_ids": order_ids(keys, original, settings.order), "ignore_index": -100}
    options |= {} if usable.all() else {"sample_weight": usable}
    shown = [features.shown[row] for row in first]
    return Items(ReviewRows(X, y, shown, keys, options, known, first, votes, Path(settings.base)), of_row)


def _contents(features: Features) -> list[str]:
    """Return what each row is about. A row that was left out has no content."""
    pairs = zip(features.shown_keys, features.X, strict=True)
    return [
        "" if row in features.problems else key + digest((own + 0).tobytes()) for row, (key, own) in enumerate(pairs)
    ]


def _group(keys: list[str], usable: np.ndarray) -> tuple[list[int], list[int]]:
    """Return each row's item, and each item's first usable row. A row with no key is an item by itself."""
    items, first = dict[str | int, int](), dict[int, int]()
    of_row = [items.setdefault(key or row, len(items)) for row, key in enumerate(keys)]
    for row, item in enumerate(of_row):
        if not usable[first.setdefault(item, row)] and usable[row]:
            first[item] = row
    return of_row, list(first.values())


def _votes(
    table: Table, column: str, of_row: list[int], labels: TableLabels, count: int
) -> tuple[Votes, list[list[Vote]]]:
    names = [UNNAMED if is_blank(cell) else as_id(cell) for cell in table.column(column)]
    cast = [
        ((item, name), label) for item, name, label in zip(of_row, names, labels.y, strict=True) if label is not None
    ]
    votes = dict(cast)
    items, voters = zip(*votes, strict=True)
    table.notes.facts.append(
        f"Merged the rows into {counted(count, 'item')}, with {counted(len(votes), 'vote')} from "
        f"{counted(len(set(voters)), 'annotator')}."
    )
    if repeats := len(cast) - len(votes):
        table.notes.warnings.append(
            f"Left out {counted(repeats, 'vote')} whose annotator voted on the same item again further down. If those "
            "are different items that look alike, tell them apart with --id."
        )
    if count == len(table):
        table.notes.warnings.append("No two rows are about the same item. If some are, name their column with --id.")
    by_item: list[list[Vote]] = [[] for _ in range(count)]
    for (item, voter), label in votes.items():
        by_item[item].append(Vote(voter, label))
    return Votes.from_long(list(items), as_column(list(voters)), as_column(list(votes.values()))), by_item


def _warn_of_copies(table: Table, features: Features, labels: TableLabels, settings: Settings) -> None:
    """Warn if the table looks like a row for each vote: many rows are copies, and copies differ in their labels."""
    contents, found = _contents(features), defaultdict(set)
    for content, label in zip(contents, labels.y, strict=True):
        found[content].add(label)
    if not FEW_ITEMS <= len(found) <= 0.8 * features.usable.sum() or all(len(own) == 1 for own in found.values()):
        return
    likely = []
    for at, name in enumerate(table.names):
        cells = [] if name in settings.columns else list(map(str, table.cells(at)))
        # An annotator is on many rows, and on each item once.
        if 0 < 2 * len(set(cells)) <= len(table) and len(set(zip(contents, cells, strict=True))) > 0.95 * len(table):
            likely.append(name)
    table.notes.warnings.append(
        f"The {len(table):,} rows hold only {len(found):,} distinct ones in {listed(settings.inputs)}, and each was "
        "judged by itself. If each row is one vote, name the column that says whose with --annotator"
        + (f", such as {quoted(likely[0])}." if likely else ".")
    )
