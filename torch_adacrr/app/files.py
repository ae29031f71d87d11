"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import hashlib
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def replace_file(path: Path, content: bytes, source: Path | None = None) -> None:
    """Write `content` beside `path`, and put it in place only once it is all on the disk.

    A file that exists keeps its mode. A new one is open to nobody who may not read its `source`.
    """
    with replacing(path, source) as partial, partial.open("wb") as file:
        file.write(content)
        sync(file)


@contextlib.contextmanager
def replacing(path: Path, source: Path | None = None) -> Iterator[Path]:
    """Yield an empty file to write, which then takes the place of `path`."""
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        model = next((other for other in (path, source) if other and other.exists()), None)
        partial.touch((model.stat().st_mode if model else 0o666) & 0o666 | 0o600, exist_ok=False)
        mode = stat.S_IMODE(partial.stat().st_mode)
        yield partial
        with contextlib.suppress(PermissionError):  # some file systems have no modes
            shutil.copymode(path, partial) if path.exists() else partial.chmod(mode)
        partial.replace(path)
    except OSError as error:
        advice = ". If it is open in Excel or another program, close it" * isinstance(error, PermissionError)
        raise OSError(error.errno, f"{error.strerror}{advice}", str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def sync(file: IO[bytes]) -> None:
    """Return only once what was written is on the disk."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # where fsync stops at the drive's own cache
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def same_file(one: Path, other: Path) -> bool:
    """Return whether two paths name one file, or would where case does not count, as on macOS and Windows."""
    if one.exists() and other.exists() and one.samefile(other):
        return True
    return str(one.resolve()).casefold() == str(other.resolve()).casefold()


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=12).hexdigest()
