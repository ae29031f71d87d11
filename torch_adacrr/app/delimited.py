"""CSV and its relatives, as people and spreadsheets save them. The data table and the sheet are both read here."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from .messages import Refusal

DELIMITERS = ",;\t|"
# Any bytes can be read this way, and written back unchanged.
LEGACY = ("cp1252", "surrogateescape")
SAVE_AS_UTF8 = "Save it as CSV UTF-8."


class Line(NamedTuple):
    number: int
    cells: list[str]


def decode(content: bytes) -> tuple[str, bool]:
    """Return the text, and whether the file was in Unicode. If not, it is read as Windows' Western encoding."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Refusal(f"The file is a workbook or an archive, and not text. {SAVE_AS_UTF8}")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0"), True
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or content.startswith(codecs.BOM_UTF8):
            raise Refusal(f"The file is not valid {encoding} at byte {error.start:,}. {SAVE_AS_UTF8}") from None
        return content.decode(*LEGACY), False


def looks_western(text: str) -> bool:
    """Other scripts, read as a Western encoding, give long runs of accented letters or bytes that it lacks."""
    return not re.search("[\u00a1-\u017f]{4}|[\udc80-\udcff]|[\u00c2\u00c3][\u00a0-\u00bf]", text)


def read_lines(text: str, delimiter: str, quoted: bool = True) -> Iterator[Line]:
    """Yield the lines that are not empty, each with the number at which it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader, start = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, quoting=quoting, strict=True), 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Line(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise Refusal(f"line {start}: a quotation mark is not closed, or is not doubled inside a cell.") from error


def write_lines(lines: Iterable[Sequence[Any]], delimiter: str = ",") -> str:
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=delimiter).writerows(lines)
    return text.getvalue()


def fold(text: Any) -> str:
    """Return the text without its differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFC", str(text)).replace("\u200b", "").split()).casefold()
