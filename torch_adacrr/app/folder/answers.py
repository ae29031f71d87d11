"""The file of answers. Lines are only ever added to it, by one run at a time, and the last line for a row wins."""

import contextlib
import functools
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from torch_adacrr.disk import sync

from .. import upgrade
from ..messages import Refusal, need, tell
from .keys import Keys, RowFinder
from .rows import Answers

PAGE, SHEET, SUSPECTS, OPENED, LOOK = "page", "sheet", "suspects", "opened", "look"


class Answer(NamedTuple):
    """What stands for a row.

    Attributes:
        label: The class, or `None` for "could not tell".
        picked: Whether the row was picked as a suspect or by the reviewer, and has not been asked in its turn.
        looks: What was said each time that the row was asked in its turn. It is empty once the answer was mended.
        line: The line of the file.
        saved: All that this line holds.
    """

    label: Any
    picked: bool
    looks: tuple[Any, ...]
    line: int
    saved: dict[str, Any]


def as_words(label: Any) -> str:
    return "“can't tell”" if label is None else f"“{label}”"


@contextlib.contextmanager
def sole_writer(answers: Path) -> Iterator[None]:
    """Keep other runs away from these answers, and from the outputs that are made of them."""
    filelock = need("filelock")
    try:
        lock = filelock.FileLock(answers.with_name(f".{answers.name}.lock"), timeout=0).acquire()
    except filelock.Timeout:
        raise Refusal(
            f"Another run is using {answers}. If it is a review, press Finish on its page or Ctrl-C in its terminal, "
            "and then try again. Several people can share one page by opening its address."
        ) from None
    with lock:
        yield


class AnswerFile:
    """docs/folder.md describes the lines. `as_class` turns an answer into a class."""

    def __init__(self, path: Path, keys: Keys, as_class: Callable[[Any], Any]) -> None:
        self.path, self.finder, self.as_class = path, RowFinder(keys), functools.cache(as_class)
        self.standing: dict[int, Answer] = {}
        self.from_sheet = Answers()  # the last that a sheet said of each row
        self.lines = 0
        self._history: dict[int, list[tuple[int, Answer | None]]] = defaultdict(list)

    def read(self) -> None:
        """Read the file, once, and tell of the lines that cannot be used."""
        gone, damaged = set[str](), 0
        for text in self.path.read_bytes().splitlines() if self.path.exists() else ():
            self.lines += 1
            try:
                saved = upgrade.answer_line(json.loads(text))
                name, found = saved.get("id") or saved["content"], self._apply(saved)
                (gone.add if "answer" in saved and not found else gone.discard)(name)
            except Refusal as refusal:
                raise Refusal(
                    f"The answers in {self.path} do not fit these labels. {refusal} Keep the answers to another "
                    "question in another place."
                ) from None
            except (ValueError, KeyError, AttributeError, TypeError):
                damaged += bool(text.strip())
        if gone:
            tell(f"{len(gone):,} answers belong to rows that are not in the data now. They are kept in {self.path}.")
        if damaged:
            tell(f"{damaged:,} lines of {self.path} are incomplete, as after a crash, and were skipped.")

    def labels(self) -> Answers:
        return {row: answer.label for row, answer in self.standing.items()}

    def label_of(self, row: int) -> Any:
        return self.standing[row].label if row in self.standing else None

    def picked(self) -> set[int]:
        return {row for row, answer in self.standing.items() if answer.picked}

    def version(self, row: int) -> int:
        """Return a number that changes whenever the row's answer does. It is 0 for a row that never had one."""
        history = self._history.get(row)
        return history[-1][0] if history else 0

    def unseen(self, answers: Answers, seen: Answers) -> list[int]:
        """Return the rows where `answers` would replace an answer that the reviewer has not `seen`.

        This is the one rule of every view and of the sheet: such an answer stays, and the reviewer is told of it.
        """
        standing = {row: self.standing[row].label for row in answers if row in self.standing}
        return [row for row, label in standing.items() if label not in (answers[row], seen.get(row, answers[row]))]

    def add(self, answers: Answers, source: str, given: list[Any]) -> None:
        self._append({row: {"answer": label, "given": given[row], "source": source} for row, label in answers.items()})

    def add_look(self, row: int, label: Any, given: list[Any]) -> None:
        """The first answer stands against a second look that differs, until a third settles it."""
        first = self.standing[row]
        answer = label if len(first.looks) > 1 else first.label
        self._append({row: {"answer": answer, "look": label, "given": given[row], "source": LOOK}})

    def remove(self, row: int) -> None:
        self._append({row: {"undone": True}})

    def take_back(self, rows: Iterable[int]) -> None:
        """Put these rows back as they were before their last lines."""
        self._append({row: {"taken_back": True} for row in rows})

    def _append(self, lines: dict[int, dict[str, Any]]) -> None:
        """Return only once the lines are on the disk. If that fails, none of them counts."""
        time = datetime.now(UTC).isoformat(timespec="seconds")
        saved = [self.finder.of(row) | line | {"time": time} for row, line in lines.items()]
        content = "".join(json.dumps(line) + "\n" for line in saved).encode()
        with self.path.open("a+b", buffering=0) as file:
            if size := file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                content = content if file.read(1) == b"\n" else b"\n" + content  # a torn line must not swallow this one
            try:
                while content:
                    content = content[file.write(content) :]
                sync(file)
            except OSError:
                file.truncate(size)
                raise
        for line in saved:
            self.lines += 1
            self._apply(line)

    def _apply(self, saved: dict[str, Any]) -> list[int]:
        """Bring the line's rows up to date, and return them."""
        rows = self.finder.find(saved)
        for row in rows:
            history = self._history[row]
            if saved.get("taken_back"):
                del history[-1:]
            else:
                history.append((self.lines, None if saved.get("undone") else self._after(saved, row)))
            if answer := history[-1][1] if history else None:
                self.standing[row] = answer
            else:
                self.standing.pop(row, None)
        return rows

    def _after(self, saved: dict[str, Any], row: int) -> Answer:
        label, source, before = self._class(saved["answer"]), saved.get("source"), self.standing.get(row)
        if source == SHEET:
            self.from_sheet[row] = label
        if source in (SUSPECTS, OPENED):
            return Answer(label, before is None or before.picked, (), self.lines, saved)
        looks = (*before.looks, self._class(saved["look"])) if source == LOOK and before else (label,)
        return Answer(label, False, looks, self.lines, saved)

    def _class(self, answer: Any) -> Any:
        return None if answer is None else self.as_class(answer)
