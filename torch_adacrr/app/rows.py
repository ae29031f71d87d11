"""The rows under review: what is fitted, what is shown, and how each row is recognised in a later run."""

import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from .._core.warnings import FitWarning
from .._fit import fit
from .files import digest
from .pictures import picture_bytes

MOST_CHARACTERS = 100_000
Answers = dict[int, Any]  # by position, with `None` for "could not tell"


@dataclass(frozen=True)
class Rows:
    """Each list has an entry for every row.

    Attributes:
        shown: A text, a picture or `None`.
        keys: By kind, what recognises each row: its `content`, and perhaps its `id` and what is `shown` of it.
        options: Further arguments for `fit`.
        known: The answers that came with the data.
    """

    X: Any
    y: Any
    shown: list[Any]
    keys: dict[str, list[str]]
    options: dict[str, Any] = field(default_factory=dict)
    known: Answers = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.shown)

    def fit(self, answers: Answers) -> tuple[Any, list[str]]:
        """Return the result with these answers, and the text of its warnings."""
        options: dict[str, Any] = {"task": "classification", "progress": False} | self.options
        if options["task"] == "classification":
            told = {row: label for row, label in answers.items() if label is not None or row not in self.known}
            options["verified"] = self.known | told
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            result = fit(self.X, self.y, **options)
        return result, [str(item.message) for item in caught if issubclass(item.category, FitWarning)]


def as_matrix(X: Any) -> np.ndarray:
    """Return the features as an array on the CPU, without a copy where they are one already."""
    matrix = X.detach().cpu().float().numpy() if isinstance(X, torch.Tensor) else np.asarray(X)
    if matrix.ndim != 2:
        raise ValueError(
            f"`X` must be a dense matrix of (rows, features), got a {type(X).__name__} of shape {matrix.shape}."
        )
    return matrix


def given_labels(result: Any) -> list[Any]:
    """Return each row's given label, or `None`. With votes, it is the commonest."""
    names = [*result.classes.tolist(), None]
    return [names[index] for index in result.given_index.tolist()]


def shown_key(shown: Any) -> str:
    """Return the key of a text or a picture. A text keeps it when its spacing or its line ends change."""
    if shown is None or isinstance(shown, str):
        words = unicodedata.normalize("NFC", shown or "").split()
        return digest(" ".join(words).encode(errors="replace")) if words else ""
    return digest(picture_bytes(shown))


def feature_keys(X: np.ndarray, labels: list[Any]) -> list[str]:
    """Return a key for each row of numbers. Rows that are equal need not be one thing, so they are numbered."""
    return numbered([digest((np.asarray(row, "f4") + 0).tobytes()) for row in X], labels)


def numbered(keys: list[str], labels: list[Any]) -> list[str]:
    """Return the keys, with a number after each repeat. Repeats are counted in the order of their labels."""
    seen, distinct = Counter[str](), list(keys)
    for row in sorted(range(len(keys)), key=lambda row: str(labels[row])):
        distinct[row] += f"-{seen[keys[row]]}" if seen[keys[row]] else ""
        seen[keys[row]] += 1
    return distinct
