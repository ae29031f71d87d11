"""Numbers as spreadsheets format them, and vectors as programs print them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

# By decimal mark: an optional whole part, which may be in groups, then the decimals and an exponent.
DIGITS = {
    mark: re.compile(
        rf"([1-9]\d{{0,2}}(?:(?:[{other} ']\d{{2}})*[{other} ']\d{{3}})+|\d*)(?:\{mark}(\d*))?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def in_either_mark(text: str) -> tuple[float | None, float | None]:
    """Return the text's number if its decimal mark is a point, and if it is a comma. Brackets make it negative."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    bare = "".join(character for character in text if unicodedata.category(character) != "Sc").strip()
    if bare == "-" != text.strip():  # a sign of money and a dash is Excel's zero
        return 0.0, 0.0
    signed = re.sub(r"^([\d.,' ]+)-$", r"-\1", bare)  # accounting programs put the minus last
    parts = re.fullmatch(r"(\()?\s*([+-]?)\s*([\d.,' ]*\d[\d.,]*(?:[eE][+-]?\d+)?)\s*(%?)\s*(?(1)\))", signed)
    if parts is None:
        return None, None
    factor = (-1 if parts[1] or parts[2] == "-" else 1) / (100 if parts[4] else 1)
    found = (DIGITS[mark].fullmatch(parts[3]) for mark in ".,")
    point, comma = (
        own and factor * float(f"0{re.sub('[^0-9]', '', own[1])}.{own[2] or 0}{own[3] or ''}") for own in found
    )
    # Money has no three decimals.
    if point is not None and comma is not None and len(bare) < len(text.strip()):
        return (max(point, comma, key=abs),) * 2
    return point, comma


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the mark of most of the cells that can be read in only one way, or nothing if there are none."""
    for_point, for_comma = _count_by_mark([in_either_mark(cell) for cell in cells if "." in cell or "," in cell])
    return "," if for_comma > for_point else "." if for_point else ""


def parse_column(cells: Sequence[Any], of_file: str = ".") -> list[float | None]:
    """Return each cell's number, or `None`. The cells that can be read in only one way settle the decimal mark.

    With none of those, the mark `of_file` does. If that is a point, 1,276 is no number, and if it is unknown, nor
    is 1.276.
    """
    floats = list(map(_as_float, cells))
    others = (cell for cell, number in zip(cells, floats, strict=True) if number is None and isinstance(cell, str))
    points_are_clear = of_file == "." or not any(isinstance(cell, str) and "." in cell for cell in cells)
    if points_are_clear and all(in_either_mark(cell) == (None, None) for cell in others):  # no cell is formatted
        return floats
    pairs = [in_either_mark(cell) if isinstance(cell, str) else (None, None) for cell in cells]
    for_point, for_comma = _count_by_mark(pairs)
    with_point = sum(None not in pair and "." in cell for cell, pair in zip(cells, pairs, strict=True))
    by_comma = for_comma > for_point + with_point * (of_file == ".") or (of_file == "," and not for_point)

    def number(cell: Any, pair: tuple[float | None, float | None]) -> float | None:
        if pair == (None, None):
            return _as_float(cell)
        is_unclear = not (by_comma or for_point) and pair[0] != pair[1] and ("," in cell or not of_file)
        return None if is_unclear else pair[by_comma]

    return list(map(number, cells, pairs))


def _count_by_mark(pairs: Sequence[tuple[float | None, float | None]]) -> list[int]:
    """Return how many cells are a number only if the decimal mark is a point, and how many only if it is a comma."""
    return [sum(pair[at] is not None and pair[1 - at] is None for pair in pairs) for at in (0, 1)]


def _as_float(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def as_vector(cell: Any) -> np.ndarray:
    """Read a list, or its text as JSON, NumPy or torch prints it. What is no list of numbers gives an empty one."""
    if isinstance(cell, str):
        inner = re.fullmatch(r"\s*(?:array|tensor)\(\s*(\[.*\])[^\[\]]*\)\s*", cell, re.S)
        cell = (
            re.sub(r"np\.\w+\((.*?)\)", r"\1", inner[1] if inner else cell).strip("[]() \n").replace(",", " ").split()
        )
    try:
        with np.errstate(over="ignore"):
            vector = np.array(cell, "f4")
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)
    return vector if vector.ndim == 1 else np.empty(0)
