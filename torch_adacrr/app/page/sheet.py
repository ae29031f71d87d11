"""The review as a spreadsheet. We write `position`, `text`, `given` and `row_key`. The rest is the reviewer's."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from ..files import digest, replace_file
from ..folder.rows import Answers
from ..messages import Refusal, joined, listed, quoted, tell
from ..reading.cells import match_class, whole_number
from ..reading.delimited import Line
from ..reading.names import Naming
from ..reading.text import fold
from .sheet_files import as_cell, open_sheet

COLUMNS = ["position", "text", "given", "answer"]
# Where different rows have one text, this column tells them apart.
KEY = "row_key"
COULD_NOT_TELL = "?"
# A spreadsheet's cell holds 32,767 characters.
MOST_CELL_CHARACTERS = 32_000


class Sheet:
    """A sheet, with each of its lines matched to a row of the data. `texts` and `given` have an entry for each row."""

    def __init__(
        self,
        path: Path,
        texts: Sequence[str],
        given: Sequence[Any],
        classes: Sequence[Any],
        naming: Naming | None = None,
        semicolons: bool = False,
        source: Path | None = None,
        identities: Sequence[str] | None = None,
        encoding: str = "utf-8",
    ) -> None:
        """A new sheet has `semicolons` if the data has, and is no more open to others than its `source`.

        `identities` stay with their rows when the data is sorted. Rows that share one are copies, with one answer.
        """
        self.keys = [f"k_{digest(own.encode(errors='replace'))[:12]}" for own in identities or ()]
        self.rows_by_key = {key: row for row, key in reversed(list(enumerate(self.keys)))}
        self.path, self.given, self.classes, self.naming, self.source = path, given, classes, naming or Naming(), source
        self.texts = [text[:MOST_CELL_CHARACTERS] for text in texts]
        self.titles: list[Line] = []
        self.lines: list[tuple[Line, int | None]] = []  # with each line's row, unless that is gone
        self.header, self.answers = COLUMNS, Answers()
        self.rows_by_text: dict[str, list[int]] = defaultdict(list)
        for row, own in enumerate(self.texts):
            self.rows_by_text[_plain(own)].append(row)
        self.shared = {text for text, rows in self.rows_by_text.items() if self.keys and self._differ(rows)}
        self.first_answers: dict[int, tuple[int, Any]] = {}  # for a row and its copies: the line, and the answer
        self.content = path.read_bytes() if path.exists() else b""
        try:
            self.file = open_sheet(path, self.content, semicolons, encoding)
            if self.file.header:
                self._read(self.file.header)
        except Refusal as refusal:
            raise Refusal(f"{path}: {refusal}") from None

    def hide_given(self) -> None:
        if not self.file.header:
            self.header = [name for name in COLUMNS if name != "given"]
        elif "given" in self.header:
            tell(f"Warning: {self.path} has the column 'given' already. Delete that column, and it stays away.")

    def blank(self) -> list[int]:
        """Return the rows that are listed, and have no answer on any line."""
        return [row for _, row in self.lines if row is not None and self._first_copy(row) not in self.first_answers]

    def places(self, rows: Iterable[int]) -> str:
        numbers = {row: line.number for line, row in self.lines}
        return joined([f"line {numbers[row]}" for row in rows])

    def extend(self, queue: Sequence[int], answered: Collection[int], batch: int) -> int:
        """Add rows from the `queue` until `batch` are waiting for an answer, and return how many then are."""
        present = {self._first_copy(row) for _, row in self.lines if row is not None}
        waiting, chosen = sum(row not in answered for row in present), list[int]()
        for row in queue:
            if waiting + len(chosen) < batch and self._first_copy(row) not in present:
                present.add(self._first_copy(row))
                chosen.append(row)
        if chosen:
            self._write(chosen)
        return waiting + len(chosen)

    def summary(self, waiting: int) -> str:
        corrected = sum(label not in (None, self.given[row]) for row, label in self.answers.items())
        return f"{len(self.answers)} answers read, {corrected} of them corrections. {waiting} rows are waiting."

    def _read(self, header: Line) -> None:
        self.header = [fold(cell) if fold(cell) in (*COLUMNS, KEY) else cell for cell in header.cells]
        self.is_in_order = all(map(self._is_at_its_position, self.file.lines))
        for number, cells, *_ in self.file.lines:
            padded = cells + [""] * (len(self.header) - len(cells))
            if list(map(fold, cells)) == list(map(fold, header.cells)):
                continue
            # Sorting moves the header, so lines above it are rows too. Only those with no position are a title.
            is_row = whole_number(self._cell(padded, "position")) is not None or self._cell(padded, "answer").strip()
            if number < header.number and not is_row:
                self.titles.append(Line(number, cells))
                continue
            try:
                self._read_line(number, padded)
            except Refusal as refusal:
                raise Refusal(f"line {number}: {refusal}") from None
        if gone := sum(row is None for _, row in self.lines):
            tell(f"{gone:,} lines of {self.path} match no row of the data, or several. They were kept, and not used.")

    def _read_line(self, number: int, cells: list[str]) -> None:
        if "".join(cells[len(self.header) :]).strip():
            raise Refusal(f"there must be {len(self.header)} cells, as in the header, got {len(cells)}.")
        row, answer = self._find_row(cells), self._cell(cells, "answer")
        self.lines.append((Line(number, cells), row))
        if row is None or not answer.strip():
            return
        if row in self.answers:
            raise Refusal(f"position {row} has two answers. Delete one.")
        name = self._renamed(answer)
        self.answers[row] = None if name is None else match_class(name, self.classes)
        if self.answers[row] is None and name is not None and answer.strip() != COULD_NOT_TELL:
            advice = "If it is a new one, pass it with --new-class. If you could not tell, write ?."
            raise Refusal(f"the answer {quoted(answer)} is no class of the data, {listed(self.classes)}. {advice}")
        line, first = self.first_answers.setdefault(self._first_copy(row), (number, self.answers[row]))
        if first != self.answers[row]:
            raise Refusal(f"this is a copy of the row on line {line}, but has another answer. Give both the same.")

    def _first_copy(self, row: int) -> int:
        return self.rows_by_key[self.keys[row]] if self.keys else row

    def _differ(self, rows: list[int]) -> bool:
        return any(self.keys[row] != self.keys[rows[0]] for row in rows)

    def _is_at_its_position(self, line: Line) -> bool:
        cells = line.cells + [""] * len(self.header)
        position = whole_number(self._cell(cells, "position"))
        rows = self.rows_by_text.get(_plain(self._cell(cells, "text")))
        if position is None or not rows:
            return True
        return _plain("".join(self.texts[position : position + 1])) == _plain(self.texts[rows[0]])

    def _renamed(self, answer: str) -> str | None:
        """An answer may be older than a renaming, and typed in another case."""
        old = match_class(answer, [*self.classes, *self.naming.rename.keys() - map(str, self.classes)])
        return self.naming.name(answer if old is None else old)

    def _find_row(self, cells: list[str]) -> int | None:
        """Return the line's row. The data may have been sorted since, so its text counts for more than its position."""
        cell, text, given = (self._cell(cells, name) for name in COLUMNS[:3])
        position, same_text = whole_number(cell), self.rows_by_text.get(_plain(text), []) if _plain(text) else []
        if position is None or (not 0 <= position < len(self.texts) and not _plain(text)):
            raise Refusal(f"the position must be a whole number from 0 to {len(self.texts) - 1}, got {quoted(cell)}.")
        key = self._cell(cells, KEY).strip()
        if key in self.rows_by_key:
            return position if self.keys[position : position + 1] == [key] else self.rows_by_key[key]
        if _plain(text) in self.shared and (key or not self.is_in_order):
            return None  # any choice among the rows with this text could be one that nobody saw
        if same_text:
            present = {row for _, row in self.lines} if position not in same_text else set()
            return min(same_text, key=lambda row: (row != position, row in present, str(self.given[row]) != given))
        if not 0 <= position < len(self.texts) or not _could_become(self.texts[position], text):
            return None
        label = match_class(given, self.classes)
        if label is not None and label != self.given[position]:
            raise Refusal(
                f"the given label at position {position} is now {quoted(self.given[position])}, not "
                f"{quoted(given)}, so "
                "the sheet was made for other rows. Put the data back in its old order, or start a new sheet."
            )
        return position

    def _write(self, added: list[int]) -> None:
        def own(row: int | None) -> dict[int, Any]:
            cells = {} if row is None else {"position": row, "text": self.texts[row], "given": self.given[row]}
            cells |= {KEY: self.keys[row]} if self.keys and row is not None else {}
            return {self.header.index(name): cell for name, cell in cells.items() if name in self.header}

        if self.shared and KEY not in self.header:
            self.header = [*self.header, KEY]
        try:
            content = self.file.filled_in(
                self.titles, self.header, [(line, own(row)) for line, row in self.lines], [own(row) for row in added]
            )
        except Refusal as refusal:
            raise Refusal(f"{self.path}: {refusal}") from None
        if (self.path.read_bytes() if self.path.exists() else b"") != self.content:
            raise Refusal(f"{self.path} was saved again while this ran, so it was left as it is. Run this once more.")
        replace_file(self.path, content, self.source)

    def _cell(self, cells: list[str], name: str) -> str:
        return cells[self.header.index(name)] if name in self.header else ""


def _plain(text: str) -> str:
    return fold(text.strip().lstrip("'"))


def _could_become(text: str, cell: str) -> bool:
    """Return whether saving in a spreadsheet could have turned `text` into `cell`.

    It may lose the characters that an encoding lacks, and rewrite what it takes for a number, a date or a formula.
    """
    kept, found = (re.sub("[^a-z0-9]", "", part.casefold()) for part in (text, cell))
    rewritten = as_cell(text) != text and (not re.search(r"[^\W\d_]{4}", cell) or cell.startswith("#"))
    return not text or not cell.strip() or kept == found or rewritten
