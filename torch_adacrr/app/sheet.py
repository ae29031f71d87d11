"""The review as a spreadsheet. We write `position`, `text` and `given`. Every other cell is the reviewer's."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .cells import match_class, whole_number
from .delimited import DELIMITERS, LEGACY, SAVE_AS_UTF8, Line, decode, fold, looks_western, read_lines, write_lines
from .files import replace_file
from .messages import Refusal, tell
from .rows import Answers

COLUMNS = ["position", "text", "given", "answer"]
COULD_NOT_TELL = "?"
# A spreadsheet's cell holds 32,767 characters.
MOST_CELL_CHARACTERS = 32_000


class Sheet:
    """A sheet, with each of its lines matched to a row of the data. `texts` and `given` have an entry for each row."""

    def __init__(self, path: Path, texts: Sequence[str], given: Sequence[Any], classes: Sequence[Any]) -> None:
        self.path, self.given, self.classes = path, given, classes
        self.texts = [text[:MOST_CELL_CHARACTERS] for text in texts]
        self.titles: list[Line] = []
        self.lines: list[tuple[list[str], int | None]] = []  # with each line's row, unless that is gone
        self.header, self.is_unicode, self.answers = COLUMNS, True, Answers()
        self.rows_by_text: dict[str, list[int]] = defaultdict(list)
        self.content = path.read_bytes() if path.exists() else b""
        try:
            if self.content:
                self._read()
        except Refusal as refusal:
            raise Refusal(f"{path}: {refusal}") from None

    def extend(self, queue: Sequence[int], answered: Answers, batch: int) -> int:
        """Add rows from the `queue` until `batch` are waiting for an answer, and return how many then are."""
        listed = {row for _, row in self.lines if row is not None}
        waiting = len(listed - answered.keys())
        chosen = [row for row in queue if row not in listed][: max(batch - waiting, 0)]
        if chosen:
            self._write([*self.lines, *(([""] * len(self.header), row) for row in chosen)], chosen)
        return waiting + len(chosen)

    def summary(self, waiting: int) -> str:
        corrected = sum(label not in (None, self.given[row]) for row, label in self.answers.items())
        return f"{len(self.answers)} answers read, {corrected} of them corrections. {waiting} rows are waiting."

    def _read(self) -> None:
        text, self.is_unicode = decode(self.content)
        lines, header = _find_header(text)
        self.header = [fold(cell) if fold(cell) in COLUMNS else cell for cell in header.cells]
        for row, own in enumerate(self.texts):
            self.rows_by_text[_plain(own)].append(row)
        for number, cells in lines:
            padded = cells + [""] * (len(self.header) - len(cells))
            if list(map(fold, cells)) == list(map(fold, header.cells)):
                continue
            # Sorting moves the header, so lines above it are rows too. Only those with no position are a title.
            if (
                number < header.number
                and whole_number(self._cell(padded, "position")) is None
                and not self._cell(padded, "answer").strip()
            ):
                self.titles.append(Line(number, cells))
                continue
            try:
                self._read_line(padded)
            except Refusal as refusal:
                raise Refusal(f"line {number}: {refusal}") from None
        if gone := sum(row is None for _, row in self.lines):
            tell(f"{gone:,} lines of {self.path} have a text that is not in the data. They were kept, and not used.")

    def _read_line(self, cells: list[str]) -> None:
        if "".join(cells[len(self.header) :]).strip():
            raise Refusal(f"there must be {len(self.header)} cells, as in the header, got {len(cells)}.")
        row, answer = self._find_row(cells), self._cell(cells, "answer")
        self.lines.append((cells, row))
        if row is None or not answer.strip():
            return
        if row in self.answers:
            raise Refusal(f"position {row} has two answers. Delete one.")
        self.answers[row] = match_class(answer, self.classes)
        if self.answers[row] is None and answer.strip() != COULD_NOT_TELL:
            advice = "If it is a new one, pass it with --new-class. If you could not tell, write ?."
            advice = advice if self.is_unicode or answer.isascii() else SAVE_AS_UTF8
            raise Refusal(f"the answer {answer!r} is no class of the data. {advice}")

    def _find_row(self, cells: list[str]) -> int | None:
        """Return the line's row. The data may have been sorted since, so its text counts for more than its position."""
        cell, text, given = (self._cell(cells, name) for name in COLUMNS[:3])
        position, same_text = whole_number(cell), self.rows_by_text.get(_plain(text), []) if _plain(text) else []
        if position is None or (not 0 <= position < len(self.texts) and not _plain(text)):
            raise Refusal(f"the position must be a whole number from 0 to {len(self.texts) - 1}, got {cell!r}.")
        if same_text:
            listed = {row for _, row in self.lines} if position not in same_text else set()
            return min(same_text, key=lambda row: (row != position, row in listed, str(self.given[row]) != given))
        if not 0 <= position < len(self.texts) or not _could_become(self.texts[position], text):
            return None
        label = match_class(given, self.classes)
        if label is not None and label != self.given[position]:
            raise Refusal(
                f"the given label at position {position} is now {self.given[position]!r}, not {given!r}, so the sheet "
                "was made for other rows. Put the data back in its old order, or start a new sheet."
            )
        return position

    def _write(self, lines: list[tuple[list[str], int | None]], added: list[int]) -> None:
        legacy = not self.is_unicode and not any(not f"{self.texts[row]}{self.given[row]}".isascii() for row in added)
        if not (legacy or self.is_unicode or looks_western(decode(self.content)[0])):
            raise Refusal(
                f"{self.path}: its encoding is not known, and the next rows' texts need more than ASCII. {SAVE_AS_UTF8}"
            )
        table = [*(cells for _, cells in self.titles), self.header]
        for cells, row in lines:
            own = {} if row is None else {"position": row, "text": self.texts[row], "given": self.given[row]}
            own = {name: value for name, value in own.items() if not legacy or str(value).isascii()}
            table.append(
                [as_cell(own[name]) if name in own else cell for name, cell in zip(self.header, cells, strict=False)]
            )
        if (self.path.read_bytes() if self.path.exists() else b"") != self.content:
            raise Refusal(f"{self.path} was saved again while this ran, so it was left as it is. Run this once more.")
        # A file in an unknown encoding gets its own bytes back. The byte order mark tells Excel that a file is UTF-8.
        text = write_lines(table)
        replace_file(self.path, text.encode(*LEGACY) if legacy else text.encode("utf-8-sig", "replace"))

    def _cell(self, cells: list[str], name: str) -> str:
        return cells[self.header.index(name)] if name in self.header else ""


def as_cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula, a number, a date or a truth value."""
    if not isinstance(value, str) or not value or value.startswith("'"):
        return value
    converted = not value[0].isalpha() or re.fullmatch(r"true|false|[a-z]{3,9}[ ./-]*\d[\d ,./-]*", value, re.I)
    return "'" * bool(converted) + value


def _find_header(text: str) -> tuple[list[Line], Line]:
    for delimiter in DELIMITERS:
        try:
            for line in read_lines(text, delimiter):
                names = list(map(fold, line.cells))
                if names.count("position") == names.count("answer") == 1:
                    break
            else:
                continue
        except Refusal:
            continue
        return [line for line in read_lines(text, delimiter) if not re.fullmatch("sep=.?", "".join(line.cells))], line
    raise Refusal("there must be a header with one column `position` and one column `answer`, and there is none.")


def _plain(text: str) -> str:
    return fold(text.strip().lstrip("'"))


def _could_become(text: str, cell: str) -> bool:
    """Return whether saving in a spreadsheet could have turned `text` into `cell`.

    It may lose the characters that an encoding lacks, and rewrite what it takes for a number, a date or a formula.
    """
    kept, found = (re.sub("[^a-z0-9]", "", part.casefold()) for part in (text, cell))
    rewritten = as_cell(text) != text and (not re.search(r"[^\W\d_]{4}", cell) or cell.startswith("#"))
    return not text or not cell.strip() or kept == found or rewritten
