"""`report.html`: one file that needs no network."""

import base64
from collections import Counter
from pathlib import Path
from typing import Any

from .messages import Refusal, need
from .pictures import as_jpeg
from .rows import Rows, given_labels

SUSPECTS, PAIRS, ANNOTATORS, LEFT_OUT = 50, 15, 100, 100
THUMBNAIL_SIDE, EXCERPT = 160, 600
FIGURES = {
    "noise": "Given labels that are wrong",
    "remaining": "Suggested labels still wrong",
    "accuracy": "Accuracy on new rows",
}


def render(template: str, **values: Any) -> str:
    """Fill in one of the pages. Every value is escaped, so a row's text stays text."""
    jinja = need("jinja2")
    pages = jinja.Environment(loader=jinja.FileSystemLoader(Path(__file__).with_name("pages")), autoescape=True)
    pages.filters |= {"percent": "{:.1%}".format, "commas": "{:,}".format}
    return str(pages.get_template(template).render(figures=FIGURES, **values))


def render_report(title: str, rows: Rows, result: Any, warnings: list[str], left_out: list[str]) -> str:
    suspects, classes = result.suspects().tolist(), result.task == "classification"
    if classes:
        given, suggested = given_labels(result), result.suggested.tolist()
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
        classes=len(result.classes) if classes else 0,
        counts={"rows": len(rows), "suspects": len(suspects), "verified": sum(verified)},
        audit=result.audit if classes else None,
        warnings=warnings,
        pairs=pairs.most_common(PAIRS),
        suspects=[
            {"row": row + 1, "given": given[row], "suggested": suggested[row], **_excerpt(rows.shown[row])}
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
