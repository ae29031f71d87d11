"""The file of answers. Lines are only ever added to it, and the last line for a row wins."""

import functools
import json
import os
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from ..files import sync
from ..messages import tell
from .rows import Answers


class Read(NamedTuple):
    answers: Answers
    gone: int  # answers whose row is no longer in the data
    damaged: int  # lines


class AnswerFile:
    """Each line holds a row's `keys`, and its `answer` or `"undone": true`. `as_class` turns an answer into a class."""

    def __init__(self, path: Path, keys: dict[str, list[str]], as_class: Callable[[Any], Any]) -> None:
        self.path, self.keys, self.as_class = path, keys, functools.cache(as_class)
        self.rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        for kind, column in keys.items():
            for row, key in enumerate(column):
                self.rows[kind, key].append(row)

    def same_as(self, row: int) -> list[int]:
        """Return the rows that an answer for this one holds for: itself, and its copies unless they have ids."""
        return self._find({kind: column[row] for kind, column in self.keys.items()})

    def read(self, source: str | None = None) -> Read:
        """Return the answers that stand, or only the last that came from one `source`."""
        answers, gone, damaged = Answers(), set[str](), 0
        for text in self.path.read_bytes().splitlines() if self.path.exists() else ():
            try:
                line = json.loads(text)
                name, undone = line.get("id") or line["content"], line.get("undone")
                rows, answer = self._find(line), None if undone else line["answer"]
            except (ValueError, KeyError, AttributeError, TypeError):
                damaged += bool(text.strip())
                continue
            if source not in (None, line.get("source")):
                continue
            (gone.discard if rows or undone else gone.add)(name)
            for row in rows:
                answers[row] = answer
                if undone:
                    del answers[row]
        classes = {row: None if answer is None else self.as_class(answer) for row, answer in answers.items()}
        return Read(classes, len(gone), damaged)

    def read_and_report(self) -> Answers:
        answers, gone, damaged = self.read()
        if gone:
            tell(f"{gone:,} answers belong to rows that are not in the data now. They are kept in {self.path}.")
        if damaged:
            tell(f"{damaged:,} lines of {self.path} are incomplete, as after a crash, and were skipped.")
        return answers

    def add(self, answers: Answers, source: str) -> None:
        self._append({row: {"answer": label, "source": source} for row, label in answers.items()})

    def undo(self, row: int) -> None:
        self._append({row: {"undone": True}})

    def _append(self, lines: dict[int, dict[str, Any]]) -> None:
        """Return only once the lines are on the disk."""
        time, text = datetime.now(UTC).isoformat(timespec="seconds"), ""
        for row, line in lines.items():
            keys = {kind: column[row] for kind, column in self.keys.items() if column[row]}
            text += json.dumps(keys | line | {"time": time}) + "\n"
        with self.path.open("a+b") as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                text = text if file.read(1) == b"\n" else "\n" + text  # a torn line must not swallow this one
            file.write(text.encode())
            sync(file)

    def _find(self, line: dict[str, Any]) -> list[int]:
        if "id" in line and "id" in self.keys:
            return self.rows.get(("id", line["id"]), [])
        # Features change when they are computed again. What is shown then finds the row, if it finds only one.
        shown = self.rows.get(("shown", line.get("shown") or "none"), [])
        shown = shown or self.rows.get(("content", line.get("shown") or "none"), [])
        found = self.rows.get(("content", line["content"])) or self.rows.get(("shown", line["content"]), [])
        return found or (shown if len(shown) == 1 else [])
