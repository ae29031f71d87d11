"""The review page and the sheet, for a script or a notebook."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_adacrr import ClassificationResult, FitWarning

from . import upgrade
from .embedding.features import shown_key
from .folder.answers import AnswerFile, sole_writer
from .folder.keys import number_keys, order_ids
from .folder.question import other_question
from .folder.rows import ReviewRows, as_matrix, given_labels
from .messages import need
from .page.session import Session
from .page.sheet import Sheet
from .reading.cells import new_class, with_new_classes
from .reading.limits import MOST_TEXT_CHARACTERS
from .reading.pictures import SUFFIXES


def review(
    X: Any,
    y: Any,
    show: Sequence[Any] | None = None,
    answers: str | os.PathLike[str] = "answers.jsonl",
    *,
    port: int = 0,
    open_browser: bool = True,
    **options: Any,
) -> ClassificationResult:
    """Open the review page for these rows, and return the last result when the person finishes.

    Args:
        X: `(rows, features)`, as a tensor, an array or a table.
        y: Class labels, `Votes` or shares, as in `fit`.
        show: For each row, a text or a picture. A picture is a path, a Pillow image or an array of pixels.
        answers: The file that keeps the answers. Those already in it are used, also if the rows have been sorted.
        port: The port on 127.0.0.1. Zero takes a free one.
        open_browser: Whether to open the page. Its address is printed either way.
        options: Further arguments for `fit`.
    """
    for module in ("starlette", "uvicorn", "jinja2", "filelock"):
        need(module)
    from .page.server import serve

    features = as_matrix(X)
    shown = [None] * len(features) if show is None else _read_show(show, len(features))
    if "verified" in options:
        raise ValueError("`verified` must be left out, as the answers come from the file `answers`, got one.")
    if not Path(answers).resolve().parent.is_dir():
        raise FileNotFoundError(f"`answers` must be in a folder that exists, got {os.fspath(answers)}.")
    first = ReviewRows(X, y, shown, {}, options).fit({})[0]
    given, classes = given_labels(first), first.classes.tolist()
    keys, path = number_keys(features, given, [shown_key(item) for item in shown]), Path(answers)
    with sole_writer(path):
        file = AnswerFile(path, keys, lambda label: new_class(str(label), classes))
        file.read()
        if doubt := other_question(file, given):
            raise ValueError(f"{doubt} `answers` must be another file for each question.")
        row_ids = order_ids(keys, given, upgrade.order_of(answer.saved for answer in file.standing.values()))
        session = Session(ReviewRows(X, y, shown, keys, {"row_ids": row_ids} | options), file)
        result = serve(session, "Review", port, open_browser)
    for message in session.fits.latest.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def review_in_sheet(
    X: Any,
    y: Any,
    sheet: str | os.PathLike[str],
    *,
    texts: Sequence[str] | None = None,
    batch: int = 100,
    new_classes: Sequence[str] = (),
    **options: Any,
) -> ClassificationResult:
    """Read the answers in a CSV file, fit with them, and add the next rows to check. It needs no extra.

    Args:
        X: The features, as in `fit`.
        y: Class labels, `Votes` or shares, as in `fit`.
        sheet: The file. It is made if it does not exist.
        texts: What to show of each row. They also find a line's row again if the data has been sorted.
        batch: How many rows to have waiting for an answer.
        new_classes: Answers to allow though `y` lacks them.
        options: Further arguments for `fit`.
    """
    rows = ReviewRows(X, y, [], {}, options)
    result, messages = rows.fit({})
    given, allowed = given_labels(result), with_new_classes(result.classes.tolist(), new_classes)
    if texts is not None and len(texts) != len(given):
        raise ValueError(f"`texts` must have one for each of the {len(given):,} rows, got {len(texts):,}.")
    lines = Sheet(Path(sheet), [""] * len(given) if texts is None else list(map(str, texts)), given, allowed)
    if lines.answers:
        result, messages = rows.fit(lines.answers)
    print(lines.summary(lines.extend(result.to_verify(len(given)).tolist(), lines.answers, batch)))
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _read_show(show: Sequence[Any], count: int) -> list[Any]:
    shown: list[Any] = [item.detach().cpu().numpy() if isinstance(item, torch.Tensor) else item for item in show]
    if len(shown) != count:
        raise ValueError(f"`show` must have a text or a picture for each of the {count:,} rows, got {len(shown):,}.")
    if all(isinstance(item, str) and item.lower().endswith(SUFFIXES) and os.path.isfile(item) for item in shown):
        return [Path(item) for item in shown]
    for row, item in enumerate(shown):
        if not (isinstance(item, os.PathLike | bytes) or hasattr(item, "convert") or getattr(item, "ndim", 0) > 1):
            shown[row] = text = "" if item is None else str(item)
            if len(text) > MOST_TEXT_CHARACTERS:
                raise ValueError(
                    f"`show` must hold texts of at most {MOST_TEXT_CHARACTERS:,} characters, got "
                    f"{len(text):,} at row {row}."
                )
        elif isinstance(item, os.PathLike):
            shown[row] = Path(item) if Path(item).is_file() else f"The picture {item} is missing."
    return shown
