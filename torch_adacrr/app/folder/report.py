"""`report.html`: one file that needs no network."""

import base64
from collections import Counter
from typing import Any

from ..messages import Refusal
from ..reading.pictures import as_jpeg
from ..templates import render
from .rows import Rows, given_labels, suggested_labels, tags_where

SUSPECTS, PAIRS, ANNOTATORS, LEFT_OUT = 50, 15, 100, 100
THUMBNAIL_SIDE, EXCERPT = 160, 600


def render_report(title: str, rows: Rows, result: Any, warnings: list[str], left_out: list[str]) -> str:
    suspects, classes = result.suspects().tolist(), result.task == "classification"
    if classes:
        given, suggested = given_labels(result), suggested_labels(result)
    elif result.task == "multilabel":
        given, suggested = (
            [", ".join(own) or "no tags" for own in tags_where(result, part)]
            for part in (result.given > 0, result.suggested)
        )
    else:
        given, suggested = ([f"{value:.6g}" for value in part.tolist()] for part in (result.targets, result.fitted))
    verified = result.verified.tolist() if classes else [False] * len(rows)
    pairs = Counter((given[row], suggested[row]) for row in suspects if classes and given[row] != suggested[row])
    voters = result.annotators if classes else None
    records = zip(voters.names, voters.votes.tolist(), voters.accuracy.tolist(), strict=True) if voters else ()
    unchecked = [row for row in suspects if not verified[row]][:SUSPECTS]
    return render(
        "report.html",
        title=title,
        tags=result.task == "multilabel",
        classes=len(result.classes) if classes else 0,
        counts={"rows": len(rows), "suspects": len(suspects), "verified": sum(verified)},
        audit=result.audit if classes else None,
        warnings=warnings,
        pairs=pairs.most_common(PAIRS),
        suspects=[
            {"row": rows.number(row), "given": given[row], "suggested": suggested[row], **_excerpt(rows.shown[row])}
            for row in unchecked
        ],
        annotators=sorted(records, key=lambda record: record[2])[:ANNOTATORS],
        left_out=left_out[:LEFT_OUT] + [f"And {len(left_out) - LEFT_OUT:,} more."] * (len(left_out) > LEFT_OUT),
    )


def _excerpt(shown: Any) -> dict[str, str]:
    if shown is None or isinstance(shown, str):
        return {"text": (shown or "")[:EXCERPT] + "…" * (len(shown or "") > EXCERPT)}
    try:
        return {"picture": base64.b64encode(as_jpeg(shown, THUMBNAIL_SIDE)).decode()}
    except (Refusal, OSError):
        return {"text": "The picture could not be read."}
