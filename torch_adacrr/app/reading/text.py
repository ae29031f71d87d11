"""Text files, and the way that each was saved."""

import codecs
import re
import unicodedata
from typing import Any, NamedTuple

from ..messages import Refusal, need, quoted, tell

SAVE_AS_UTF8 = "Save it as CSV UTF-8."
NAME_ENCODING = "Name its encoding, as in --encoding cp1252 for Excel's plain CSV in the West, or save it as CSV UTF-8."


class Dialect(NamedTuple):
    """How a text file was saved. Excel opens it rightly only if it comes back the same way."""

    encoding: str = "utf-8"
    byte_order_mark: bool = False
    delimiter: str = ","
    line_end: str = "\r\n"
    decimal_mark: str = "."  # or empty, if no cell shows it

    def encode(self, text: str) -> bytes:
        text = text.encode(errors="replace").decode()  # JSON may hold half of a surrogate pair
        try:
            return ("\ufeff" * self.byte_order_mark + text).encode(self.encoding)
        except UnicodeEncodeError:
            tell(f"Warning: not every text fits in {self.encoding}, so the file was written in UTF-8.")
            return text.encode("utf-8-sig")


def decode(content: bytes, encoding: str = "utf-8") -> tuple[str, Dialect]:
    """Return the text, and its encoding. A byte order mark overrules `encoding`."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Refusal(f"The file is a workbook or an archive, and not text. {SAVE_AS_UTF8}")
    library, codec = need("webencodings"), codecs.lookup(encoding)
    try:
        text, used = library.decode(content, library.Encoding(codec.name, codec), errors="strict")
    except UnicodeDecodeError as error:
        line = len(physical_lines(error.object[: error.start].decode(error.encoding, "replace") + " "))
        found = quoted(error.object[error.start : error.end].hex(" "))
        raise Refusal(
            f"Line {line:,} of the file is not valid {encoding}, at the bytes {found}. {NAME_ENCODING}"
        ) from None
    if "\0" in text[:2]:
        raise Refusal(f"Line 1 of the file is not {used.name} text, as it has bytes of zero. Try --encoding utf-16-le.")
    marked = content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return text.lstrip("\ufeff").rstrip("\x1a\0"), Dialect(used.codec_info.name, marked)


def physical_lines(text: str) -> list[str]:
    """Return the lines with their ends. `str.splitlines` would also part them at codes that a text may hold."""
    return re.findall(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text)


def normal_form(text: str) -> str:
    """Return one spelling for texts that differ only in Unicode, or in the width of their letters."""
    narrow = re.sub("[\u3000\uff01-\uffef]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return unicodedata.normalize("NFC", narrow)


def fold(text: Any) -> str:
    """Return the text without its differences of case and spacing."""
    return " ".join(normal_form(str(text)).replace("\u200b", "").split()).casefold()
