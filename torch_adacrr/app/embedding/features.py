"""Each row's features, and what is shown of it."""

import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files import digest
from ..messages import Refusal, listed, tell
from ..reading.cells import read_numbers, read_texts, read_vectors
from ..reading.layouts import find_pictures
from ..reading.pictures import picture_bytes
from ..reading.table import Table
from ..settings import Settings
from .cache import embed

MOST_REPORTED = 20


class Inputs(NamedTuple):
    """What the table itself holds. It is quick to read, so a mistake is found before anything is embedded."""

    shown: list[Any]  # a text, a picture or `None`
    numbers: np.ndarray | None


class Features(NamedTuple):
    X: np.ndarray  # zero for the rows that have a problem
    shown: list[Any]
    shown_keys: list[str]
    problems: dict[int, str]
    recipe: dict[str, Any]  # the encoder's

    @property
    def usable(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.X)), list(self.problems))


def read_inputs(table: Table, settings: Settings) -> Inputs:
    shown: list[Any] = [None] * len(table)
    if settings.image:
        shown = find_pictures(table, settings.image, Path(settings.base), Path(settings.data).name.partition(".")[0])
    elif settings.text:
        shown = read_texts(table, settings.text)
    if settings.features:
        return Inputs(shown, np.stack([read_numbers(table, name) for name in settings.features], 1))
    return Inputs(shown, read_vectors(table, settings.embedding) if settings.embedding else None)


def make_features(
    table: Table, inputs: Inputs, settings: Settings, folder: Path, keys: list[str] | None = None
) -> Features:
    """Embed the rows unless they have numbers, and report those left out. `keys` spare reading pictures again."""
    (shown, X), problems, recipe = inputs, dict[int, str](), dict[str, Any]()
    if keys is None:
        keys = [""] * len(table)
        for row, item in enumerate(shown):
            try:
                keys[row] = shown_key(item)
            except (Refusal, OSError) as problem:
                problems[row] = str(problem)

    if X is None:
        items = {key: item for key, item in zip(keys, shown, strict=True) if key}
        vectors, unread, recipe = embed(items, settings, folder / "embeddings")
        X = np.zeros((len(table), len(next(iter(vectors.values()), [0]))), "f4")
        for row, key in enumerate(keys):
            if key in vectors:
                X[row] = vectors[key]
            else:
                empty = "it has no picture" if settings.image else "its text is empty"
                problems.setdefault(row, unread.get(key, empty))
    else:
        problems = {}  # a picture that is only shown may be missing
    problems |= dict.fromkeys(np.flatnonzero(~np.isfinite(X).all(1)).tolist(), "a feature is missing or infinite")
    problems |= table.notes.left_out
    X[list(problems)] = 0
    for row in sorted(problems)[:MOST_REPORTED]:
        path = f", {shown[row]}" if isinstance(shown[row], Path) else ""
        tell(f"Left out {table.place(row)}{path}: {problems[row]}.")
    if len(problems) > MOST_REPORTED:
        tell(f"{len(problems):,} rows were left out in all. They have no suggestion in the output.")
    if len(problems) == len(table):
        advice = " Give each picture's path with its ending, or name their folder with --image-folder."
        raise Refusal(f"No row has anything to work on in {listed(settings.inputs)}.{advice * bool(settings.image)}")
    return Features(X, shown, keys, problems, recipe)


def shown_key(shown: Any) -> str:
    """Return the key of a text or a picture. A text keeps it when its spacing or its line ends change."""
    if shown is None or isinstance(shown, str):
        words = unicodedata.normalize("NFC", shown or "").split()
        return digest(" ".join(words).encode(errors="replace")) if words else ""
    return digest(picture_bytes(shown))
