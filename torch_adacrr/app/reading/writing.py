"""Writing a table back with columns added, the way that it came or in another format."""

import gzip
import itertools
import re
from pathlib import Path
from typing import Any

from ..messages import Refusal
from .delimited import write_lines
from .parquet import write_parquet
from .records import as_json, write_records
from .sources import format_of
from .table import Table
from .workbook import MOST_COLUMNS, MOST_LINES, write_workbook

AddedColumns = dict[str, list[Any]]
# A spreadsheet would compute such a text. A number is none, and nor is a label such as + or --.
FORMULA = re.compile(r"\s*(?![+-]+\Z|[+-][\d.,]+([eE][+-]?\d+)?\s*\Z)[=+@-]")


def table_content(table: Table, added: AddedColumns, path: Path) -> bytes:
    """Return the content of a file that holds the table and then the `added` columns. `path` gives the format."""
    content = _content(table, added, format_of(path))
    return gzip.compress(content, 6, mtime=0) if path.suffix.lower() == ".gz" else content


def _content(table: Table, added: AddedColumns, format: str) -> bytes:
    if format == "parquet":
        return write_parquet(table, added)
    more = zip(*added.values(), strict=True)
    if format in ("json", "jsonl"):
        own = table.rows
        if table.format not in ("json", "jsonl"):
            own = (dict(zip(table.names, row, strict=True)) for row in _rows(table))
        records = (row | dict(zip(added, cells, strict=True)) for row, cells in zip(own, more, strict=True))
        return write_records(records, format, table.wrapper)
    if format == "xlsx":
        if len(table) >= MOST_LINES or len(table.names) + len(added) > MOST_COLUMNS:
            raise Refusal(f"A workbook holds {MOST_LINES:,} rows and {MOST_COLUMNS:,} columns. Write CSV or Parquet.")
        rows = ([*map(_as_cell, (*row, *cells))] for row, cells in zip(_rows(table), more, strict=True))
        return write_workbook(itertools.chain([[*table.names, *added]], rows), table.worksheet)
    return _delimited(table, added, format)


def _delimited(table: Table, added: AddedColumns, format: str) -> bytes:
    dialect, own = table.dialect, table.written
    if own is None or format not in (table.format, "txt"):
        dialect = dialect._replace(delimiter="\t" if format == "tsv" else ",", decimal_mark=".")
        own = write_lines((map(_as_text, row) for row in (table.names, *_rows(table))), dialect.delimiter)

    def as_added(value: Any) -> Any:
        return repr(value).replace(".", dialect.decimal_mark or ".") if isinstance(value, float) else _as_text(value)

    more = write_lines((map(as_added, row) for row in (added, *zip(*added.values(), strict=True))), dialect.delimiter)
    text = "".join(f"{left}{dialect.delimiter}{right}{dialect.line_end}" for left, right in zip(own, more, strict=True))
    return dialect.encode(text)


def _rows(table: Table) -> Any:
    return zip(*map(table.cells, range(len(table.names))), strict=True)


def _as_text(value: Any) -> Any:
    cell = _as_cell(value)
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell


def _as_cell(value: Any) -> Any:
    if isinstance(value, bytes):
        return as_json(value).strip('"')
    return as_json(value) if isinstance(value, list | dict) or hasattr(value, "tolist") else value
