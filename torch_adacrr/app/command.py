"""The three things that `torch-adacrr` does: fit, review and predict."""

import contextlib
import json
import signal
import threading
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._results import load
from .arguments import make_parser
from .cells import new_class
from .embedding import PICTURE_MODEL, TEXT_MODEL, best_device
from .files import replace_file
from .folder import Folder, read_settings
from .messages import Refusal, listed, need, tell
from .pictures import list_pictures
from .prepare import read_features
from .rows import given_labels
from .session import Session
from .settings import Settings
from .sheet import Sheet
from .tables import format_of, read_table


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status: 0, or 2 after a refusal."""
    try:
        asked = make_parser().parse_args(arguments)
        need("jinja2")
        {"fit": fit, "review": review, "predict": predict}[asked.command](asked)
    except (ValueError, ImportError, OSError) as error:
        reason = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        tell(f"torch-adacrr: {reason}")
        return 2
    except KeyboardInterrupt:
        tell("Stopped. The answers and the embeddings so far are kept.")
        return 130
    return 0


def fit(asked: Namespace) -> None:
    best_device(asked.device)
    is_folder = asked.data.is_dir()
    content, format = _read_data(asked.data, labelled=True, skip=asked.out)
    label, image = (asked.label or ["label"], asked.image or "path") if is_folder else (asked.label, asked.image)
    has_numbers = asked.embedding or asked.features
    if not label or not (asked.text or image or has_numbers):
        wanted = "one of --text, --image, --embedding and --features" if label else "--label"
        raise Refusal(
            f"Name a column with {wanted}. The columns are {listed(read_table(content, format, label or []).names)}."
        )
    if len(set(label)) < len(label) or set(label) & {asked.text, *(asked.features or ())}:
        raise Refusal(f"--label must name each column once, and none that is an input, got {listed(label)}.")
    settings = Settings(
        data=str(asked.data.resolve()),
        base=str((asked.data if is_folder else asked.data.parent).resolve()),
        format=format,
        label=label,
        text=asked.text,
        image=image,
        embedding=asked.embedding,
        features=asked.features or [],
        id=asked.id,
        verified=asked.verified,
        model=None if has_numbers else _model(asked, PICTURE_MODEL if image else TEXT_MODEL, bool(image)),
        task=asked.task,
        device=asked.device,
        seed=asked.seed,
    )
    folder, snapshot = Folder.create(asked.out, settings, content)
    result, warnings = folder.rows.fit(folder.read_answers())
    folder.commit(snapshot)
    folder.write_outputs(result, warnings)
    _summarise(folder, result, warnings)


def review(asked: Namespace) -> None:
    if read_settings(asked.folder)[0].task != "classification":
        raise Refusal(
            f"The review is for classes, but {asked.folder} holds a regression. Its suspects are in report.html."
        )
    if asked.sheet:
        return _review_in_sheet(Folder.open(asked.folder), asked)
    need("starlette"), need("uvicorn")
    from .server import serve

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
    settings, output_format = read_settings(asked.folder)[0], format_of(asked.out)
    if asked.out.resolve() == asked.data.resolve() or asked.out.resolve().name == "answers.jsonl":
        raise Refusal(f"--out must be another file than the data and the answers, got {asked.out}.")
    if not asked.out.resolve().parent.is_dir():
        raise Refusal(f"--out must be in a folder that exists, got {asked.out}.")
    result, is_folder = load(asked.folder / "result.pt"), asked.data.is_dir()
    if is_folder and not (settings.model and settings.image):
        raise Refusal(f"The data must be a table with {listed(settings.inputs)}, as in the fit, got a folder.")
    settings = replace(
        settings,
        base=str(asked.data if is_folder else asked.data.parent),
        image="path" if is_folder else settings.image,
    )
    if settings.model is None:  # what was only shown is not needed
        settings = replace(settings, text=None, image=None)
    table = read_table(*_read_data(asked.data, labelled=False, skip=asked.folder), settings.inputs)
    table.refuse_clash(("predicted", "probability"))

    features = read_features(table, settings, asked.folder / "embeddings")
    if features.X.shape[1] != result.weight.shape[1]:
        raise Refusal(f"Each row must have {result.weight.shape[1]} numbers, as in the fit, got {features.X.shape[1]}.")
    predicted: list[Any] = result.predict(features.X).tolist()
    chances: list[Any] = [None] * len(table)
    if result.task == "classification":
        chances = [round(chance, 4) for chance in result.predict_proba(features.X).amax(1).tolist()]
    for row in features.problems:
        predicted[row] = chances[row] = None
    replace_file(asked.out, table.with_columns({"predicted": predicted, "probability": chances}, output_format))
    print(f"Wrote {len(table) - len(features.problems):,} predictions to {asked.out}.")


def _read_data(path: Path, labelled: bool, skip: Path) -> tuple[bytes, str]:
    """Return a table's content and its format. A folder of pictures is listed as a table."""
    return (list_pictures(path, labelled, skip), "csv") if path.is_dir() else (path.read_bytes(), format_of(path))


def _model(asked: Namespace, default: str, pictures: bool) -> str:
    """Return the model that was asked for, or else the one that this folder has used for such rows."""
    if asked.model:
        return str(Path(asked.model).resolve()) if Path(asked.model).is_dir() else asked.model
    before = read_settings(asked.out)[0] if (asked.out / "settings.json").exists() else None
    return before.model if before and before.model and bool(before.image) == pictures else default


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
    sheet = Sheet(asked.sheet, texts, given_labels(result), classes)
    # A line that was read before must not undo a later answer on the page.
    earlier = folder.answers.read("sheet").answers
    if new := {row: label for row, label in sheet.answers.items() if row not in earlier or earlier[row] != label}:
        folder.answers.add(new, "sheet")
        answers = folder.answers.read().answers
        result, warnings = rows.fit(answers)
    folder.write_outputs(result, warnings)
    waiting = sheet.extend(result.to_verify(len(rows)).tolist(), answers | rows.known, asked.batch)
    _summarise(folder, result, warnings)
    print(sheet.summary(waiting))


def _summarise(folder: Folder, result: Any, warnings: list[str]) -> None:
    for warning in warnings:
        tell(f"Warning: {warning.replace('pass ignore_index=', 'empty the cells that hold ')}")
    advice = f"  next       To learn how many are wrong, check 50 rows: torch-adacrr review {folder.path}"
    summary, has_advice, _ = str(result).partition("  next ")
    print(summary + advice * bool(has_advice))
    print(f"Wrote {folder.cleaned}, {folder.path / 'report.html'} and {folder.path / 'result.pt'}.")
