"""What `torch-adacrr fit` was asked to do, and how it read that. The later commands read it from the folder."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from . import upgrade
from .files import newest
from .messages import Refusal

KIND, FORMAT_VERSION = "torch_adacrr.folder", 3


@dataclass(frozen=True)
class Settings:
    """Most are the command's options.

    Attributes:
        base: The folder that pictures' paths start from.
        cleaned: The name of the cleaned table in the folder.
        form: How the labels were read, as a key of `reading.forms.TASKS`. It is empty until that is settled.
        rename: The new name of each label that has one. An empty name is no label.
        class_numbers: Each class's number in the file, where the file keeps numbers and their names apart.
        revision: The model's commit on the hub, or a digest of its folder. With `None` the model is unpinned: it is
            used as it loads, with no prefix and by its first token, and no head is written to ship.
        prefix: What goes before each text, or `None` for what the model is known to want.
        order: What the fair order follows: the rows' `id` if they have one, their `content`, or with `position`, their
            content with equal rows in the order of the table.
        answers_kept: How many lines of answers `--keep-answers` has vouched for.
    """

    data: str
    base: str
    format: str
    label: list[str]
    text: list[str]
    image: str | None
    embedding: str | None
    features: list[str]
    id: str | None
    verified: str | None
    model: str | None
    task: str
    device: str | None
    seed: int
    cleaned: str = ""
    form: str = ""
    annotator: str | None = None
    worksheet: str | None = None
    rename: dict[str, str] = field(default_factory=dict)
    class_numbers: dict[str, int] = field(default_factory=dict)
    revision: str | None = None
    prefix: str | None = None
    order: str = "content"
    answers_kept: int = 0

    @property
    def inputs(self) -> list[str]:
        """The columns that the head's features come from."""
        return self.features or [name for name in (self.embedding, self.image) if name][:1] or self.text

    @property
    def columns(self) -> list[str]:
        others = (self.image, self.embedding, self.id, self.verified, self.annotator)
        return [*self.label, *self.features, *self.text, *(name for name in others if name)]


def settings_content(settings: Settings, snapshot: str) -> bytes:
    saved = {"kind": KIND, "format_version": FORMAT_VERSION, "snapshot": snapshot, **asdict(settings)}
    return json.dumps(saved, indent=2).encode()


def read_settings(folder: Path, outgoing: bool = False) -> tuple[Settings, str]:
    """Return the folder's settings and the name of its snapshot, or the `outgoing` ones that a refit will replace."""
    path = folder / "settings.json"
    try:
        saved = json.loads((path if outgoing else newest(path)).read_bytes())
        kind, version, snapshot = (saved.pop(name) for name in ("kind", "format_version", "snapshot"))
        if kind == KIND and version <= FORMAT_VERSION:
            saved = upgrade.settings(saved, version)
            saved["cleaned"] = Path(saved["cleaned"]).name
            return Settings(**saved), Path(snapshot).name
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Refusal(
            f"{folder} must be a folder that `torch-adacrr fit` wrote, but has no settings.json of that command's."
        ) from error
    raise Refusal(
        f"{folder} must have format version {FORMAT_VERSION} or older, got {version}. Upgrade torch_adacrr to open it."
    )
