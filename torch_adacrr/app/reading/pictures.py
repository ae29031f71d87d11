"""Opening and shrinking pictures."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..messages import Refusal, need

MOST_PIXELS = 64_000_000
MOST_BYTES = 2**28
FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "PPM", "AVIF", "HEIF")
SUFFIXES = tuple(f".{end}" for end in "jpg jpeg jfif png webp gif bmp tif tiff ppm pgm avif heic heif".split())  # noqa: SIM905
HEIF_BRANDS = (b"ftyphei", b"ftyphev", b"ftypmif", b"ftypmsf")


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
        with warnings.catch_warnings(action="ignore"):  # of its size, which is checked here, and of its tags
            picture = _open(source, pillow)
            if picture.width * picture.height > MOST_PIXELS:  # only the file's header has been read
                raise pillow.DecompressionBombError
            picture.draft("RGB", (side, side))
            picture.load()
            # Pillow turns the pixels first, and may then fail to write back a tag that a camera mistyped.
            with contextlib.suppress(Exception):
                need("PIL.ImageOps").exif_transpose(picture, in_place=True)
        if picture.mode.startswith(("I", "F")):
            picture = pillow.fromarray(_as_bytes(np.asarray(picture), sixteen_bits=picture.mode != "F"))
        picture = picture.convert("RGBA")
    except pillow.DecompressionBombError:
        raise Refusal(f"the picture is over the limit of {MOST_PIXELS:,} pixels") from None
    except (Refusal, ImportError) as problem:
        raise Refusal(str(problem).rstrip(".")) from None
    except Exception as error:  # each format's decoder has errors of its own
        raise Refusal("the file is damaged, or is not a picture in a common format") from error
    picture.thumbnail((side, side))
    return pillow.alpha_composite(pillow.new("RGBA", picture.size, "white"), picture).convert("RGB")


def as_jpeg(source: Any, side: int) -> bytes:
    """Return the picture encoded afresh, so that nothing but its pixels ever reaches a browser."""
    content = io.BytesIO()
    open_picture(source, side).save(content, "JPEG", quality=90)
    return content.getvalue()


def _open(source: Any, pillow: Any) -> Any:
    if isinstance(source, pillow.Image):
        return source.copy()
    if not isinstance(source, Path | bytes):
        pixels = np.asarray(source)
        return pillow.fromarray(_as_bytes(pixels, sixteen_bits=pixels.dtype == np.uint16))
    content = picture_bytes(source)
    pillow.init()
    if content[4:11] in HEIF_BRANDS and "HEIF" not in pillow.OPEN:
        need("pillow_heif").register_heif_opener()
    return pillow.open(io.BytesIO(content), formats=[name for name in FORMATS if name in pillow.OPEN])


def _as_bytes(pixels: np.ndarray, sixteen_bits: bool) -> np.ndarray:
    """Return an array, with its channels first or last, as Pillow wants it.

    A dark picture must stay darker than a bright one. So only pixels that fit no usual range are stretched.
    """
    if pixels.ndim == 3 and pixels.shape[0] <= 4 < pixels.shape[2]:
        pixels = pixels.transpose(1, 2, 0)
    if pixels.dtype != np.uint8:
        pixels = np.nan_to_num(pixels.astype("f4"), posinf=0, neginf=0)
        low, high = float(pixels.min()), float(pixels.max())
        usual = [(0, top) for top in ((65_535,) if sixteen_bits else (1, 255)) if 0 <= low <= high <= top]
        low, high = usual[0] if usual else (low, high)
        pixels = np.rint((pixels - low) * (255 / (high - low or 1))).astype(np.uint8)
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
