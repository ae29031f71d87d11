"""The command's folder: what it keeps between runs, and the outputs that it writes."""

import io
import json
import math
import zipfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .answers import AnswerFile
from .cells import new_class
from .files import digest, replace_file
from .messages import Refusal, listed, tell
from .prepare import Features, make_rows, read_features, read_targets, read_task
from .report import render_report
from .rows import Answers, Rows
from .settings import Settings
from .tables import Table, read_table

KIND, FORMAT_VERSION = "torch_adacrr.folder", 1
ADDED_COLUMNS = ("suggested", "confidence", "suspect", "verified")
OUTPUTS = ("cleaned.csv", "cleaned.parquet", "cleaned.jsonl", "result.pt", "report.html")


@dataclass(frozen=True)
class Folder:
    path: Path
    settings: Settings
    snapshot: str  # the name of the file that holds the data as it was fitted
    table: Table
    features: Features
    rows: Rows
    answers: AnswerFile

    @classmethod
    def create(cls, path: Path, settings: Settings, content: bytes) -> tuple["Folder", bytes]:
        """Read and embed the data. Return the folder, and the snapshot to `commit` once a fit has succeeded."""
        if (path / "settings.json").exists():
            read_settings(path)
        elif taken := [name for name in OUTPUTS if (path / name).exists()]:
            raise Refusal(f"--out must be a new folder or one of this command's, but {path} holds {listed(taken)}.")
        table = read_table(content, settings.format, settings.columns)
        table.refuse_clash(ADDED_COLUMNS)
        folder = cls._load(path, replace(settings, task=read_task(table, settings)), "", table, None)
        snapshot, keys = io.BytesIO(), folder.features.shown_keys
        np.savez(snapshot, table=np.frombuffer(content, np.uint8), keys=np.array(keys, "S"))
        name = f"data-{digest(content + repr((keys, folder.settings)).encode())}.npz"
        return replace(folder, snapshot=name), snapshot.getvalue()

    @classmethod
    def open(cls, path: Path) -> "Folder":
        settings, snapshot = read_settings(path)
        try:
            with np.load(path / snapshot) as file:
                content, keys = file["table"].tobytes(), file["keys"].astype(str).tolist()
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise Refusal(f"{path / snapshot} is missing or damaged. Run `fit` again: the answers are kept.") from error
        return cls._load(path, settings, snapshot, read_table(content, settings.format, settings.columns), keys)

    @classmethod
    def _load(cls, path: Path, settings: Settings, snapshot: str, table: Table, keys: list[str] | None) -> "Folder":
        for name in settings.columns:
            table.find_column(name)
        targets = read_targets(table, settings)
        features = read_features(table, settings, path / "embeddings", keys)
        rows = make_rows(features, targets, settings)
        classes = sorted({label for column in targets.columns for label in column} - {None})
        # A label that was a number in one export may be text in the next.
        answers = AnswerFile(path / "answers.jsonl", rows.keys, lambda label: new_class(str(label), classes))
        return cls(path, settings, snapshot, table, features, rows, answers)

    def commit(self, snapshot: bytes) -> None:
        """Make this data the folder's. Replacing the settings is the one step that does so."""
        self.path.mkdir(parents=True, exist_ok=True)
        replace_file(self.path / self.snapshot, snapshot)
        saved = {"kind": KIND, "format_version": FORMAT_VERSION, "snapshot": self.snapshot, **asdict(self.settings)}
        replace_file(self.path / "settings.json", json.dumps(saved, indent=2).encode())
        for older in self.path.glob("data-" + "[0-9a-f]" * 24 + ".npz"):
            if older.name != self.snapshot:
                older.unlink()

    def read_answers(self) -> Answers:
        return self.answers.read_and_report() if self.settings.task == "classification" else {}

    def write_outputs(self, result: Any, warnings: list[str]) -> None:
        if read_settings(self.path)[1] != self.snapshot:
            tell("`fit` has since run on other data, so its outputs were left. Run it again to use these answers.")
            return
        columns = _value_columns(result) if result.task == "regression" else _class_columns(result)
        for row in self.features.problems:
            columns["suggested"][row] = columns["confidence"][row] = None
        result.save(self.path / "result.pt")
        replace_file(self.cleaned, self.table.with_columns(columns, self.cleaned.suffix[1:]))
        left_out = [
            f"Left out {self.table.place(row)}: {problem}." for row, problem in sorted(self.features.problems.items())
        ]
        page = render_report(Path(self.settings.data).name, self.rows, result, warnings, left_out)
        replace_file(self.path / "report.html", page.encode(errors="replace"))

    @property
    def cleaned(self) -> Path:
        return self.path / f"cleaned.{self.settings.format.replace('tsv', 'csv')}"


def read_settings(path: Path) -> tuple[Settings, str]:
    """Return the folder's settings, and the name of its snapshot."""
    try:
        saved = json.loads((path / "settings.json").read_bytes())
        kind, version, snapshot = (saved.pop(name) for name in ("kind", "format_version", "snapshot"))
        if kind == KIND and version <= FORMAT_VERSION:
            return Settings(**saved), Path(snapshot).name
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Refusal(
            f"{path} must be a folder that `torch-adacrr fit` wrote, but has no settings.json of that command's."
        ) from error
    raise Refusal(
        f"{path} must have format version {FORMAT_VERSION} or older, got {version}. Upgrade torch_adacrr to open it."
    )


def _class_columns(result: Any) -> dict[str, list[Any]]:
    pairs = zip(result.confidence.tolist(), result.present.tolist(), strict=True)
    confidence = [round(value, 4) if present else None for value, present in pairs]
    values = result.suggested.tolist(), confidence, (result.present & ~result.mask).tolist(), result.verified.tolist()
    return dict(zip(ADDED_COLUMNS, values, strict=True))


def _value_columns(result: Any) -> dict[str, list[Any]]:
    """A kept target is its own suggestion. Its confidence is the chance of so large a residual under Gaussian noise."""
    spread = math.sqrt(2) * float(result.scale) or math.ulp(0)
    tails = [
        round(math.erfc(abs(value) / spread), 4) if value == value else None for value in result.residuals.tolist()
    ]
    suggested = result.targets.where(result.mask, result.fitted).tolist()
    values = suggested, tails, (result.present & ~result.mask).tolist(), [False] * len(tails)
    return dict(zip(ADDED_COLUMNS, values, strict=True))
