"""The rows under review: what is fitted, what is shown, and how each row is recognised in a later run."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torch_adacrr import FitWarning, fit

from ..files import digest

Answers = dict[int, Any]  # by position, with `None` for "could not tell"


@dataclass(frozen=True)
class Rows:
    """Each list has an entry for every row.

    Attributes:
        shown: A text, a picture or `None`.
        keys: By kind, what recognises each row: its `content`, and perhaps its `id` and what is `shown` of it.
        options: Further arguments for `fit`.
        known: The answers that came with the data.
        table_rows: Where each row first stands in the table, which may have a row for each of its votes.
    """

    X: Any
    y: Any
    shown: list[Any]
    keys: dict[str, list[str]]
    options: dict[str, Any] = field(default_factory=dict)
    known: Answers = field(default_factory=dict)
    table_rows: list[int] | None = None

    def __len__(self) -> int:
        return len(self.shown)

    def number(self, row: int) -> int:
        """Return the number by which a person finds the row in the table."""
        return (self.table_rows[row] if self.table_rows else row) + 1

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


def suggested_labels(result: Any) -> list[Any]:
    """`result.suggested` would give every row the room of the longest label."""
    names = result.classes.tolist()
    return [names[index] for index in result.suggested_index.tolist()]


def tags_where(result: Any, chosen: Any) -> list[list[str]]:
    """Return the names of each row's `chosen` tags, from a boolean matrix of (rows, tags)."""
    tags: list[list[str]] = [[] for _ in range(len(chosen))]
    for row, at in chosen.reshape(len(chosen), -1).nonzero().tolist():
        tags[row].append(result.tag_names[at])
    return tags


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
