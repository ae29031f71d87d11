"""The three things that `torch-adacrr` does: fit, review and predict."""

import contextlib
import json
import re
import signal
import threading
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_adacrr import load

from .arguments import parse_arguments
from .embedding.encoders import best_device
from .embedding.features import make_features, read_inputs
from .files import replace_file
from .folder.columns import predicted_columns, predicted_names
from .folder.folder import Folder, refuse_own_file
from .folder.options import settle_options
from .folder.rows import given_labels
from .messages import Refusal, counted, listed, need, say, tell
from .page.session import Session
from .page.sheet import Sheet
from .reading.cells import new_class
from .reading.sources import describe, format_of, read_source, read_table
from .reading.writing import table_content
from .settings import read_settings


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status: 0, or 2 after a refusal."""
    try:
        asked = parse_arguments(arguments)
        need("jinja2")
        {"fit": fit, "review": review, "predict": predict}[asked.command](asked)
    except (ValueError, ImportError, OSError) as error:
        reason = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        tell(f"torch-adacrr: {reason}")
        return 2
    except MemoryError:
        tell("torch-adacrr: The data does not fit in the memory here. Split it, or leave out its largest columns.")
        return 2
    except KeyboardInterrupt:
        tell("Stopped. The answers and the embeddings so far are kept.")
        return 130
    return 0


def fit(asked: Namespace) -> None:
    best_device(asked.device)
    names_columns = asked.text or asked.embedding or asked.features or asked.image not in (None, "path")
    source = read_source(asked.data, labelled=True, skip=asked.out, wants_pictures=not names_columns)
    settings, table = settle_options(asked, source)
    heading = describe(asked.data, source, table)
    folder, snapshot = Folder.create(asked.out, settings, table, source.content, asked.rename, heading)
    result, warnings = folder.rows.fit(folder.read_answers())
    folder.commit(snapshot)
    folder.write_outputs(result, warnings)
    _summarise(folder, result, warnings)


def review(asked: Namespace) -> None:
    settings = read_settings(asked.folder)[0]
    if settings.task != "classification":
        raise Refusal(
            f"The review is for classes, but {asked.folder} holds "
            f"{'a regression' if settings.task == 'regression' else 'tags'}. Its suspects are in report.html."
        )
    if asked.sheet:
        refuse_own_file("--sheet", asked.sheet, asked.folder, settings)
        return _review_in_sheet(Folder.open(asked.folder), asked)
    need("starlette"), need("uvicorn")
    from .page.server import serve

    folder, history_file, history = Folder.open(asked.folder), asked.folder / "history.json", []
    with contextlib.suppress(OSError, ValueError, AttributeError):
        history = json.loads(history_file.read_bytes()).get(folder.snapshot, [])

    def write(result: Any, warnings: list[str], points: list[Any]) -> None:
        folder.write_outputs(result, warnings)
        replace_file(history_file, json.dumps({folder.snapshot: points}).encode())

    session = Session(folder.rows, folder.answers, write, history)
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
    result = serve(session, Path(folder.settings.data).name, asked.port, not asked.no_browser)
    _summarise(folder, result, session.fit.warnings)


def predict(asked: Namespace) -> None:
    settings = read_settings(asked.folder)[0]
    of_pictures = bool(settings.model and settings.image)
    format_of(asked.out)
    source = read_source(asked.data, labelled=False, skip=asked.folder, wants_pictures=of_pictures)
    refuse_own_file("--out", asked.out, asked.folder, settings, None if source.is_picture_folder else asked.data)
    result = load(asked.folder / "result.pt")
    if source.is_picture_folder and not of_pictures:
        raise Refusal(
            f"The data must be a table with {listed(settings.inputs)}, as in the fit, got a folder of pictures."
        )
    if asked.image_folder and (source.is_picture_folder or not of_pictures):
        raise Refusal("--image-folder is for a table that names the pictures to embed. Leave it out.")
    settings = replace(
        settings,
        data=str(asked.data),
        base=str(asked.image_folder or (asked.data if asked.data.is_dir() else asked.data.parent)),
        image="path" if source.is_picture_folder else settings.image,
    )
    if settings.model is None:  # what was only shown is not needed
        settings = replace(settings, text=[], image=None)
    elif settings.revision is None:
        tell("Warning: this folder is too old to tell whether its model has changed. Run `fit` again to record that.")
    table = read_table(source.content, source.format, settings.inputs, asked.worksheet)
    table.refuse_clash(predicted_names(settings))
    inputs = read_inputs(table, settings)
    if inputs.numbers is not None and inputs.numbers.shape[1] != result.weight.shape[1]:
        raise Refusal(
            f"Each row must have {result.weight.shape[1]} numbers, as in the fit, got {inputs.numbers.shape[1]}."
        )

    say(describe(asked.data, source, table))
    source.notes.show()
    table.notes.show()
    features = make_features(table, inputs, settings, asked.folder / "embeddings")
    columns = predicted_columns(result, features.X, settings, features.problems)
    replace_file(asked.out, table_content(table, columns, asked.out), asked.data)
    say(f"Wrote {counted(len(table) - len(features.problems), 'prediction')} to {asked.out}.")


def _review_in_sheet(folder: Folder, asked: Namespace) -> None:
    rows, answers = folder.rows, folder.read_answers()
    result, warnings = rows.fit(answers)
    classes = result.classes.tolist()
    classes = list(dict.fromkeys([*classes, *(new_class(name, classes) for name in asked.new_class)]))
    # A line finds its row again by its text, so a row that has none is named.
    names = (
        [f"id {key}" for key in rows.keys["id"]]
        if "id" in rows.keys
        else [f"key {key}" for key in rows.keys["content"]]
    )
    texts = [
        str(shown) if isinstance(shown, str | Path) and shown else name
        for shown, name in zip(rows.shown, names, strict=True)
    ]
    semicolons = folder.table.dialect.delimiter == ";"
    sheet = Sheet(
        asked.sheet, texts, given_labels(result), classes, folder.labels.naming, semicolons, Path(folder.settings.data)
    )
    # A line that was read before must not undo a later answer on the page.
    earlier = folder.answers.read("sheet").answers
    if new := {row: label for row, label in sheet.answers.items() if row not in earlier or earlier[row] != label}:
        folder.answers.add(new, "sheet")
        answers = folder.answers.read().answers
        result, warnings = rows.fit(answers)
    folder.write_outputs(result, warnings)
    waiting = sheet.extend(result.to_verify(len(rows)).tolist(), answers | rows.known, asked.batch)
    _summarise(folder, result, warnings)
    say(sheet.summary(waiting))


def _summarise(folder: Folder, result: Any, warnings: list[str]) -> None:
    for warning in warnings:
        if "differ only by case" not in warning:  # the reading has told of those, with the options that merge them
            tell("Warning: " + re.sub(r"pass ignore_index=(.*)\.", r"pass --rename=\1=", warning))
    summary, has_advice, _ = str(result).partition("  next ")
    for line in summary.splitlines():
        say(line)
    if has_advice and result.task == "classification":
        say(f"  next       To learn how many are wrong, check 50 rows: torch-adacrr review {folder.path}")
    head = " and the head to ship" * (folder.path / "head.json").exists()
    say(f"Wrote {folder.cleaned}, {folder.path / 'report.html'}, {folder.path / 'result.pt'}{head}.")
