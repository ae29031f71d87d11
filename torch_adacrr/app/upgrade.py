"""What earlier releases left in a folder, brought up to date as it is read. No other module knows their formats."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from .reading.sources import read_table
from .reading.table import Table
from .reading.text import normal_form


def settings(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of `Settings`."""
    if version == 1:  # one column of text, several columns of labels as votes, and a TSV file written back as CSV
        saved = saved | {
            "text": [saved["text"]] if saved["text"] else [],
            "form": "values" if saved["task"] == "regression" else "votes" if len(saved["label"]) > 1 else "classes",
            "cleaned": f"cleaned.{saved['format'].replace('tsv', 'csv')}",
        }
    if version < 3:  # full-width letters were another spelling
        saved = saved | {"rename": {normal_form(old): new for old, new in saved.get("rename", {}).items()}}
    return saved | {"order": "position"} if saved.get("order", "format 1") == "format 1" else saved


def answer_line(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 did not keep the row's label beside the answer, which is the best guess at it."""
    return {"given": saved["answer"]} | saved if "answer" in saved else saved


def order_of(lines: Iterable[dict[str, Any]]) -> str:
    """Return the fair order that a file of answers with no settings was begun in."""
    return "content" if all("both" in line for line in lines) else "position"


def table(parts: dict[str, bytes], keys: list[str], settings: Any) -> tuple[Table, list[str]] | None:
    """Parse the raw file that formats 1 and 2 kept. Return `None` for a later format.

    They took any Unicode encoding, with or without its mark, and else Windows-1252. Format 1 may have lost rows to a
    stray quotation mark, and its keys then fit no longer.
    """
    if (content := parts.get("table")) is None:
        return None
    encoding: str = json.detect_encoding(content) if settings.format not in ("parquet", "xlsx") else "utf-8"
    if encoding.startswith("utf-32"):
        content, encoding = content.decode(encoding).encode("utf-16"), "utf-16"
    if encoding == "utf-8" and content.decode(errors="ignore").encode() != content:
        encoding = "cp1252"
    found = read_table(content, settings.format, settings.columns, settings.worksheet, encoding)
    # They read 1.276 as a fraction whatever the other columns held, and rows are known by their numbers.
    cells = (cell for row in (found.rows if found.written else ()) for cell in row)
    if not found.dialect.decimal_mark or any(re.fullmatch(r" ?-?\d+\.\d+", cell) for cell in cells):
        found = replace(found, dialect=found.dialect._replace(decimal_mark="."))
    return found, keys if len(keys) == len(found) else []
