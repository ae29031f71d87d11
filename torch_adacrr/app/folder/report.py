"""`report.html`: one file that needs no network, for a reader who did not run the command."""

import base64
import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from torch_adacrr import Interval

from ..messages import Refusal, joined
from ..reading.pictures import as_jpeg
from ..settings import Settings
from ..templates import render
from .columns import possible_values
from .rows import ReviewRows, alternative_labels, given_labels, suggested_labels, tags_where
from .warnings import in_plain_words

SUSPECTS, CLASSES, PAIRS, ANNOTATORS, LEFT_OUT = 50, 100, 15, 100, 100
THUMBNAIL_SIDE, EXCERPT, FEATURES_SHOWN = 160, 600, 12
FORMS = {
    "classes": "A class for each row, in",
    "votes": "Votes, with a column for each annotator:",
    "vote lists": "A list of votes for each row, in",
    "counts": "A column for each class:",
    "tags": "A column for each tag:",
    "tag lists": "A list of tags for each row, in",
    "values": "A number for each row, in",
}
Facts = Callable[[int], dict[str, Any]]  # what to say beside a suspect


class Part(NamedTuple):
    """The start of a list, and the length of all of it."""

    shown: list[Any]
    total: int


def render_report(
    settings: Settings, rows: ReviewRows, result: Any, warnings: list[str], left_out: list[str], lines: int
) -> str:
    suspects, fitted, sections = result.suspects().tolist(), _what_was_fitted(settings), dict[str, Any]()
    verified, corrected = [False] * len(rows), list[int]()
    if result.task == "classification":
        verified = [own and rows.is_fitted(row) for row, own in enumerate(result.verified.tolist())]
        facts, sections = _about_classes(rows, result, suspects)
        is_corrected = result.verified & result.present & (result.suggested_index != result.given_index)
        corrected = is_corrected.nonzero()[:, 0].tolist()
    elif result.task == "multilabel":
        facts = _about_tags(result)
    else:
        facts, fitted["Typical error"] = _about_values(rows, result)
        dropped = np.array(rows.y)[suspects]
        alike = (dropped[np.isclose(dropped, value, 1e-6, 0)] for value in result.fill_values[0])
        sections["noise"] = result.noise_fraction
        sections["fills"] = [(own[0], len(own)) for own in alike if len(own)]

    def listing(own: list[int]) -> Part:
        shown = [
            {"name": rows.name(row), "facts": facts(row), **_excerpt(rows, row, settings)} for row in own[:SUSPECTS]
        ]
        return Part(shown, len(own))

    return render(
        "report.html",
        title=Path(settings.data).name,
        cleaned=settings.cleaned,
        task=result.task,
        fitted=fitted,
        counts={"rows": len(rows), "suspects": len(suspects), "verified": sum(verified)},
        warnings=in_plain_words(warnings),
        has_votes=bool(rows.votes),
        merged=settings.annotator and {"rows": lines, "votes": sum(map(len, rows.votes or ()))},
        suspects=listing([row for row in suspects if not verified[row]]),
        corrected=listing(corrected),
        left_out=_start(left_out, LEFT_OUT),
        **sections,
    )


def _what_was_fitted(settings: Settings) -> dict[str, str]:
    inputs, labels = _columns(settings.inputs), f"{FORMS[settings.form]} {_columns(settings.label)}"
    if settings.annotator:
        labels = f"A vote on each line, in {_columns(settings.label)}, by the annotator in “{settings.annotator}”"
    kind = "pictures" if settings.image else "texts"
    features = f"The {kind} in {inputs}, embedded by {settings.model}" if settings.model else f"The numbers in {inputs}"
    names = "Numbered from 1, after the header" + f", with the ids in “{settings.id}”" * bool(settings.id)
    return {"Data": Path(settings.data).name, "Predicted": labels, "Features": features, "Rows": names}


def _about_classes(rows: ReviewRows, result: Any, suspects: list[int]) -> tuple[Facts, dict[str, Any]]:
    given, suggested, alternative = given_labels(result), suggested_labels(result), alternative_labels(result)
    verified = result.verified.tolist()

    def facts(row: int) -> dict[str, Any]:
        told = {"votes": rows.describe_votes(row)} if rows.votes else {"given": given[row]}
        told["corrected to" if verified[row] else "suggested"] = suggested[row]
        return told | ({"or else": alternative[row]} if given[row] == suggested[row] else {})

    by_class = result.by_class().sort_values("suspects", ascending=False, kind="stable")
    pairs = Counter((given[row], alternative[row]) for row in suspects)
    sections = {
        "audit": result.audit,
        "by_class": _start(list(by_class.itertuples()), CLASSES),
        "pairs": _start(pairs.most_common(), PAIRS),
    }
    if result.annotators:
        sections["annotators"] = _start(_about_annotators(rows, result, suggested), ANNOTATORS)
    return facts, sections


def _about_annotators(rows: ReviewRows, result: Any, suggested: list[Any]) -> list[tuple[Any, ...]]:
    """Return each one's name, votes, agreement with the consensus, checked votes, and accuracy on those.

    Only the fair sample counts as checked, as rows that were picked for their doubt would understate an accuracy.
    """
    fair = rows.fair_order[: result.audit.rows + result.audit.unchecked] if result.audit else np.zeros(0, int)
    checked = {row for row in fair.tolist() if result.verified[row]}
    agreeing: dict[Any, list[tuple[int, bool]]] = {name: [] for name in result.annotators.names}
    cast = Counter[Any]()
    for row, votes in enumerate(rows.votes or ()):
        for voter, label, _ in votes:
            cast[voter] += 1
            agreeing.setdefault(voter, []).extend([(row, label == suggested[row])] * rows.is_fitted(row))
    records = []
    for name, own in agreeing.items():
        right = [agrees for row, agrees in own if row in checked]
        accuracy = Interval.of_share(fmean(right), len(right)) if right else None
        records.append((name, cast[name], fmean(agrees for _, agrees in own) if own else None, len(right), accuracy))
    return sorted(records, key=lambda own: (-own[1], str(own[0])))


def _about_tags(result: Any) -> Facts:
    given, suggested = tags_where(result, result.given > 0), tags_where(result, result.suggested)
    named = {"given": given, "suggested": suggested}
    return lambda row: {name: ", ".join(tags[row]) or "no tags" for name, tags in named.items()}


def _about_values(rows: ReviewRows, result: Any) -> tuple[Facts, str]:
    """Numbers get as many decimals as show the typical error, however large they are themselves."""
    given, fitted, kept = np.array(rows.y), possible_values(result, rows.y), np.array(result.mask.tolist())
    error, guess = (np.median(abs(given - other)[kept]) for other in (fitted, np.median(given[kept])))
    decimals = min(max(1 - math.floor(math.log10(error or guess or 1)), 0), 15)

    def facts(row: int) -> dict[str, Any]:
        return {
            "given": f"{given[row]:,.15g}",
            "suggested": f"{fitted[row]:,.{decimals}f}",
            "off by": f"{given[row] - fitted[row]:+,.{decimals}f}",
        }

    return facts, (
        f"Half of the kept rows are within {error:,.{decimals}f} of the prediction. "
        f"Guessing one value for all gives {guess:,.{decimals}f}"
    )


def _excerpt(rows: ReviewRows, row: int, settings: Settings) -> dict[str, str]:
    text = rows.shown[row]
    if text is None:
        cells = [f"{name} {value:.6g}" for name, value in zip(settings.features, rows.X[row], strict=False)]
        return {"text": ", ".join(cells[:FEATURES_SHOWN]) + ", …" * (len(cells) > FEATURES_SHOWN)}
    if isinstance(text, str):
        return {"text": text[:EXCERPT] + "…" * (len(text) > EXCERPT)}
    try:
        return {"picture": base64.b64encode(as_jpeg(rows.picture(row) or b"", THUMBNAIL_SIDE)).decode()}
    except (Refusal, OSError):
        return {"text": "The picture cannot be read, or has been moved or changed since the fit."}


def _start(items: list[Any], count: int) -> Part:
    return Part(items[:count], len(items))


def _columns(names: list[str]) -> str:
    return joined([f"“{name}”" for name in names])
