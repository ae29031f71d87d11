"""CSV and TSV. The data table and the sheet are both parted into cells here."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..messages import Refusal, counted, joined
from .limits import MOST_CELLS, check_limit
from .numbers import decimal_mark
from .table import HEADER_LINES, Table, header_rank
from .text import Dialect, physical_lines

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
STRAY_QUOTE = "a quotation mark is not closed, or is not doubled inside a cell"
# A cell with this many lines that all look like rows is more likely a stray quotation mark than a text.
SUSPICIOUS_LINES = 5
# The decimal mark is read from this many of the first cells.
MARK_CELLS = 50_000


class Line(NamedTuple):
    number: int
    cells: list[str]
    written: str = ""  # as it stands in the file, without its end
    stray_quote: bool = False  # whether its quotation marks had to be read as text


def read_lines(lines: list[str], delimiter: str, start: int = 0, width: int = 0) -> Iterator[Line]:
    """Yield the records that are not empty. A stray quotation mark costs no other line than its own.

    Most programs never quote between tabs, so there a cell does not run on over lines that have `width` cells each.
    """
    csv.field_size_limit(2**31 - 1)
    while start < len(lines):
        first = start
        reader = csv.reader(map(lines.__getitem__, range(first, len(lines))), delimiter=delimiter, strict=True)
        try:
            for cells in reader:
                own = lines[start : first + reader.line_num]
                swallowed = len(own) > 1 or len(cells) < width
                if swallowed and delimiter == "\t" and 2 * _count_rows(own, delimiter, width) > len(own):
                    raise csv.Error
                if "".join(cells).strip():
                    yield Line(start + 1, cells, "".join(own).rstrip("\r\n"))
                start += len(own)
        except csv.Error:
            written, start = lines[start].rstrip("\r\n"), start + 1
            yield Line(start, written.split(delimiter), written, stray_quote=True)


def write_lines(lines: Iterable[Iterable[Any]], delimiter: str = ",") -> list[str]:
    """Return each record as it is written, without its line end."""
    text, written = io.StringIO(newline=""), []
    writer = csv.writer(text, delimiter=delimiter)
    for cells in lines:
        writer.writerow(cells)
        written.append(text.getvalue().removesuffix("\r\n"))
        text.truncate(text.seek(0))
    return written


def read_delimited(text: str, dialect: Dialect, format: str, wanted: Sequence[str]) -> Table:
    physical = physical_lines(text)
    delimiter, header = _find_header(physical, wanted)
    names, width = header.cells, len(header.cells)
    for name in wanted:
        Table(format, names, []).find_column(name)
    below = list(read_lines(physical, delimiter, header.number - 1, width))[1:]
    # A header that was repeated, as when files are joined, is no row.
    lines = [line for line in below if [line.cells[0].lstrip("\ufeff"), *line.cells[1:]] != names]
    missing = sum(max(width - len(line.cells), 0) for line in lines)
    check_limit(missing, MOST_CELLS, "{} cells that the header has and the rows lack", "Remove the empty columns.")

    rows, written, odd = [], [header.written], {}
    for row, line in enumerate(lines):
        cells = line.cells if len(line.cells) == width else (line.cells + [""] * width)[:width]
        if "".join(line.cells[width:]).strip():
            cells[-1] = delimiter.join(line.cells[width - 1 :])
            odd[row] = (
                f"there must be {width} cells, as in the header, got {len(line.cells)}. Put a text that holds "
                f"{delimiter!r} in quotation marks"
            )
        if line.stray_quote and len(line.cells) != width:
            odd[row] = STRAY_QUOTE
        rows.append(cells)
        if len(line.cells) > width or line.stray_quote:  # as it stands, it would trip the next reader too
            written += write_lines([cells], delimiter)
        else:
            written.append(line.written + delimiter * (width - len(line.cells)))

    dialect = dialect._replace(
        delimiter=delimiter,
        line_end=re.sub("^[^\r\n]*", "", physical[header.number - 1]) or dialect.line_end,
        decimal_mark=_decimal_mark(rows, delimiter),
    )
    format = format if format != "txt" else "tsv" if delimiter == "\t" else "csv"
    table = Table(format, names, rows, [line.number for line in lines], dialect=dialect, written=written)
    table.leave_out(odd, broken=True)
    if header.number > 1:
        table.notes.facts.append(f"The header is line {header.number}. The lines above it were skipped.")
    if len(lines) < len(below):
        table.notes.facts.append(f"Skipped {counted(len(below) - len(lines), 'repeat')} of the header.")
    if short := [table.place(row) for row, line in enumerate(lines) if len(line.cells) < width and row not in odd]:
        table.notes.facts.append(f"The last cells are missing, and were read as empty, in {joined(short)}.")
    _warn_of_quotes(table, lines)
    return table


def _find_header(physical: list[str], wanted: Sequence[str]) -> tuple[str, Line]:
    readings = [
        (delimiter, line)
        for delimiter in DELIMITERS
        for line in itertools.islice(read_lines(physical, delimiter), HEADER_LINES)
    ]
    if not readings:
        raise Refusal("The data has no header and no rows.")
    return max(readings, key=lambda reading: header_rank(reading[1].cells, reading[1].number, wanted))


def _count_rows(lines: list[str], delimiter: str, width: int) -> int:
    return sum(line.count(delimiter) + 1 == width for line in lines)


def _decimal_mark(rows: list[list[str]], delimiter: str) -> str:
    """Semicolons part the cells where a comma is the decimal mark, so there a point is not taken for granted."""
    cells = itertools.islice(itertools.chain.from_iterable(rows), MARK_CELLS * (delimiter != ","))
    return decimal_mark(cell for cell in cells if len(cell) < 40) or "." * (delimiter != ";")


def _warn_of_quotes(table: Table, lines: list[Line]) -> None:
    if stray := [str(line.number) for row, line in enumerate(lines) if line.stray_quote and row not in table.broken]:
        table.notes.warnings.append(
            f"Some quotation marks do not pair up, on line {joined(stray)}. They were read as text, and those cells "
            "are quoted in the output."
        )
    for line in lines:
        inner = physical_lines(line.written)[1:] if "\n" in line.written or "\r" in line.written else []
        if SUSPICIOUS_LINES <= len(inner) == _count_rows(inner, table.dialect.delimiter, len(table.names)):
            table.notes.warnings.append(
                f"A cell that starts on line {line.number} holds {len(inner):,} more lines that look like rows. If "
                "they are rows, remove the quotation mark that opens it."
            )
            return
