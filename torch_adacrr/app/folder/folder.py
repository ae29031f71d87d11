"""The command's folder: what it keeps between runs, and the outputs that it writes."""

import contextlib
import functools
import shutil
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch_adacrr.disk import errors_about, rename

from ..embedding.features import Features, Inputs, make_features, read_inputs
from ..embedding.revisions import revision_of
from ..files import WAITING, digest, replace_file, same_file
from ..messages import Refusal, listed, say, tell
from ..reading.cells import read_id_column
from ..reading.labels import TableLabels, read_label_columns
from ..reading.names import refuse_unclear
from ..reading.sources import FORMATS
from ..reading.table import Table
from ..reading.writing import table_content
from ..settings import Settings, read_settings, settings_content
from .answers import AnswerFile
from .columns import beside, cleaned_columns
from .head import head_files
from .items import Items, make_items
from .question import absent_classes, other_question
from .report import render_report
from .rows import ReviewRows, given_labels
from .snapshot import parsed_content, read_snapshot, snapshot_content

OUTPUTS = ("result.pt", "report.html", "head.safetensors", "head.json")
OWN_FILES = (*OUTPUTS, "settings.json", "answers.jsonl", "history.json")


@dataclass(frozen=True)
class Folder:
    path: Path
    settings: Settings
    table: Table
    labels: TableLabels
    features: Features
    items: Items
    answers: AnswerFile
    snapshot: str = ""  # the name of the file that holds the data as it was fitted

    @classmethod
    def create(
        cls, path: Path, settings: Settings, table: Table, asked: Namespace, heading: str
    ) -> tuple["Folder", bytes]:
        """Say how the data was read, and embed it. Return the folder, and the snapshot to write with the outputs."""
        if not (path / "settings.json").exists():
            if taken := [name for name in (settings.cleaned, *OUTPUTS) if (path / name).exists()]:
                raise Refusal(f"--out must be a new folder or one of this command's, but {path} holds {listed(taken)}.")
        elif same_file(path / settings.cleaned, Path(settings.data)):
            raise Refusal(f"The data must not be the {settings.cleaned} that is written. Choose another --out.")
        parsed = parsed_content(table)
        labels, ids, inputs = _read(table, settings, asked.rename)
        if asked.task == "auto" and settings.task == "classification" and not (path / "settings.json").exists():
            refuse_unclear(labels.counts)
        settings = replace(settings, rename=labels.naming.rename, class_numbers=labels.naming.numbers())
        if settings.model:
            settings = replace(settings, revision=revision_of(settings.model, bool(settings.image)))
        say(heading)
        table.notes.show()
        folder = cls._of(path, settings, table, labels, ids, make_features(table, inputs, settings, path))
        table.notes.show()

        keys = folder.features.shown_keys
        name = f"data-{digest(parsed + repr((keys, settings)).encode())}.npz"
        return replace(folder, snapshot=name), snapshot_content(parsed, keys)

    @classmethod
    def open(cls, path: Path) -> "Folder":
        settings, snapshot = read_settings(path)
        table, keys = read_snapshot(path, snapshot, settings)
        labels, ids, inputs = _read(table, settings)
        features = make_features(table, inputs, settings, path, keys)
        return replace(cls._of(path, settings, table, labels, ids, features), snapshot=snapshot)

    @classmethod
    def _of(
        cls,
        path: Path,
        settings: Settings,
        table: Table,
        labels: TableLabels,
        ids: list[str] | None,
        features: Features,
    ) -> "Folder":
        items = make_items(table, features, labels, ids, settings)
        as_class = functools.partial(labels.naming.as_class, classes=labels.classes)
        answers = AnswerFile(path / "answers.jsonl", items.rows.keys, as_class)
        return cls(path, settings, table, labels, features, items, answers)

    @property
    def rows(self) -> ReviewRows:
        return self.items.rows

    @property
    def cleaned(self) -> Path:
        return self.path / self.settings.cleaned

    def fit(self) -> tuple[Any, list[str]]:
        return self.rows.fit(self.answers.labels(), self.answers.picked())

    def check_answers(self, result: Any) -> None:
        """Refuse answers that were given to another question, before this data becomes the folder's."""
        if not (self.path / "settings.json").exists() or not self.answers.path.exists():
            return
        before, now = read_settings(self.path)[0], self.settings
        change = f"they are about the labels in {listed(before.label)}" * set(before.label).isdisjoint(now.label)
        if now.task == "classification":
            given = given_labels(result)
            doubt = other_question(self.answers, given, change, now.answers_kept)
        else:
            given, doubt = [], change and f"The answers in {self.answers.path} are not about this: {change}."
        if doubt:
            raise Refusal(
                f"{doubt} For another question or other data, choose another --out. If a class has a new name, pass "
                "--rename OLD=NEW. If the answers still hold, pass --keep-answers."
            )
        if absent := absent_classes(self.answers, given):
            tell(
                f"Warning: only answers have the classes {listed(absent)}, and no label does. If one has a new name "
                "in the table, pass --rename OLD=NEW."
            )

    def _left_out(self) -> list[str]:
        name = replace(self.rows, shown=self.features.shown).file_name  # by the table's rows, which may be votes
        return [
            f"Left out {', '.join(filter(None, [self.table.place(row), name(row)]))}: {problem}."
            for row, problem in sorted(self.features.problems.items())
        ]

    def write_outputs(self, result: Any, warnings: list[str], snapshot: bytes = b"") -> list[str]:
        """Return the outputs' names. A `snapshot` makes this data the folder's. One rename makes all of it count."""
        data, problems = Path(self.settings.data), self.features.problems
        columns = cleaned_columns(result, self.items, self.labels, self.settings, problems)
        if snapshot and (taken := [name for name in columns if name in self.table.names]):
            say(f"  The table has its own {listed(taken)}, so ours start with adacrr_.")
        columns = beside(self.table.names, columns)
        public = head_files(result, self.settings, self.features.recipe)
        page = render_report(self.settings, self.rows, result, warnings, self._left_out(), len(self.table))
        private = {"result.pt": b"", "report.html": page.encode(errors="replace")}
        # The lines that list a folder of pictures are ours, and not the user's own to keep as they are.
        table = replace(self.table, written=None) if self.settings.data == self.settings.base else self.table
        private[self.settings.cleaned] = table_content(table, columns, self.cleaned)
        if snapshot:
            private[self.snapshot], public["settings.json"] = snapshot, settings_content(self.settings, self.snapshot)

        _move_in(self.path)
        partial = self.path / f"{WAITING}.partial"
        partial.mkdir()
        try:
            for name, content in (public | private).items():
                replace_file(self.path / name, content, data if name in private else None, partial)
            result.save(partial / "result.pt")  # over the empty file, whose mode it keeps
            rename(partial, self.path / WAITING)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        _move_in(self.path)
        return [str(self.path / name) for name in (self.settings.cleaned, *OUTPUTS) if (self.path / name).exists()]


def refuse_own_file(option: str, file: Path, folder: Path, settings: Settings, data: Path | None = None) -> None:
    """Refuse to write a `file` that is the data, part of the model, or one of this folder's files or another's."""
    target, tables = file.resolve(), [Path(settings.data), *filter(None, [data])]
    kept = [*tables, target.with_name("answers.jsonl"), *(folder / name for name in (*OWN_FILES, settings.cleaned))]
    with contextlib.suppress(Refusal):
        kept += [target.with_name(name) for name in (*OWN_FILES, read_settings(target.parent)[0].cleaned)]
    shards = tables[settings.format != "parquet" :] if FORMATS.get(target.suffix.lower()) == "parquet" else []
    is_part = any(whole.resolve() in target.parents for whole in (*shards, *map(Path, filter(None, [settings.model]))))
    if (is_part and target.exists()) or any(same_file(target, path) for path in kept):
        raise Refusal(f"{option} must be another file than the data, the answers and the folder's own, got {file}.")
    if not target.parent.is_dir():
        raise Refusal(f"{option} must be in a folder that exists, got {file}.")


def _move_in(folder: Path) -> None:
    """Put the files that wait in their places. This can be stopped anywhere, and begun again."""
    shutil.rmtree(folder / f"{WAITING}.partial", ignore_errors=True)
    if not (waiting := folder / WAITING).exists():
        return
    # Other programs read the outputs too. So the old fit's all go, then its settings, and only then come the new.
    if (waiting / "settings.json").exists() and (folder / "settings.json").exists():
        before, snapshot = read_settings(folder, outgoing=True)
        for name in (before.cleaned, *OUTPUTS, snapshot):
            with errors_about(folder / name):
                (folder / name).resolve().unlink(missing_ok=True)
    for file in sorted(waiting.iterdir(), key=lambda file: file.name != "settings.json"):
        with errors_about(folder / file.name):
            rename(file, (folder / file.name).resolve())
    waiting.rmdir()


def _read(
    table: Table, settings: Settings, renames: Sequence[str] = ()
) -> tuple[TableLabels, list[str] | None, Inputs]:
    """Read all that the table itself holds, so that a mistake is found before anything is embedded."""
    for name in settings.columns:
        table.find_column(name)
    ids = read_id_column(table, settings.id, distinct=not settings.annotator) if settings.id else None
    return read_label_columns(table, settings, renames), ids, read_inputs(table, settings)
