"""Writing a file so that a crash or a full disk never leaves half of one."""

import contextlib
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

__all__ = ["errors_about", "rename", "replacing", "sync"]


@contextlib.contextmanager
def replacing(path: Path, source: Path | None = None, waiting_in: Path | None = None) -> Iterator[IO[bytes]]:
    """Yield an empty file to write. Once it is all on the disk it replaces `path`, or is left `waiting_in` a folder.

    A file that exists keeps its mode. A new one is open to nobody who may not read its `source`.
    """
    target = waiting_in / path.name if waiting_in else path.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with errors_about(path):
            model = next((other for other in (path, source) if other and other.exists()), None)
            partial.touch((model.stat().st_mode if model else 0o666) & 0o666 | 0o600, exist_ok=False)
            with partial.open("wb") as file:
                yield file
                sync(file)
            with contextlib.suppress(PermissionError, FileNotFoundError):  # some file systems have no modes
                shutil.copymode(path, partial)
            rename(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Name `path` in an error, and not the hidden file that was to replace it."""
    try:
        yield
    except OSError as error:
        advice = ". If it is open in Excel or another program, close it" * isinstance(error, PermissionError)
        raise OSError(error.errno, f"{error.strerror or error}{advice}", str(path)) from error


def rename(path: Path, target: Path) -> None:
    """Return only once the new name is on the disk, where a folder can be synced. On Windows it cannot."""
    path.replace(target)
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def sync(file: IO[bytes]) -> None:
    """Return only once what was written is on the disk."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # where fsync stops at the drive's own cache
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
