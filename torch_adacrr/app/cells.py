"""What a cell means: a gap, a number, a vector or a class."""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from .delimited import fold
from .messages import Refusal, listed, tell
from .tables import Table

# These may mean no value, but they may also be classes, such as North America.
DOUBTFUL_GAPS = ("na", "n/a", "#n/a", "null", "none", "-", "?", "\\n")


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in ("", "nan", "<na>")
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def whole_number(text: str) -> int | None:
    """`3`, `3.0` and `3,0` are 3. `3.000` could be three thousand, so it is no number here."""
    match = re.fullmatch(r"'?([+-]?\d{1,18})(?:[.,]0{1,2})?", text.strip())
    return int(match[1]) if match else None


def read_numbers(table: Table, name: str) -> np.ndarray:
    """Return a column of numbers, with NaN for its gaps."""
    cells = table.column(name)
    texts = [cell for cell in cells if isinstance(cell, str) and "," in cell]
    # A comma is the decimal mark only if some number shows that it does not part thousands.
    decimal_comma = any(not re.fullmatch(r"\s*[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?\s*", text) for text in texts)
    decimal_comma = decimal_comma and not any(isinstance(cell, str) and "." in cell for cell in cells)
    numbers = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            if isinstance(cell, str):
                cell = cell.replace("\u2212", "-").replace(",", "." if decimal_comma else ",")
            numbers[row] = math.nan if cell is None else float(cell)
        except (TypeError, ValueError):
            if not is_blank(cell) and fold(cell) not in DOUBTFUL_GAPS:
                raise Refusal(
                    f"{table.place(row)}: the column {name!r} must hold plain numbers, with no units or marks between "
                    f"thousands, got {str(cell)[:60]!r}."
                ) from None
    return numbers


def read_vectors(table: Table, name: str) -> np.ndarray:
    """Return a column of lists of numbers as a matrix. A row that has none is NaN."""
    vectors: dict[int, np.ndarray] = {}
    for row, cell in enumerate(table.column(name)):
        if is_blank(cell):
            continue
        try:
            vector = np.array(cell.strip("[]() \n").replace(",", " ").split() if isinstance(cell, str) else cell, "f4")
        except (TypeError, ValueError):
            vector = np.empty(0)
        length = len(next(iter(vectors.values()), vector.ravel()))
        if vector.shape != (length,) or not length:
            raise Refusal(
                f"{table.place(row)}: the column {name!r} must hold lists of {length or 'some'} numbers, got "
                f"{str(cell)[:60]!r}."
            )
        vectors[row] = vector
    matrix = np.full((len(table), max(map(len, vectors.values()), default=1)), np.nan, "f4")
    for row, vector in vectors.items():
        matrix[row] = vector
    return matrix


def is_real_valued(cells: Sequence[Any]) -> bool:
    """Return whether most of the cells are numbers, and some of those are not whole."""
    texts = [str(cell).strip() for cell in cells if not is_blank(cell)]
    numbers = [text for text in texts if re.fullmatch(r"[+\u2212-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", text)]
    return 2 * len(numbers) > len(texts) and any(whole_number(text) is None for text in numbers)


def read_classes(table: Table, names: Sequence[str]) -> list[list[Any]]:
    """Return these columns of labels, with `None` for gaps. They are integers if all are, and else text."""
    columns = [[None if is_blank(cell) else cell for cell in table.column(name)] for name in names]
    for name, column in zip(names, columns, strict=True):
        for row, cell in enumerate(column):
            if not isinstance(cell, str | int | float | Decimal | None):
                raise Refusal(f"{table.place(row)}: the column {name!r} must hold one label, got {str(cell)[:60]!r}.")
    distinct = {cell for column in columns for cell in column} - {None}
    if doubtful := sorted(cell for cell in distinct if isinstance(cell, str) and fold(cell) in DOUBTFUL_GAPS):
        tell(
            f"Warning: the label {listed(doubtful)} was taken as a class. If it means no label, leave its cells empty."
        )
    if all(isinstance(cell, bool) for cell in distinct):
        return columns
    # A code such as 007 is text.
    plain = all(whole_number(str(cell)) is not None and not re.match(r"\s*[+'0]\d", str(cell)) for cell in distinct)
    # A space before every label comes from a file that has one after each comma.
    padded = all(str(cell).startswith(" ") for cell in distinct)
    as_label: Callable[[str], Any] = whole_number if plain else str.strip if padded else str
    return [[None if cell is None else as_label(str(cell)) for cell in column] for column in columns]


def match_class(answer: str, classes: Sequence[Any]) -> Any:
    """Return the class that was meant, or `None`. Looser readings are tried in turn, and must fit only one."""
    readings: list[Callable[[str], Any]] = [str, lambda text: text.removeprefix("'")]
    readings += [lambda text: fold(text.strip().removeprefix("'")), whole_number]
    for reading in readings:
        wanted = reading(answer)
        meant = [label for label in classes if wanted is not None and reading(str(label)) == wanted]
        if len(meant) > 1:
            raise Refusal(f"the answer {answer!r} could be any of the classes {meant}. Spell it as one of them.")
        if meant:
            return meant[0]
    return None


def new_class(name: str, classes: Sequence[Any]) -> Any:
    """Return the class with this name: a known one, or a new one of their kind."""
    if (known := match_class(name, classes)) is not None:
        return known
    label = name.strip() if isinstance(classes[0], str) else whole_number(name)
    if is_blank(label) or isinstance(classes[0], bool):
        raise Refusal(f"A new class must be named like the others, such as {classes[0]!r}, got {name!r}.")
    return label
