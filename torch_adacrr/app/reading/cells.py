"""What a cell means: a gap, a number, a vector, a text, an id or a class."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..messages import Refusal, joined, listed, quoted
from .limits import MOST_TEXT_CHARACTERS
from .numbers import as_vector, in_either_mark, parse_column
from .table import Table
from .text import fold

# These may mean no value, but they may also be classes, such as North America.
DOUBTFUL_GAPS = ("na", "n/a", "#n/a", "null", "none", "-", "?", "\\n")
TEXT_SEPARATOR = "\n"


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in ("", "nan", "<na>")
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def whole_number(text: str) -> int | None:
    """`3`, `3.`, `3.0` and `3,0` are 3. `3.000` could be three thousand, so it is no number here."""
    match = re.fullmatch(r"'?([+-]?\d{1,18})(?:[.,]0{0,2})?", text.strip())
    return int(match[1]) if match else None


def as_id(cell: Any) -> str:
    """An export may write 17 as 17.0."""
    text = str(cell).strip()
    return text.partition(".")[0] if text.endswith(".0") and whole_number(text) is not None else text


def parse_numbers(cells: Sequence[Any], decimal_mark: str = ".") -> tuple[np.ndarray, list[int]]:
    """Return the cells as numbers, with NaN for gaps, and the positions of those that are neither."""
    numbers = parse_column(cells, decimal_mark)
    gaps = (row for row, number in enumerate(numbers) if number is None)
    odd = [row for row in gaps if not is_blank(cells[row]) and fold(cells[row]) not in DOUBTFUL_GAPS]
    return np.array(numbers, float), odd


def read_numbers(table: Table, name: str) -> np.ndarray:
    """Return a column of numbers, with NaN for its gaps."""
    cells = table.column(name)
    numbers, odd = parse_numbers(cells, table.dialect.decimal_mark)
    problem = f"the column {quoted(name)} must hold plain numbers, with no units and with one decimal mark"
    if odd and None not in in_either_mark(str(cells[odd[0]])):
        problem = f"in the column {quoted(name)} a mark may part thousands or decimals. Save it with none for thousands"
        problem += ", or with commas between the cells" * (not table.dialect.decimal_mark)
    if odd and not any(character.isdigit() for character in str(cells[odd[0]])) and np.isnan(numbers).all():
        problem = f"the column {quoted(name)} must hold plain numbers (for a category, make a 0/1 column of each name)"
    table.leave_out({row: f"{problem}, got {quoted(cells[row])}" for row in odd})
    return numbers


def read_vectors(table: Table, name: str) -> np.ndarray:
    """Return a column of lists of numbers as a matrix. A row that has none is NaN."""
    cells = table.column(name)
    vectors = {row: as_vector(cell) for row, cell in enumerate(cells) if not is_blank(cell)}
    lengths = Counter(len(vector) for vector in vectors.values() if len(vector))
    length = max(lengths, key=lengths.__getitem__, default=0)
    problem = f"the column {quoted(name)} must hold lists of {length or 'some'} numbers"
    if not length and any("..." in str(cell) for cell in cells):
        problem = f"the vectors in {quoted(name)} were cut short with '...' when they were printed. Save them as lists"
    odd = {row: f"{problem}, got {quoted(cells[row])}" for row, own in vectors.items() if not 0 < len(own) == length}
    table.leave_out(odd)
    matrix = np.full((len(table), length or 1), np.nan, "f4")
    for row in vectors.keys() - odd.keys():
        matrix[row] = vectors[row]
    return matrix


def read_texts(table: Table, names: Sequence[str]) -> list[str]:
    """Return each row's text, from one column or joined from several. One that is too long is cut."""
    # "nan" may be a real text.
    columns = [
        ["" if cell is None or (isinstance(cell, float) and cell != cell) else str(cell) for cell in table.column(name)]
        for name in names
    ]
    texts = [TEXT_SEPARATOR.join(filter(None, parts)) for parts in zip(*columns, strict=True)]
    if long := [table.place(row) for row, text in enumerate(texts) if len(text) > MOST_TEXT_CHARACTERS]:
        table.notes.warnings.append(
            f"Only the first {MOST_TEXT_CHARACTERS:,} characters of a text are used, which shortens {joined(long)}. "
            "The output has them whole."
        )
    return [text[:MOST_TEXT_CHARACTERS].encode(errors="replace").decode() for text in texts]


def read_id_column(table: Table, name: str, distinct: bool) -> list[str]:
    """Return each row's id. A row that has none is left out, and its id is empty."""
    ids, first = ["" if is_blank(cell) else as_id(cell) for cell in table.column(name)], dict[str, int]()
    problem = f"each row must have an id of its own in {quoted(name)}, but this has"
    table.leave_out({row: f"{problem} none" for row, own in enumerate(ids) if not own and row not in table.broken})
    for row, own in enumerate(ids):
        if distinct and own and first.setdefault(own, row) != row:
            raise Refusal(
                f"{table.place(row)}: {problem} {quoted(own)}, as {table.place(first[own])} does. If each row is one "
                "vote, name the column that says whose with --annotator."
            )
    return ids


def match_class(answer: str, classes: Sequence[Any]) -> Any:
    """Return the class that was meant, or `None`. Looser readings are tried in turn, and must fit only one."""
    readings: list[Callable[[str], Any]] = [str, lambda text: text.removeprefix("'")]
    readings += [lambda text: fold(text.strip().removeprefix("'")), whole_number]
    for reading in readings:
        wanted = reading(answer)
        meant = [label for label in classes if wanted is not None and reading(str(label)) == wanted]
        if len(meant) > 1:
            raise Refusal(
                f"the answer {quoted(answer)} could be any of the classes {listed(meant)}. Spell it as one of them."
            )
        if meant:
            return meant[0]
    return None


def new_class(name: str, classes: Sequence[Any]) -> Any:
    """Return the class with this name: a known one, or a new one of their kind."""
    if (known := match_class(name, classes)) is not None:
        return known
    label = name.strip() if isinstance(classes[0], str) else whole_number(name)
    if is_blank(label) or isinstance(classes[0], bool):
        raise Refusal(f"A new class must be named like the others, such as {quoted(classes[0])}, got {quoted(name)}.")
    return label


def with_new_classes(classes: list[Any], names: Sequence[str]) -> list[Any]:
    return list(dict.fromkeys([*classes, *(new_class(name, classes) for name in names)]))
