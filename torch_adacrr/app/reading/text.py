"""Text files, in the encodings that people and spreadsheets save them in."""

import codecs
import re
import unicodedata
from typing import Any, NamedTuple

from ..messages import Refusal

# Any bytes can be read as Windows' Western encoding, and written back unchanged.
LEGACY = "cp1252"
SAVE_AS_UTF8 = "Save it as CSV UTF-8."
MARKS = {codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF32_BE: "utf-32-be", codecs.BOM_UTF8: "utf-8"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


class Dialect(NamedTuple):
    """How a text file was saved. Excel opens it rightly only if it comes back the same way."""

    encoding: str = "utf-8"
    byte_order_mark: bool = False
    delimiter: str = ","
    line_end: str = "\r\n"
    decimal_mark: str = "."

    def encode(self, text: str) -> bytes:
        errors = "surrogateescape" if self.encoding == LEGACY else "replace"
        return ("\ufeff" * self.byte_order_mark + text).encode(self.encoding, errors)


def decode(content: bytes) -> tuple[str, Dialect]:
    """Return the text, and its encoding. What is not Unicode is read as Windows' Western encoding."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Refusal(f"The file is a workbook or an archive, and not text. {SAVE_AS_UTF8}")
    marked = next((encoding for mark, encoding in MARKS.items() if content.startswith(mark)), None)
    encoding = marked or ("utf-8" if b"\0" not in content[:2] else "utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0"), Dialect(encoding, bool(marked))
    except UnicodeDecodeError as error:
        if marked or encoding != "utf-8":
            raise Refusal(f"The file is not valid {encoding} at byte {error.start:,}. {SAVE_AS_UTF8}") from None
        return content.decode(LEGACY, "surrogateescape"), Dialect(LEGACY)


def looks_western(text: str) -> bool:
    """Other scripts, read as a Western encoding, give long runs of accented letters or bytes that it lacks."""
    return not re.search("[\u00a1-\u017f]{4}|[\udc80-\udcff]|[\u00c2\u00c3][\u00a0-\u00bf]", text)


def physical_lines(text: str) -> list[str]:
    """Return the lines with their ends. `str.splitlines` would also part them at codes that a text may hold."""
    return re.findall(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text)


def fold(text: Any) -> str:
    """Return the text without its differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFC", str(text)).replace("\u200b", "").split()).casefold()
