"""JSON Lines, and JSON arrays of records."""

import base64
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ..messages import Refusal, listed, quoted
from .limits import MOST_ROWS, MOST_UNPACKED_BYTES, check_bytes, check_limit
from .table import Table
from .text import physical_lines

# What is no record is kept under this key, so that the output loses nothing.
UNREADABLE = "unreadable"
USE_LINES = "Save it as JSON Lines, or split it."


def read_records(text: str, wanted: Sequence[str]) -> Table:
    """Read an object from each line, or else one document. The file's ending does not tell which it holds."""
    start = re.match(r"\s*(\S?[^\r\n]*)\s*(\S?)", text)
    first, more = start.groups() if start else ("", "")
    if not first.startswith("[") and (not first.startswith("{") or (more and _parse(first) is not first)):
        return _read_lines(text)
    check_bytes(len(text), MOST_UNPACKED_BYTES, "for a JSON array", USE_LINES)
    check_limit(text.count("{") + text.count("["), MOST_ROWS, "{} objects and lists for a JSON array", USE_LINES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        last = _parse(text.rstrip().rpartition("\n")[2])
        if first.startswith("{") and isinstance(last, dict):  # only its first line is broken
            return _read_lines(text)
        raise Refusal(f"The file must hold a JSON array of objects, or one object on each line: {error}.") from None
    return _read_document(document, wanted)


def check_document(content: bytes, size: int) -> None:
    """Refuse an array that is too large from the start of its file, before the rest is read."""
    if content.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"["):
        check_bytes(size, MOST_UNPACKED_BYTES, "for a JSON array", USE_LINES)


def write_records(records: Iterable[dict[str, Any]], format: str, wrapper: tuple[dict[str, Any], str] | None) -> bytes:
    if format == "jsonl":
        text = "".join(f"{as_json(record)}\n" for record in records)
    elif wrapper:
        text = as_json(wrapper[0] | {wrapper[1]: list(records)}) + "\n"
    else:
        text = "[\n" + ",\n".join(map(as_json, records)) + "\n]\n"
    return text.encode(errors="backslashreplace")


def as_json(value: Any) -> str:
    """JSON has no NaN and no infinity, so they become null."""
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=_plain)
    except ValueError:
        return as_json(json.loads(json.dumps(value, default=_plain), parse_constant=lambda _: None))


def _read_document(document: Any, wanted: Sequence[str]) -> Table:
    if isinstance(document, list):
        return _as_table("json", document, None)
    # pandas writes an object for each column, with the index as its keys.
    index: Any = next(iter(document.values()), None)
    if all(isinstance(own, dict) and own.keys() == index.keys() for own in document.values()) and (
        len(document) > 1 or "0" in (index or ())
    ):
        if list(index) != [str(row) for row in range(len(index))]:
            document = {"index": {key: key for key in index}} | document
        return _as_table("json", [{name: own[key] for name, own in document.items()} for key in index], None)
    if wanted and document.keys() >= set(wanted):  # JSON Lines with a single line
        return _as_table("jsonl", [document], None)
    keys = [key for key, own in document.items() if own and isinstance(own, list) and isinstance(own[0], dict)]
    if len(keys) > 1:
        raise Refusal(f"The file has several arrays of objects, {listed(keys)}. Save one by itself.")
    if keys:
        return _as_table("json", document[keys[0]], None, (document, keys[0]))
    return _as_table("jsonl", [document], None)


def _read_lines(text: str) -> Table:
    lines = {
        number: line for number, own in enumerate(physical_lines(text), 1) if (line := own.strip().lstrip("\ufeff"))
    }
    return _as_table("jsonl", list(map(_parse, lines.values())), list(lines))


def _parse(line: str) -> Any:
    """Return the line itself if it is no JSON."""
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return line


def _as_table(format: str, values: list[Any], lines: list[int] | None, wrapper: Any = None) -> Table:
    odd = {row: value for row, value in enumerate(values) if not isinstance(value, dict)}
    names = list(dict.fromkeys(name for row, value in enumerate(values) if row not in odd for name in value))
    rows = [{UNREADABLE: value} if row in odd else value for row, value in enumerate(values)]
    table = Table(format, names, rows, lines, wrapper=wrapper)
    table.leave_out({row: f"it must be one whole JSON object, got {quoted(odd[row])}" for row in odd}, broken=True)
    return table


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value.tolist() if hasattr(value, "tolist") else str(value)
