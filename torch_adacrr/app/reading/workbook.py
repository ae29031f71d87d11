"""Excel workbooks. A formula is read as its saved value, and a text is never written as a formula."""

import contextlib
import datetime
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..messages import Refusal, listed, need, quoted, tell
from .limits import MOST_CELLS, MOST_UNPACKED_BYTES, check_bytes, check_limit
from .table import HEADER_LINES, Table, header_rank

# Excel's own limits.
MOST_LINES, MOST_COLUMNS, MOST_CELL_CHARACTERS = 1_048_576, 16_384, 32_767
USE_CSV = "Save it as CSV UTF-8, or split it."
# XML cannot hold these, so a workbook spells them like _x000D_.
UNWRITABLE = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
SPELLED = re.compile("_x(00[01][0-9A-F])_")


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


@contextlib.contextmanager
def open_workbook(content: bytes, **options: bool) -> Iterator[Any]:
    """Yield openpyxl's workbook. Its worksheets may be read lazily, so their faults are caught here too."""
    openpyxl = need("openpyxl")
    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_bytes(size, MOST_UNPACKED_BYTES, "for a workbook, unpacked", USE_CSV)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
            yield openpyxl.load_workbook(io.BytesIO(content), **options)
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # the archive, the XML and each kind of cell have errors of their own
        raise Refusal(
            f"The file is not an .xlsx workbook, or is damaged or has a password: {quoted(str(error))}."
        ) from error


def read_worksheet(worksheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """Yield the lines that are not empty, each with its number and without its empty cells at the end."""
    check_limit(worksheet.max_row or 0, MOST_LINES, "{} rows for a workbook", USE_CSV)
    worksheet.reset_dimensions()  # what a file says of its own size is often wrong
    width = characters = 0
    for number, values in enumerate(worksheet.iter_rows(values_only=True), 1):
        check_limit(number, MOST_LINES, "{} rows for a workbook", USE_CSV)
        if values.count(None) < len(values):
            cells = [_read_text(value) if isinstance(value, str) else value for value in values]
            while cells and cells[-1] in (None, ""):
                cells.pop()
            width = max(width, len(cells))
            characters += sum(len(cell) for cell in cells if isinstance(cell, str))
            check_limit(number * width, MOST_CELLS, "{} cells for a workbook", USE_CSV)
            check_bytes(characters, MOST_UNPACKED_BYTES, "for a workbook, unpacked", USE_CSV)
            if cells:
                yield number, cells


def read_workbook(content: bytes, wanted: Sequence[str], title: str | None) -> Table:
    """Read the worksheet with this `title`, or else the first that has the most `wanted` columns."""
    with open_workbook(content, read_only=True, data_only=True) as book:
        if title is not None and title not in book.sheetnames:
            raise Refusal(f"--worksheet must be one of {listed(book.sheetnames)}, got {quoted(title)}.")
        headers = []
        for worksheet in sorted(book.worksheets, key=lambda worksheet: worksheet.sheet_state != "visible"):
            top = itertools.islice(read_worksheet(worksheet), HEADER_LINES) if title in (None, worksheet.title) else ()
            if ranked := [(header_rank(cells, number, wanted), number, cells) for number, cells in top]:
                headers.append((*max(ranked, key=lambda line: line[0]), worksheet))
        if not headers:
            raise Refusal("The data has no header and no rows.")
        rank, start, header, worksheet = max(headers, key=lambda found: found[0][0])
        names = ["" if cell is None else str(cell) for cell in header]
        for name in wanted:
            Table("xlsx", names, []).find_column(name)
        lines = [(number, cells) for number, cells in read_worksheet(worksheet) if number > start and cells != header]

    width = max([len(names), *(len(cells) for _, cells in lines)])
    rows = [cells + [None] * (width - len(cells)) for _, cells in lines]
    names += [""] * (width - len(names))
    table = Table("xlsx", names, rows, [number for number, _ in lines], worksheet=worksheet.title)
    if start > 1:
        table.notes.facts.append(f"The header is line {start}. The lines above it were skipped.")
    if rivals := [other.title for own, *_, other in headers if own[0] == rank[0] and other is not worksheet]:
        table.notes.warnings.append(
            f"Only the worksheet {quoted(worksheet.title)} was read, but {listed(rivals)} has those columns too. "
            "Choose one with --worksheet."
        )
    if _has_formulas_without_values(content, table, wanted):
        table.notes.warnings.append(
            "Formulas that have no saved value were read as empty cells. Open the workbook and save it, "
            "to give them one."
        )
    return table


def _has_formulas_without_values(content: bytes, table: Table, wanted: Sequence[str]) -> bool:
    """That takes a second reading, so it is made only if a wanted cell is empty."""
    columns, rows = list(map(table.find_column, wanted)), dict(zip(table.lines or (), table.rows, strict=True))
    if not any(row[at] is None for row in table.rows for at in columns):
        return False
    with open_workbook(content, read_only=True) as book:
        lines = ((rows.get(number), cells) for number, cells in read_worksheet(book[table.worksheet]))
        return any(
            row and row[at] is None and cells[at:][:1] not in ([], [None], [""])
            for row, cells in lines
            for at in columns
        )


def write_workbook(lines: Iterable[Sequence[Any]], title: str | None) -> bytes:
    book = need("openpyxl").Workbook(write_only=True)
    worksheet, new_cell, cut = book.create_sheet(title), need("openpyxl.cell").WriteOnlyCell, 0
    for cells in lines:
        cut += sum(isinstance(cell, str) and len(cell) > MOST_CELL_CHARACTERS for cell in cells)
        worksheet.append([None if cell is None else fill_cell(new_cell(worksheet), cell) for cell in cells])
    if cut:
        tell(f"Warning: {cut:,} texts were cut to the {MOST_CELL_CHARACTERS:,} characters that a cell holds.")
    return workbook_content(book)


def workbook_content(book: Any) -> bytes:
    book.save(content := io.BytesIO())
    return content.getvalue()


def fill_cell(cell: Any, value: Any) -> Any:
    """Give the cell its value, and return it. What a workbook has no exact type for becomes text."""
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    is_exact = isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15)
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        cell.value = None
    elif is_exact or (is_time and not getattr(value, "tzinfo", None)):
        cell.value = value
    else:
        cell.value = UNWRITABLE.sub(lambda code: f"_x{ord(code[0]):04X}_", str(value))
        cell.data_type = "s"  # openpyxl takes a text that starts with = for a formula
    return cell


def _read_text(text: str) -> str:
    return SPELLED.sub(lambda code: chr(int(code[1], 16)), text) if "_x00" in text else text
