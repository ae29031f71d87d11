"""Reading and writing the user's table: CSV, TSV, Parquet or JSON Lines."""

import contextlib
import io
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .delimited import DELIMITERS, SAVE_AS_UTF8, Line, decode, fold, looks_western, read_lines, write_lines
from .messages import Refusal, listed, need, tell

FORMATS = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".txt": "csv", ".parquet": "parquet", ".pq": "parquet"}
FORMATS |= {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
# The header is looked for in this many lines, as a title may stand above it.
HEADER_LINES = 50


@dataclass(frozen=True)
class Table:
    """`rows` is an Arrow table for Parquet, a list of objects for JSON Lines, and else a list of lists of cells."""

    format: str
    names: list[str]
    rows: Any
    lines: list[int] | None = None  # where each row starts in the file

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        return f"row {row + 1}" + (f" (line {self.lines[row]})" if self.lines else "")

    def column(self, name: str) -> list[Any]:
        return self._cells(self.find_column(name))

    def find_column(self, name: str) -> int:
        """Return a column's position. A name may differ from the header's by case and spaces."""
        found = [at for at, own in enumerate(self.names) if own == name]
        found = found or [at for at, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(found) != 1:
            problem = "several columns named" if found else "no column"
            raise Refusal(f"The data has {problem} {name!r}. Its columns are {listed(self.names)}.")
        return found[0]

    def with_columns(self, added: dict[str, list[Any]], format: str) -> bytes:
        """Return the content of a file that holds this table and then the `added` columns."""
        if format == "parquet":
            return self._parquet(added)
        if format == "jsonl" and self.format == "jsonl":
            own = self.rows
        else:
            cells = (
                self.rows
                if self.format in ("csv", "tsv")
                else zip(*map(self._cells, range(len(self.names))), strict=True)
            )
            if format != "jsonl":
                lines = ([*map(_as_cell, row), *more] for row, *more in zip(cells, *added.values(), strict=True))
                return write_lines([[*self.names, *added], *lines], "\t" if format == "tsv" else ",").encode(
                    errors="replace"
                )
            own = (dict(zip(self.names, row, strict=True)) for row in cells)
        records = (row | dict(zip(added, more, strict=True)) for row, *more in zip(own, *added.values(), strict=True))
        text = "".join(json.dumps(record, ensure_ascii=False, default=_as_json) + "\n" for record in records)
        return text.encode(errors="backslashreplace")

    def refuse_clash(self, added: Sequence[str]) -> None:
        if clashes := [name for name in self.names if name in added]:
            raise Refusal(
                f"The output adds the columns {listed(added)}, but the data has {listed(clashes)}. Rename that."
            )

    def _cells(self, at: int) -> list[Any]:
        if self.format == "parquet":
            column = self.rows.column(at)
            is_vector = hasattr(column.type, "value_field")  # as Python's numbers, those would take ten times the room
            return list(column.to_numpy()) if is_vector else column.to_pylist()
        return [row.get(self.names[at]) if self.format == "jsonl" else row[at] for row in self.rows]

    def _parquet(self, added: dict[str, list[Any]]) -> bytes:
        arrow, table, content = need("pyarrow"), self.rows, io.BytesIO()
        if self.format != "parquet":
            table = arrow.table([self._cells(at) for at in range(len(self.names))], names=self.names)
        for name, values in added.items():
            table = table.append_column(name, arrow.array(values))
        need("pyarrow.parquet").write_table(table, content)
        return content.getvalue()


def format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise Refusal(f"{path} must end in .csv, .tsv, .parquet or .jsonl. Save or rename it as one of those.")
    return FORMATS[path.suffix.lower()]


def read_table(content: bytes, format: str, wanted: Sequence[str]) -> Table:
    """Read a file's content. The names of the `wanted` columns show which line of a CSV file is its header."""
    if format == "parquet":
        try:
            arrow = need("pyarrow.parquet").read_table(need("pyarrow").BufferReader(content))
        except (ValueError, OSError) as error:
            raise Refusal(f"The file is not Parquet, or is damaged: {error}") from error
        table = Table(format, arrow.column_names, arrow)
    else:
        text, is_unicode = decode(content)
        if not is_unicode and not looks_western(text):
            raise Refusal(f"The file's encoding is not UTF-8, UTF-16 or Windows-1252. {SAVE_AS_UTF8}")
        if not is_unicode:
            tell("The file is not in UTF-8, so it was read as Windows-1252.")
        table = _read_json_lines(text) if format == "jsonl" else _read_delimited(text, format, wanted)
    if not len(table):
        raise Refusal("The data has no rows.")
    return table


def _read_json_lines(text: str) -> Table:
    rows, numbers = [], []
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if line.strip():
            try:
                rows.append(json.loads(line))
            except (ValueError, RecursionError) as error:
                raise Refusal(f"line {number}: each line must hold one JSON object: {error}") from None
            if not isinstance(rows[-1], dict):
                raise Refusal(f"line {number}: each line must hold one JSON object, got a {type(rows[-1]).__name__}.")
            numbers.append(number)
    return Table("jsonl", list(dict.fromkeys(name for row in rows for name in row)), rows, numbers)


def _read_delimited(text: str, format: str, wanted: Sequence[str]) -> Table:
    delimiter, header = _find_header(text, wanted)
    try:
        lines = list(read_lines(text, delimiter))
    except Refusal:
        if delimiter != "\t":
            raise
        lines = list(read_lines(text, delimiter, quoted=False))  # many programs never quote between tabs
    names, width = header.cells, len(header.cells)
    table = Table(format, names, [])
    for name in wanted:
        table.find_column(name)
    # A header that was repeated, as when files are joined, is no row.
    lines = [line for line in lines if line.number > header.number and line.cells != names]
    for number, cells in lines:
        if "".join(cells[width:]).strip():
            raise Refusal(
                f"line {number}: there must be {width} cells, as in the header, got {len(cells)}. Put a text that "
                f"holds {delimiter!r} in quotation marks."
            )
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in lines]
    return Table(format, names, rows, [line.number for line in lines])


def _find_header(text: str, wanted: Sequence[str]) -> tuple[str, Line]:
    """Return the delimiter and the line that name the most `wanted` columns, or else the first line's best reading."""
    readings = []
    for delimiter in DELIMITERS:
        with contextlib.suppress(Refusal):
            for line in itertools.islice(read_lines(text, delimiter), HEADER_LINES):
                named = len(set(map(fold, wanted)) & set(map(fold, line.cells)))
                readings.append(((named, len(line.cells) > 1, -line.number, len(line.cells)), delimiter, line))
    if not readings:
        raise Refusal("The data has no header and no rows.")
    return max(readings, key=lambda reading: reading[0])[1:]


def _as_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _as_cell(value: Any) -> Any:
    return json.dumps(value, default=_as_json) if isinstance(value, list | dict) or hasattr(value, "tolist") else value
