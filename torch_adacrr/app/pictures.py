"""Finding, opening and shrinking pictures."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .delimited import write_lines
from .messages import Refusal, need

MOST_PIXELS = 64_000_000
MOST_BYTES = 2**28
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "PPM", "AVIF")
SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jfif",
    ".png",
    ".webp",
    ".gif",
    ".bmp",
    ".tif",
    ".tiff",
    ".ppm",
    ".pgm",
    ".avif",
    ".heic",
)


def list_pictures(folder: Path, labelled: bool, skip: Path) -> bytes:
    """Return a CSV table of the pictures under `folder`: each one's `path` and, if `labelled`, its folder's name."""
    skipped, tops = skip.resolve(), [top for top in sorted(folder.iterdir()) if top.is_dir()]
    files = [
        *sorted(folder.iterdir()),
        *(path for top in tops if top.resolve() != skipped for path in sorted(top.rglob("*"))),
    ]
    paths = [path.relative_to(folder) for path in files if path.suffix.lower() in SUFFIXES and not path.is_dir()]
    paths = [path for path in paths if not any(part.startswith((".", "__MACOSX")) for part in path.parts)]
    if not paths:
        raise Refusal(f"{folder} must hold pictures, in one folder for each class, and has none.")
    lines = [["path", "label"], *([path.as_posix(), path.parts[0] * (len(path.parts) > 1)] for path in paths)]
    return write_lines(line[: 1 + labelled] for line in lines).encode(errors="replace")


def picture_bytes(source: Any) -> bytes:
    """Return what identifies a picture: a file's content, or the pixels of one that is in memory."""
    if isinstance(source, Path):
        if not source.is_file():
            raise Refusal("there is no such file")
        if source.stat().st_size > MOST_BYTES:
            raise Refusal(f"the file is over the limit of {MOST_BYTES // 2**20} MiB")
        return source.read_bytes()
    return source if isinstance(source, bytes) else np.asarray(source).tobytes()


def open_picture(source: Any, side: int) -> Any:
    """Return an upright RGB picture of at most `side` pixels each way, from a path, bytes, an array or a picture."""
    pillow = need("PIL.Image")
    try:
        if isinstance(source, Path | bytes):
            pillow.init()
            with warnings.catch_warnings(action="ignore", category=pillow.DecompressionBombWarning):
                picture = pillow.open(
                    io.BytesIO(picture_bytes(source)), formats=[name for name in FORMATS if name in pillow.OPEN]
                )
        else:
            picture = source if isinstance(source, pillow.Image) else pillow.fromarray(_as_bytes(np.asarray(source)))
        if picture.width * picture.height > MOST_PIXELS:  # only the file's header has been read
            raise pillow.DecompressionBombError
        picture.draft("RGB", (side, side))
        picture = need("PIL.ImageOps").exif_transpose(picture)
        if picture.mode.startswith(("I", "F")):
            picture = pillow.fromarray(_as_bytes(np.asarray(picture)))
        picture = picture.convert("RGBA")
    except pillow.DecompressionBombError:
        raise Refusal(f"the picture is over the limit of {MOST_PIXELS:,} pixels") from None
    except Refusal:
        raise
    except Exception as error:  # each format's decoder has errors of its own
        raise Refusal("the file is damaged, or is not a picture in a common format") from error
    picture.thumbnail((side, side))
    return pillow.alpha_composite(pillow.new("RGBA", picture.size, "white"), picture).convert("RGB")


def as_jpeg(source: Any, side: int) -> bytes:
    """Return the picture encoded afresh, so that nothing but its pixels ever reaches a browser."""
    content = io.BytesIO()
    open_picture(source, side).save(content, "JPEG", quality=90)
    return content.getvalue()


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Return an array of any range, with its channels first or last, as Pillow wants it."""
    if pixels.ndim == 3 and pixels.shape[0] <= 4 < pixels.shape[2]:
        pixels = pixels.transpose(1, 2, 0)
    if pixels.dtype != np.uint8:
        pixels = pixels.astype(float)
        pixels = (255 * (pixels - pixels.min()) / (np.ptp(pixels) or 1)).astype(np.uint8)
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
