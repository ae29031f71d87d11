"""From the options of `fit`, the data and what the folder remembers, to the settings of a run."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..embedding.encoders import PICTURE_MODEL, TEXT_MODEL
from ..messages import Refusal, listed
from ..reading.forms import TASKS, settle_form
from ..reading.parquet import class_names
from ..reading.sources import DataFile, read_table
from ..reading.table import Table
from ..settings import Settings, read_settings


def settle_options(asked: Namespace, source: DataFile) -> tuple[Settings, Table]:
    """Return the settings and the table, or refuse options that do not fit the data or each other."""
    before = read_settings(asked.out)[0] if (asked.out / "settings.json").exists() else None
    settings = _as_asked(asked, source, before)
    table = read_table(source.content, source.format, settings.columns, asked.worksheet, source.encoding)
    table.notes.facts[:0], table.notes.warnings[:0] = source.notes.facts, source.notes.warnings

    # Answers are classes, so labels that have been reviewed stay classes.
    same_classes = before and before.label == settings.label and before.task == "classification"
    are_classes = (same_classes and (asked.out / "answers.jsonl").exists()) or asked.annotator
    task = "classification" if asked.task == "auto" and are_classes and len(settings.label) == 1 else asked.task
    form = settle_form(table, settings.label, task, asked.columns_are)
    if asked.annotator and form != "classes":
        raise Refusal("--annotator is for a table with one class in each row, in one --label column. Leave it out.")
    found = "a regression's targets" if form == "values" else "tags"
    advice = f"but the labels are {found}. If they are classes, pass --task classification."
    if asked.verified and TASKS[form] != "classification":
        raise Refusal(f"--verified is for classes, {advice}")
    if asked.rename and form == "values":
        raise Refusal(f"--rename is for classes and tags, {advice}")
    numbers = {name: number for number, name in enumerate(class_names(table, settings.label[0]))}
    settings = replace(settings, cleaned=f"cleaned.{table.format}", worksheet=table.worksheet)
    return replace(settings, class_numbers=numbers, task=TASKS[form], form=form), table


def _as_asked(asked: Namespace, source: DataFile, before: Settings | None) -> Settings:
    label, image = asked.label, asked.image
    if source.is_picture_folder:
        label, image = label or ["label"], image or "path"
    has_numbers, text = asked.embedding or asked.features, asked.text or []
    if not label or not (text or image or has_numbers):
        wanted = "one of --text, --image, --embedding and --features" if label else "--label"
        columns = read_table(source.content, source.format, label or [], asked.worksheet, source.encoding).names
        raise Refusal(f"Name a column with {wanted}. The columns are {listed(columns)}.")
    if len(set(label)) < len(label) or set(label) & {*text, *(asked.features or ()), asked.annotator}:
        raise Refusal(f"--label must name each column once, and none that is an input, got {listed(label)}.")
    if asked.image_folder and (not image or source.is_picture_folder or not asked.image_folder.is_dir()):
        raise Refusal(
            f"--image-folder must be the folder of the pictures that a table's --image names, got {asked.image_folder}."
        )
    if asked.prefix is not None and (has_numbers or image):
        raise Refusal("--prefix is for texts that are embedded here. Leave it out.")
    if asked.model and has_numbers:
        source.notes.warnings.append("--model is not used, as the rows bring their own numbers.")
    model = None if has_numbers else _model(asked.model, before, bool(image))
    # Once rows have been answered, or may be waiting in a sheet that has only positions, the fair order must stay.
    answered = (asked.out / "answers.jsonl").exists()
    order = before.order if before and (answered or before.order == "position") else "id" if asked.id else "content"
    effect = "so the audit has another fair sample. The answers still count."
    if before and answered and order == "id" and bool(asked.id) != bool(before.id):
        source.notes.warnings.append(f"--id is {'back' if asked.id else 'left out'}, {effect}")
    if before and answered and asked.seed not in (None, before.seed):
        source.notes.warnings.append(f"--seed is no longer {before.seed}, {effect}")
    return Settings(
        data=str(asked.data.resolve()),
        base=str((asked.image_folder or (asked.data if asked.data.is_dir() else asked.data.parent)).resolve()),
        format=source.format,
        label=label,
        text=text,
        image=image,
        embedding=asked.embedding,
        features=asked.features or [],
        id=asked.id,
        verified=asked.verified,
        model=model,
        task=asked.task,
        device=asked.device,
        seed=(before.seed if before else 0) if asked.seed is None else asked.seed,
        order=order,
        answers_kept=before.answers_kept if before and answered else 0,
        annotator=asked.annotator,
        rename=before.rename if before and set(before.label) & set(label) else {},
        prefix=before.prefix if asked.prefix is None and before and before.model == model else asked.prefix,
    )


def _model(name: str | None, before: Settings | None, pictures: bool) -> str:
    """Return the model that was asked for, or else the one that this folder has used for such rows."""
    if name:
        return str(Path(name).resolve()) if Path(name).is_dir() else name
    if before and before.model and bool(before.image) == pictures:
        return before.model
    return PICTURE_MODEL if pictures else TEXT_MODEL
