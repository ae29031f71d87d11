"""JSON Lines, and JSON arrays of records."""

import base64
import json
import math
import re
from collections.abc import Iterable
from typing import Any

from ..messages import Refusal, quoted
from .limits import MOST_ROWS, MOST_UNPACKED_BYTES, check_bytes, check_limit
from .table import Table
from .text import physical_lines

# What is no record is kept under this key, so that the output loses nothing.
UNREADABLE = "unreadable"
USE_LINES = "Save it as JSON Lines, or split it."


def read_records(text: str) -> Table:
    """Read an object from each line, or else one document. The file's ending does not tell which it holds."""
    return _read_document(text) if _is_document(text) else _read_lines(text)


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
        return json.dumps(_finite(value), ensure_ascii=False, allow_nan=False, default=_plain)


def _is_document(text: str) -> bool:
    """A document is an array, an object that starts with a line of its own, or a file of one line."""
    return bool(re.match(r"\s*(\[|\{[ \t]*[\r\n])", text)) or not re.search(r"\}[ \t,]*[\r\n]\s*[^\s\]}]", text)


def _read_document(text: str) -> Table:
    check_bytes(len(text), MOST_UNPACKED_BYTES, "for a JSON array", USE_LINES)
    check_limit(text.count("{") + text.count("["), MOST_ROWS, "{} objects and lists for a JSON array", USE_LINES)
    try:
        document, wrapper = json.loads(text.strip() or "[]"), None
    except (ValueError, RecursionError) as error:
        raise Refusal(f"The file must hold a JSON array of objects, or one object on each line: {error}.") from None
    if isinstance(document, dict):
        keys = [key for key, own in document.items() if own and isinstance(own, list) and isinstance(own[0], dict)]
        if len(keys) > 1:
            raise Refusal(f"The file has several arrays of objects, such as {quoted(keys[0])}. Save one by itself.")
        if not keys:
            return _as_table("jsonl", [document], None)
        document, wrapper = document[keys[0]], (document, keys[0])
    return _as_table("json", document if isinstance(document, list) else [document], None, wrapper)


def _read_lines(text: str) -> Table:
    values, numbers = [], []
    for number, line in enumerate(physical_lines(text), 1):
        if line := line.strip().lstrip("\ufeff"):
            numbers.append(number)
            try:
                values.append(json.loads(line))
            except (ValueError, RecursionError):
                values.append(line)
    return _as_table("jsonl", values, numbers)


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


def _finite(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
