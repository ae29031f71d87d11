"""The rows under review: what is fitted, what is shown, and what each row is called."""

import functools
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_adacrr import fit_quietly

from ..files import digest
from ..messages import Refusal
from ..reading.labels import Vote
from ..reading.pictures import picture_bytes
from .keys import Keys
from .picked import held_back, with_answers, with_unswayed_audit

Answers = dict[int, Any]  # by position, with `None` for "could not tell"
MOST_VOTERS_NAMED = 5


@dataclass(frozen=True)
class ReviewRows:
    """Each list has an entry for every row.

    Attributes:
        shown: A text, a picture or `None`.
        keys: By kind, what recognises each row: its `content`, and perhaps its `id` and what is `shown` of it.
        options: Further arguments for `fit`.
        known: The answers that came with the data.
        table_rows: Where each row first stands in the table, which may have a row for each of its votes.
        votes: Each row's votes, if it may have several.
        base: The folder that pictures are named from.
    """

    X: Any
    y: Any
    shown: list[Any]
    keys: Keys
    options: dict[str, Any] = field(default_factory=dict)
    known: Answers = field(default_factory=dict)
    table_rows: list[int] | None = None
    votes: list[list[Vote]] | None = None
    base: Path | None = None

    def __len__(self) -> int:
        return len(self.shown)

    def is_fitted(self, row: int) -> bool:
        """Return whether the row has features, which a broken picture, for one, has not."""
        return self.options.get("sample_weight") is None or bool(self._weights[row])

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return np.array(list(map(float, self.options["sample_weight"])))

    def number(self, row: int) -> int:
        """Return the number by which a person finds the row in the table."""
        return (self.table_rows[row] if self.table_rows else row) + 1

    def file_name(self, row: int) -> str:
        path = self.shown[row]
        if not isinstance(path, Path):
            return ""
        return path.as_posix().removeprefix(f"{self.base.as_posix()}/") if self.base else path.as_posix()

    def name(self, row: int) -> str:
        own_id = f"id {self.keys['id'][row]}" if "id" in self.keys else ""
        return ", ".join(filter(None, [f"Row {self.number(row):,}", own_id, self.file_name(row)]))

    def describe_votes(self, row: int) -> str:
        """Return a row's votes by class, as in "cat (Ann, Bo), dog (Cy)"."""
        voters, totals = defaultdict[Any, list[str]](list), defaultdict[Any, float](float)
        for voter, label, count in self.votes[row] if self.votes else ():
            voters[label] += [voter] if voter else []
            totals[label] += count
        ranked = sorted(totals, key=lambda label: (-totals[label], str(label)))
        named = {label: ", ".join(own) for label, own in voters.items() if len(own) <= MOST_VOTERS_NAMED}
        parts = [f"{label} ({named.get(label) or format(totals[label], 'g')})" for label in ranked]
        return "a tie of " * (len(ranked) > 1 and totals[ranked[0]] == totals[ranked[1]]) + ", ".join(parts)

    def picture(self, row: int) -> Any:
        """Return the picture that was fitted, or `None` if the row had none. Refuse one that has changed since."""
        shown, key = self.shown[row], self.keys.get("shown", self.keys["content"])[row]
        if isinstance(shown, str | None) or not key:
            return None
        if not isinstance(shown, Path):
            return shown
        try:
            content = picture_bytes(shown)
        except (Refusal, OSError):
            content = b""
        if digest(content) != key:
            raise Refusal(f"The picture {self.file_name(row)} has been moved or changed since the fit.")
        return content

    def fit(self, answers: Answers, picked: Collection[int] = ()) -> tuple[Any, list[str]]:
        """Return the result with these answers, and the text of its warnings. `picked` rows stay out of the audit."""
        if self.options.get("task", "classification") != "classification":
            return self._fit(self.X)
        verified = self.known | {row: own for row, own in answers.items() if own is not None or row not in self.known}
        held = Answers()
        if picked := set(picked) - self.known.keys():
            order, classes = self._unanswered
            held = {row: verified.pop(row) for row in held_back(order, verified.keys() - picked, picked)}
            # The fit must see a new class once, to give it an output.
            fitted = {None, *classes, *verified.values()}
            for row in {label: row for row, label in held.items() if label not in fitted}.values():
                verified[row] = held.pop(row)
        result, warnings = self._fit(self.X, verified=verified)
        result = with_answers(result, {row: label for row, label in held.items() if label is not None})
        if picked and result.audit:
            asked = {row: label for row, label in verified.items() if row not in picked}
            result = with_unswayed_audit(result, self._fit(self.X, verified=asked)[0].audit)
        return self._with_ties_settled(result), warnings

    def _with_ties_settled(self, result: Any) -> Any:
        """The fit breaks ties at random, which must not decide whether a row is changed or suspected."""
        if not self.votes:
            return result

        def lead(row: int, first: Any, second: Any) -> float:
            return sum(count * ((label == first) - (label == second)) for _, label, count in self.votes[row])  # type: ignore[index]

        pairs = enumerate(zip(given_labels(result), suggested_labels(result), strict=True))
        return result.with_suggested_as_given([row for row, own in pairs if own[0] != own[1] and lead(row, *own) <= 0])

    @property
    def fair_order(self) -> np.ndarray:
        return self._unanswered[0]

    @functools.cached_property
    def _unanswered(self) -> tuple[np.ndarray, list[Any]]:
        """The fair order and the classes. Neither depends on the features, so one of those is enough."""
        result = self._fit(np.ascontiguousarray(as_matrix(self.X)[:, :1]))[0]
        return result.to_verify(len(self)).cpu().numpy(), result.classes.tolist()

    def _fit(self, X: Any, **more: Any) -> tuple[Any, list[str]]:
        options: dict[str, Any] = {"task": "classification", "progress": False} | self.options | more
        result, warnings = fit_quietly(X, self.y, **options)
        return result, list(map(str, warnings))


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


def alternative_labels(result: Any) -> list[Any]:
    """As above, so the classes are first given their positions as names."""
    names = result.classes.tolist()
    numbered = replace(result, classes=torch.arange(len(names), device=result.given_index.device))
    return [names[index] for index in numbered.alternative.tolist()]


def tags_where(result: Any, chosen: Any) -> list[list[str]]:
    """Return the names of each row's `chosen` tags, from a boolean matrix of (rows, tags)."""
    tags: list[list[str]] = [[] for _ in range(len(chosen))]
    for row, at in chosen.reshape(len(chosen), -1).nonzero().tolist():
        tags[row].append(result.tag_names[at])
    return tags
