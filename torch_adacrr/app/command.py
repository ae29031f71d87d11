"""The three things that `torch-adacrr` does: fit, review and predict."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_adacrr import load

from .arguments import parse_arguments
from .embedding.encoders import best_device
from .embedding.features import make_features, read_inputs
from .files import newest, replace_file
from .folder.answers import SHEET, as_words, sole_writer
from .folder.columns import beside, predicted_columns
from .folder.folder import Folder, refuse_own_file
from .folder.keys import identities
from .folder.options import settle_options
from .folder.rows import given_labels
from .folder.warnings import in_plain_words
from .messages import Refusal, counted, listed, need, reason_for, say, tell
from .page.session import Session
from .page.sheet import Sheet
from .reading.cells import with_new_classes
from .reading.sources import describe, format_of, read_source, read_table
from .reading.writing import table_content
from .settings import read_settings


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status: 0, or 2 after a refusal."""
    try:
        asked = parse_arguments(arguments)
        need("jinja2")
        {"fit": _fit, "review": _review, "predict": _predict}[asked.command](asked)
    except (ValueError, ImportError, OSError) as error:
        tell(f"torch-adacrr: {reason_for(error)}")
        return 2
    except MemoryError:
        tell("torch-adacrr: The data does not fit in the memory here. Split it, or leave out its largest columns.")
        return 2
    except KeyboardInterrupt:
        tell("Stopped. The answers and the embeddings so far are kept.")
        return 130
    return 0


def _fit(asked: Namespace) -> None:
    best_device(asked.device, insist=True)
    names_columns = asked.text or asked.embedding or asked.features or asked.image not in (None, "path")
    source = read_source(
        asked.data, labelled=True, skip=asked.out, wants_pictures=not names_columns, encoding=asked.encoding
    )
    settings, table = settle_options(asked, source)
    heading = describe(asked.data, source, table)
    lock, is_new = sole_writer(asked.out / "answers.jsonl"), not (asked.out / "settings.json").exists()
    with contextlib.ExitStack() as held:
        if not is_new:
            held.enter_context(lock)
        folder, snapshot = Folder.create(asked.out, settings, table, asked, heading)
        if settings.task == "classification":
            folder.answers.read()
        result, warnings = folder.fit()
        if asked.keep_answers:
            folder = replace(folder, settings=replace(folder.settings, answers_kept=folder.answers.lines))
        else:
            folder.check_answers(result)
        if is_new:  # a run that is refused leaves no folder behind
            asked.out.mkdir(parents=True, exist_ok=True)
            held.enter_context(lock)
        folder.write_outputs(result, warnings, snapshot)
    _summarise(folder, result, warnings)


def _review(asked: Namespace) -> None:
    settings = read_settings(asked.folder)[0]
    if settings.task != "classification":
        raise Refusal(
            f"The review is for classes, but {asked.folder} holds "
            f"{'a regression' if settings.task == 'regression' else 'tags'}. Its suspects are in report.html."
        )
    if asked.sheet:
        refuse_own_file("--sheet", asked.sheet, asked.folder, settings)
    elif asked.hide_given:
        raise Refusal("--hide-given is for --sheet. The page hides the given labels anyway.")
    with sole_writer(asked.folder / "answers.jsonl"):
        folder = Folder.open(asked.folder)
        folder.answers.read()
        (_review_in_sheet if asked.sheet else _review_on_page)(folder, asked)


def _predict(asked: Namespace) -> None:
    settings = read_settings(asked.folder)[0]
    of_pictures = bool(settings.model and settings.image)
    format_of(asked.out)
    source = read_source(
        asked.data, labelled=False, skip=asked.folder, wants_pictures=of_pictures, encoding=asked.encoding
    )
    refuse_own_file("--out", asked.out, asked.folder, settings, None if source.is_picture_folder else asked.data)
    result = load(newest(asked.folder / "result.pt"))
    if read_settings(asked.folder)[0] != settings:
        raise Refusal(f"Another run has just fitted {asked.folder} again. Run `predict` once more.")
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
    table = read_table(source.content, source.format, settings.inputs, asked.worksheet, source.encoding)
    inputs = read_inputs(table, settings)
    if inputs.numbers is not None and inputs.numbers.shape[1] != result.weight.shape[1]:
        raise Refusal(
            f"Each row must have {result.weight.shape[1]} numbers, as in the fit, got {inputs.numbers.shape[1]}."
        )

    say(describe(asked.data, source, table))
    source.notes.show()
    table.notes.show()
    features = make_features(table, inputs, settings, asked.folder)
    columns = beside(table.names, predicted_columns(result, features.X, settings, features.problems))
    table = replace(table, written=None) if source.is_picture_folder else table
    replace_file(asked.out, table_content(table, columns, asked.out), asked.data)
    say(f"Wrote {counted(len(table) - len(features.problems), 'prediction')} to {asked.out}.")


def _review_on_page(folder: Folder, asked: Namespace) -> None:
    need("starlette"), need("uvicorn")
    from .page.server import finishing_on_signals, serve

    history_file, history = folder.path / "history.json", []
    with contextlib.suppress(OSError, ValueError, AttributeError):
        history = json.loads(history_file.read_bytes()).get(folder.snapshot, [])

    def write(result: Any, warnings: list[str], points: list[Any]) -> list[str]:
        replace_file(history_file, json.dumps({folder.snapshot: points}).encode())
        return folder.write_outputs(result, warnings)

    session = Session(folder.rows, folder.answers, write, history)
    with finishing_on_signals(session):
        result = serve(session, Path(folder.settings.data).name, asked.port, not asked.no_browser)
    _summarise(folder, result, session.fits.latest.warnings)


def _review_in_sheet(folder: Folder, asked: Namespace) -> None:
    rows, file = folder.rows, folder.answers
    result, warnings = folder.fit()
    classes = with_new_classes(result.classes.tolist(), asked.new_class)
    # A line finds its row again by its text, so a row that has none is named.
    word, keys = ("id", rows.keys["id"]) if "id" in rows.keys else ("key", rows.keys["content"])
    shown = zip(rows.shown, keys, strict=True)
    texts = [str(own) if isinstance(own, str | Path) and own else f"{word} {key}" for own, key in shown]
    given, semicolons, data = given_labels(result), folder.table.dialect.delimiter == ";", Path(folder.settings.data)
    naming = folder.labels.naming
    sheet = Sheet(asked.sheet, texts, given, classes, naming, semicolons, data, identities(rows.keys), asked.encoding)
    if asked.hide_given:
        sheet.hide_given()
    # A line that was read before must not undo a later answer on the page.
    earlier, before = file.from_sheet, file.labels()
    new = {row: label for row, label in sheet.answers.items() if row not in earlier or earlier[row] != label}
    for row in file.unseen(new, seen=earlier):
        del new[row]
    for row, label in sheet.answers.items():
        if row not in new and (row, label) not in before.items():
            theirs = f"the page has {as_words(before[row])}" if row in before else "it was removed on the page"
            tell(f"Warning: {sheet.places([row])} was not used, as {theirs}. Open {rows.name(row)} there.")
    if cleared := [row for row in sheet.blank() if row in earlier and row in before]:
        tell(
            f"Warning: answers that a sheet gave earlier still count, though they are now blank at "
            f"{sheet.places(cleared)}. To withdraw one, write ? there, or remove it on the page."
        )
    if new:
        file.add(new, SHEET, given)
        result, warnings = folder.fit()
    folder.write_outputs(result, warnings)
    done = (file.standing.keys() - file.picked()) | rows.known.keys()
    waiting = sheet.extend(result.to_verify(len(rows)).tolist(), done, asked.batch)
    _summarise(folder, result, warnings)
    say(sheet.summary(waiting))


def _summarise(folder: Folder, result: Any, warnings: list[str]) -> None:
    # The reading has told of odd labels, with the options that mend them.
    for warning in in_plain_words(own for own in warnings if "differ only by case" not in own):
        tell(f"Warning: {warning}")
    summary, has_advice, _ = str(result).partition("  next ")
    for line in summary.splitlines():
        say(line)
    if has_advice and result.task == "classification":
        say(f"  next       To learn how many are wrong, check 50 rows: torch-adacrr review {folder.path}")
    head = " and the head to ship" * (folder.path / "head.json").exists()
    say(f"Wrote {folder.cleaned}, {folder.path / 'report.html'}, {folder.path / 'result.pt'}{head}.")
