"""Replacing files whole, and telling them apart."""

import hashlib
from pathlib import Path

from torch_adacrr.disk import replacing

# A fit's files wait in this folder, from the moment that they are all written until each is moved to its place.
WAITING = ".waiting"


def replace_file(path: Path, content: bytes, source: Path | None = None, waiting_in: Path | None = None) -> None:
    with replacing(path, source, waiting_in) as file:
        file.write(content)


def newest(path: Path) -> Path:
    """Return where to read one of a fit's files, which a run that was stopped may have left waiting."""
    waiting = path.parent / WAITING / path.name
    return waiting if waiting.exists() else path


def same_file(one: Path, other: Path) -> bool:
    """Return whether two paths name one file, or would where case does not count, as on macOS and Windows."""
    if one.exists() and other.exists() and one.samefile(other):
        return True
    return str(one.resolve()).casefold() == str(other.resolve()).casefold()


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=12).hexdigest()
