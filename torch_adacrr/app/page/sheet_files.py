"""The sheet's file, as CSV or as a workbook. It goes back the way that the reviewer saved it."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..messages import Refusal, need
from ..reading.delimited import DELIMITERS, STRAY_QUOTE, Line, read_lines, write_lines
from ..reading.text import Dialect, decode, fold, physical_lines
from ..reading.workbook import fill_cell, is_workbook, open_workbook, read_worksheet, workbook_content

NO_HEADER = "there must be a header with one column `position` and one column `answer`, and there is none."
TEXT_FORMAT, TEXT_WIDTH = "@", 80
Own = dict[int, Any]  # the cells of a line that are ours to write, by their columns


class TextFile:
    """`lines` are those that are not empty, and `header` is one of them. A file that is new has none."""

    def __init__(self, content: bytes, delimiter: str, encoding: str) -> None:
        self.lines, self.header, self.dialect = list[Line](), None, Dialect(delimiter=delimiter)
        if content:
            text, dialect = decode(content, encoding)
            physical = physical_lines(text)
            for delimiter in DELIMITERS:
                if header := _find_header(read_lines(physical, delimiter)):
                    break
            else:
                raise Refusal(NO_HEADER)
            self.header, self.dialect = header, dialect._replace(delimiter=delimiter)
            self.lines = [
                line for line in read_lines(physical, delimiter) if not re.fullmatch("sep=.?", "".join(line.cells))
            ]
        if stray := [line.number for line in self.lines if line.stray_quote]:
            raise Refusal(f"line {stray[0]}: {STRAY_QUOTE}.")

    def filled_in(self, titles: list[Line], header: list[str], old: list[tuple[Line, Own]], new: list[Own]) -> bytes:
        """Return the file with our cells of the `old` lines brought up to date, and with the `new` lines."""
        table = [*(line.cells for line in titles), header]
        for cells, own in [*((line.cells, own) for line, own in old), *(([""] * len(header), own) for own in new)]:
            table.append(
                [as_cell(own[at]) if at in own else cell for at, cell in enumerate((*cells, "")[: len(header)])]
            )
        # The byte order mark tells Excel that a file is Unicode.
        dialect = self.dialect._replace(byte_order_mark=self.dialect.encoding in ("utf-8", "utf-16-le", "utf-16-be"))
        return dialect.encode("\r\n".join([*write_lines(table, dialect.delimiter), ""]))


class WorkbookFile:
    """It is edited in place, so the reviewer's formulas, formats and other worksheets stay."""

    def __init__(self, content: bytes) -> None:
        self.content, self.lines, self.header = content, list[Line](), None
        if not content:
            return
        with open_workbook(content, read_only=True, data_only=True) as book:
            for worksheet in book.worksheets:
                self.title, lines = worksheet.title, list(read_worksheet(worksheet))
                # A note to the right of the last column is the reviewer's too.
                width = max((len(cells) for _, cells in lines), default=0)
                padded = ((number, cells + [None] * (width - len(cells))) for number, cells in lines)
                self.lines = [Line(at, ["" if own is None else str(own) for own in cells]) for at, cells in padded]
                if header := _find_header(self.lines):
                    self.header = header
                    return
        raise Refusal(NO_HEADER)

    def filled_in(self, titles: list[Line], header: list[str], old: list[tuple[Line, Own]], new: list[Own]) -> bytes:
        if self.content:
            with open_workbook(self.content) as book:
                worksheet = book[self.title]
        else:
            worksheet = (book := need("openpyxl").Workbook()).active
            worksheet.column_dimensions["B"].width = TEXT_WIDTH
        saved = self.header or Line(1, [])  # which may have gained a column
        changes = {line.number: own for line, own in old}
        changes[saved.number] = dict(list(enumerate(header))[len(saved.cells) :])
        end = self.lines[-1].number if self.lines else 1
        for number, own in enumerate(new, end + 1):
            changes[number] = own
            worksheet.cell(number, header.index("answer") + 1).number_format = TEXT_FORMAT  # so 1/2 stays no date
        for number, own in changes.items():
            for at, value in own.items():
                fill_cell(worksheet.cell(number, at + 1), None if value == "" else value)
        return workbook_content(book)


def open_sheet(path: Path, content: bytes, semicolons: bool, encoding: str) -> TextFile | WorkbookFile:
    if path.suffix.lower() == ".xlsx" and (not content or is_workbook(content)):
        return WorkbookFile(content)
    return TextFile(content, "\t" if path.suffix.lower() == ".tsv" else ";" if semicolons else ",", encoding)


def as_cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula, a number, a date or a truth value."""
    if not isinstance(value, str) or not value or value.startswith("'"):
        return value
    converted = not value[0].isalpha() or re.fullmatch(r"true|false|[a-z]{3,9}[ ./-]*\d[\d ,./-]*", value, re.I)
    return "'" * bool(converted) + value


def _find_header(lines: Iterable[Line]) -> Line | None:
    for line in lines:
        names = list(map(fold, line.cells))
        if names.count("position") == names.count("answer") == 1:
            return line
    return None
