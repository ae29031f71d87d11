"""What earlier releases left in a folder, brought up to date as it is read. No other module knows their formats."""

from collections.abc import Iterable
from typing import Any


def settings(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of `Settings`."""
    if version == 1:  # one column of text, several columns of labels as votes, and a TSV file written back as CSV
        saved = saved | {
            "text": [saved["text"]] if saved["text"] else [],
            "form": "values" if saved["task"] == "regression" else "votes" if len(saved["label"]) > 1 else "classes",
            "cleaned": f"cleaned.{saved['format'].replace('tsv', 'csv')}",
        }
    return saved | {"order": "position"} if saved.get("order", "format 1") == "format 1" else saved


def answer_line(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 did not keep the row's label beside the answer, which is the best guess at it."""
    return {"given": saved["answer"]} | saved if "answer" in saved else saved


def order_of(lines: Iterable[dict[str, Any]]) -> str:
    """Return the fair order that a file of answers with no settings was begun in."""
    return "content" if all("both" in line for line in lines) else "position"


def keys(saved: list[str], rows: int) -> list[str] | None:
    """Return the rows' stored keys, unless format 1 had lost rows to a stray quotation mark."""
    return saved if len(saved) == rows else None
