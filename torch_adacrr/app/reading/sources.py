"""From a path to a table: which kind of file it is, and which reader it goes to."""

import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..messages import Notes, Refusal, counted, listed, quoted
from .cells import is_blank, parse_numbers, whole_number
from .delimited import DELIMITERS, read_delimited
from .layouts import files_under, list_pictures
from .limits import MOST_ROWS, MOST_UNPACKED_BYTES, check_bytes, check_limit
from .parquet import join_shards, read_parquet
from .pictures import SUFFIXES
from .records import check_document, read_records
from .table import ADD_HEADER, Table
from .text import SAVE_AS_UTF8, decode, fold
from .workbook import is_workbook, read_workbook

# A .txt file is CSV or TSV, as its delimiter shows.
FORMATS = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".txt": "txt", ".parquet": "parquet", ".pq": "parquet"}
FORMATS |= {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "json", ".xlsx": "xlsx", ".xlsm": "xlsx"}
NAMES = {"csv": "CSV", "tsv": "TSV", "parquet": "Parquet", "jsonl": "JSON Lines", "json": "a JSON array"}


class DataFile(NamedTuple):
    """The data as the content of one file."""

    content: bytes
    format: str
    notes: Notes
    is_picture_folder: bool = False
    encoding: str = "utf-8"


def format_of(path: Path) -> str:
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    if ending not in FORMATS:
        raise Refusal(
            f"{path} must end in .csv, .tsv, .xlsx, .parquet, .jsonl or .json, and then perhaps in .gz. Save or "
            "rename it as one of those."
        )
    return FORMATS[ending]


def read_source(path: Path, labelled: bool, skip: Path, wants_pictures: bool, encoding: str) -> DataFile:
    """Read a file or a folder. A folder's pictures are listed as a table, with their classes if `labelled`.

    Of a folder with both pictures and shards, the pictures are read only if the caller `wants_pictures`.
    """
    notes = Notes()
    if path.is_dir():
        files = files_under(path, skip)
        pictures = [file for file in files if file.suffix.lower() in SUFFIXES]
        shards = [file for file in files if FORMATS.get(file.suffix.lower()) == "parquet"]
        # Spark keeps its failed attempts under _temporary. A folder such as _kind=cat is a column.
        shards = [file for file in shards if not re.search("(^|/)_[^/=]*/", file.as_posix())]
        if pictures and (wants_pictures or not shards):
            if others := [file.as_posix() for file in files if file.suffix.lower() not in SUFFIXES]:
                notes.facts.append(f"Skipped {counted(len(others), 'other file')}: {listed(others)}.")
            return DataFile(list_pictures(pictures, labelled, notes), "csv", notes, is_picture_folder=True)
        if shards:
            return DataFile(join_shards(path, shards, notes), "parquet", notes)
        raise Refusal(f"{path} must hold pictures, in one folder for each class, or Parquet shards, and has neither.")
    size, format = path.stat().st_size, format_of(path)
    if (shard := re.search(r"-\d+-of-(\d+)", path.name)) and int(shard[1]) > 1:
        notes.warnings.append(f"{path.name} is one shard of {int(shard[1])}. To read them all, pass their folder.")
    with path.open("rb") as file:
        start = file.peek(1024)
        if start.startswith(b"\x1f\x8b"):
            return DataFile(_unpack(gzip.GzipFile(fileobj=file)), format, notes, encoding=encoding)
        if format in ("json", "jsonl"):
            check_document(start, size)
        if is_workbook(start):
            check_bytes(size, MOST_UNPACKED_BYTES, "for a workbook", SAVE_AS_UTF8)
        return DataFile(file.read(), format, notes, encoding=encoding)


def read_table(
    content: bytes, format: str, wanted: Sequence[str], worksheet: str | None = None, encoding: str = "utf-8"
) -> Table:
    """Read a file's content. The names of the `wanted` columns show which line is its header."""
    if worksheet is not None and format != "xlsx":
        raise Refusal(f"--worksheet is for a workbook, but the data is {NAMES.get(format, 'text')}.")
    if format == "parquet":
        table = read_parquet(content)
    elif format == "xlsx":
        table = read_workbook(content, wanted, worksheet)
    else:
        text, dialect = decode(content, encoding)
        table = (
            read_records(text, wanted) if format in ("json", "jsonl") else read_delimited(text, dialect, format, wanted)
        )
    if not len(table):
        raise Refusal("The data has no rows.")
    if table.format in ("csv", "tsv", "xlsx"):
        _leave_out_total(table)
        _warn_of_header(table, wanted)
    return table


def describe(path: Path, source: DataFile, table: Table) -> str:
    """Return the line that says what kind of data was read."""
    if source.is_picture_folder:
        kind = "a folder of pictures"
    elif table.format == "xlsx":
        kind = f"a workbook, from the worksheet {quoted(table.worksheet)}"
    elif table.written:
        kind = f"{NAMES[table.format]}, with {DELIMITERS[table.dialect.delimiter]}, in {table.dialect.encoding}"
    else:
        kind = NAMES[table.format]
    return f"Read {counted(len(table), 'row')} of {path} as {kind}."


def _warn_of_header(table: Table, wanted: Sequence[str]) -> None:
    """A header may be a row if a name comes again in its own column, or if all are numbers and some have fractions."""
    names = [str(name) for name in table.names]
    whole = [name for name in names if whole_number(name) is not None]
    named = {names[at]: at for at in map(table.find_column, wanted)}
    # Columns of 0 and 1 may well be named 0, 1 and 2.
    recurs = any(name in map(str, table.cells(at)) for name, at in named.items() if name not in whole or len(whole) < 2)
    if recurs or (len(whole) < len(names) and all(names) and not parse_numbers(names)[1]):
        table.notes.warnings.append(f"The header looks like a row, and was not read as one. {ADD_HEADER}")


def _leave_out_total(table: Table) -> None:
    """A spreadsheet's last line often sums the others. Its first cell then says so, as no cell above it does."""
    at, first = next((at, fold(cell)) for at, cell in enumerate([*table.rows[-1], "none"]) if not is_blank(cell))
    if re.fullmatch("(grand )?(totals?|sum):?", first) and sum(fold(cell) == first for cell in table.cells(at)) == 1:
        table.leave_out({len(table) - 1: "it holds the totals"}, broken=True)


def _unpack(file: gzip.GzipFile) -> bytes:
    parts, size, lines, way_out = [], 0, 0, "Unpack it first, or split it."
    try:
        while part := file.read(2**22):
            parts.append(part)
            size, lines = size + len(part), lines + (part.count(b"\n") or part.count(b"\r"))
            check_bytes(size, MOST_UNPACKED_BYTES, "for a gzipped file, unpacked", way_out)
            check_limit(lines, MOST_ROWS, "{} lines for a gzipped file", way_out)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Refusal(f"The gzipped file is cut off or damaged: {error}.") from error
    return b"".join(parts)
