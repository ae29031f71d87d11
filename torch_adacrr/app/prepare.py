"""From a table and the settings to rows that can be fitted."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_adacrr import Votes

from .cells import is_blank, is_real_valued, new_class, read_classes, read_numbers, read_vectors, whole_number
from .embedding import best_device, embed
from .messages import Refusal, listed, tell
from .rows import MOST_CHARACTERS, Rows, feature_keys, numbered, shown_key
from .settings import Settings
from .tables import Table

MOST_REPORTED = 20


class Features(NamedTuple):
    X: np.ndarray  # zero for the rows that have a problem
    shown: list[Any]
    shown_keys: list[str]
    problems: dict[int, str]

    @property
    def usable(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.X)), list(self.problems))


def read_features(table: Table, settings: Settings, cache: Path, keys: list[str] | None = None) -> Features:
    """Embed the rows or read their numbers, and report those that have none. `keys` spare reading pictures again."""
    shown, problems = _read_shown(table, settings), dict[int, str]()
    if keys is None:
        keys = [""] * len(table)
        for row, item in enumerate(shown):
            try:
                keys[row] = shown_key(item)
            except (Refusal, OSError) as problem:
                problems[row] = str(problem)

    if settings.model is None:
        columns = [read_numbers(table, name) for name in settings.features]
        X = np.stack(columns, 1) if columns else read_vectors(table, settings.inputs[0])
        problems = dict.fromkeys(np.flatnonzero(~np.isfinite(X).all(1)).tolist(), "a feature is missing or infinite")
    else:
        items = {key: item for key, item in zip(keys, shown, strict=True) if key}
        vectors, unread = embed(items, bool(settings.image), settings.model, best_device(settings.device), cache)
        X = np.zeros((len(table), len(next(iter(vectors.values()), [0]))), "f4")
        for row, key in enumerate(keys):
            if key in vectors:
                X[row] = vectors[key]
            else:
                problems.setdefault(
                    row, unread.get(key, "it has no picture" if settings.image else "its text is empty")
                )
    X[list(problems)] = 0
    for row in sorted(problems)[:MOST_REPORTED]:
        tell(f"Left out {table.place(row)}{f', {shown[row]}' * isinstance(shown[row], Path)}: {problems[row]}.")
    if len(problems) > MOST_REPORTED:
        tell(f"{len(problems):,} rows were left out in all. Their added cells are empty in the output.")
    if len(problems) == len(table):
        raise Refusal(f"No row has anything to work on in {listed(settings.inputs)}.")
    return Features(X, shown, keys, problems)


def read_task(table: Table, settings: Settings) -> str:
    """Settle the task: one column of numbers that are not all whole is a regression's target."""
    if settings.task == "regression" and len(settings.label) > 1:
        raise Refusal(f"--label must name one column for a regression, got {listed(settings.label)}.")
    task = settings.task
    if task == "auto":
        cells = table.column(settings.label[0])
        task = "regression" if len(settings.label) == 1 and is_real_valued(cells) else "classification"
        texts = [str(cell) for cell in cells if not is_blank(cell)]
        if task == "classification" and len(set(texts)) > max(20, len(texts) / 2):
            raise Refusal(
                f"The column {settings.label[0]!r} has {len(set(texts)):,} distinct values in {len(texts):,} rows, "
                "so it may hold ids or quantities. If it holds the labels, pass --task classification or "
                "--task regression."
            )
    if task == "regression" and settings.verified:
        raise Refusal("--verified is for classes, but the labels are a regression's targets.")
    return task


class Targets(NamedTuple):
    """What a table says of its rows beside their features. It is read first, so that a mistake is found at once."""

    columns: list[list[Any]]
    known: dict[int, Any]
    ids: list[str] | None


def read_targets(table: Table, settings: Settings) -> Targets:
    ids = _read_ids(table, settings.id) if settings.id else None
    if settings.task == "regression":
        return Targets([read_numbers(table, settings.label[0]).tolist()], {}, ids)
    columns = read_classes(table, settings.label)
    classes = sorted({label for column in columns for label in column} - {None})
    if len(classes) < 2:
        raise Refusal(
            f"The labels in {listed(settings.label)} must have two classes or more, got {listed(classes) or 'none'}."
        )
    cells = (
        {row: str(cell) for row, cell in enumerate(table.column(settings.verified)) if not is_blank(cell)}
        if settings.verified
        else {}
    )
    labels = {cell: new_class(cell, classes) for cell in set(cells.values())}
    if added := sorted(set(labels.values()) - set(classes)):
        tell(f"Warning: the answers {listed(added)} in {settings.verified!r} became new classes.")
    return Targets(columns, {row: labels[cell] for row, cell in cells.items()}, ids)


def make_rows(features: Features, targets: Targets, settings: Settings) -> Rows:
    labels = list(zip(*targets.columns, strict=True))
    if settings.model is None:
        keys = {"content": feature_keys(features.X, labels), "shown": features.shown_keys}
    else:
        keys = {"content": features.shown_keys}
    keys |= {"id": targets.ids} if targets.ids else {}

    options: dict[str, Any] = {"task": settings.task, "seed": settings.seed, "device": best_device(settings.device)}
    y: Any = targets.columns[0]
    usable = features.usable & (np.isfinite(y) if settings.task == "regression" else True)
    options |= {} if usable.all() else {"sample_weight": usable}
    if settings.task == "classification":
        options["row_ids"] = numbered(keys["content"], labels)
    if len(targets.columns) > 1:
        votes = [
            (row, name, label)
            for row, own in enumerate(labels)
            for name, label in zip(settings.label, own, strict=True)
        ]
        y = Votes.from_long(*map(list, zip(*votes, strict=True)))
    return Rows(features.X, y, features.shown, keys, options, targets.known)


def _read_shown(table: Table, settings: Settings) -> list[Any]:
    if settings.image:
        return [_picture_source(cell, Path(settings.base)) for cell in table.column(settings.image)]
    if not settings.text:
        return [None] * len(table)
    # "nan" may be a real text.
    texts = ["" if cell is None or cell != cell else str(cell) for cell in table.column(settings.text)]
    for row, text in enumerate(texts):
        if len(text) > MOST_CHARACTERS:
            raise Refusal(
                f"{table.place(row)}: a text must have at most {MOST_CHARACTERS:,} characters, got {len(text):,}. "
                "Shorten it: a model reads only the first few hundred words."
            )
    return [text.encode(errors="replace").decode() for text in texts]


def _picture_source(cell: Any, base: Path) -> Path | bytes | None:
    """A cell holds a path or a file's content. Hugging Face's data sets hold both, in a mapping."""
    cell = cell.get("bytes") or cell.get("path") if isinstance(cell, dict) else cell
    return cell if isinstance(cell, bytes) else None if is_blank(cell) else base / str(cell).strip()


def _read_ids(table: Table, name: str) -> list[str]:
    first: dict[str, int] = {}
    for row, cell in enumerate(table.column(name)):
        text = str(cell).strip()
        # An export may write 17 as 17.0.
        text = text.partition(".")[0] if text.endswith(".0") and whole_number(text) is not None else text
        if is_blank(cell) or first.setdefault(text, row) != row:
            found = "none" if is_blank(cell) else f"{text!r}, as {table.place(first[text])} does"
            raise Refusal(f"{table.place(row)}: each row must have an id of its own in {name!r}, but this has {found}.")
    return list(first)
