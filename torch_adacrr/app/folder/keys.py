"""How a row is recognised in a later run, after the data has been sorted, extended or exported again."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..files import digest

Keys = dict[str, list[str]]  # by kind, a key for each row


def number_keys(X: np.ndarray, labels: Sequence[Any], shown: list[str]) -> Keys:
    """Return the keys of rows that bring their own numbers. Equal rows need not be one thing, so they are numbered.

    `content` stands for the numbers, `shown` for the text or the picture, and `both` for the two together.
    """
    plain = [digest((np.asarray(row, "f4") + 0).tobytes()) for row in X]
    both = [_both(*pair) for pair in zip(plain, shown, strict=True)]
    return {"content": numbered(plain, labels), "shown": shown, "both": numbered(both, labels)}


def order_ids(keys: Keys, labels: Sequence[Any], order: str) -> list[str]:
    """Return the `row_ids` that fix the fair order. `order` is as in `Settings`."""
    if order == "id" and "id" in keys:
        return numbered(keys["id"], labels)
    if order != "position" and "shown" in keys:
        return numbered(list(map(_plain, keys["content"])), list(zip(labels, keys["shown"], strict=True)))
    return numbered(keys["content"], labels)


def numbered(keys: list[str], labels: Sequence[Any]) -> list[str]:
    """Return the keys, with a number after each repeat. Repeats are counted in the order of their labels."""
    seen, distinct = Counter[str](), list(keys)
    for row in sorted(range(len(keys)), key=lambda row: str(labels[row])):
        distinct[row] += f"-{seen[keys[row]]}" if seen[keys[row]] else ""
        seen[keys[row]] += 1
    return distinct


def identities(keys: Keys) -> list[str]:
    """Return what tells each row from the others. Copies of a text or a picture share theirs, unless they have ids."""
    return keys.get("id") or keys.get("both") or keys["content"]


class RowFinder:
    """From the keys that were saved with an answer to the rows that it holds for."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.rows: dict[str, dict[str, list[int]]] = {kind: defaultdict(list) for kind in keys}
        for kind, column in keys.items():
            for row, key in enumerate(column):
                self.rows[kind][key].append(row)

    def of(self, row: int) -> dict[str, str]:
        return {kind: column[row] for kind, column in self.keys.items() if column[row]}

    def find(self, saved: dict[str, Any]) -> list[int]:
        if "id" in saved and "id" in self.keys:
            return self._with("id", saved["id"])
        if found := self._with("both", saved.get("both")):
            return found
        content, shown = saved["content"], saved.get("shown")
        found = self._with("content", content) or self._with("shown", content)
        # The numbers of equal rows follow their positions, so among those it is what is shown that counts.
        is_repeated = content != _plain(content) or self._with("content", f"{content}-1")
        if is_repeated and shown and any(self.keys.get("shown", ())):
            found = [row for row in found if self.keys["shown"][row] == shown]
            found = found or self._with("both", _both(_plain(content), shown))
        # Features change when they are computed again. What is shown then finds the row, if it finds only one.
        alike = self._with("shown", shown) or self._with("content", shown)
        return found or (alike if len(alike) == 1 else [])

    def has_changed(self, saved: dict[str, Any], row: int) -> bool:
        """Return whether the row has nothing but its id in common with the one that was answered."""
        now = {_plain(self.keys[kind][row]) for kind in ("content", "shown") if kind in self.keys}
        return now.isdisjoint(_plain(saved[kind]) for kind in ("content", "shown") if kind in saved)

    def _with(self, kind: str, key: str | None) -> list[int]:
        return self.rows.get(kind, {}).get(key, []) if key else []


def _plain(key: str) -> str:
    return key.partition("-")[0]


def _both(content: str, shown: str) -> str:
    return digest(f"{content}{shown}".encode())
