"""The user's table, whatever file it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..messages import Notes, Refusal, listed, quoted
from .limits import odd_rows_allowed
from .text import Dialect, fold

# The header is looked for in this many lines, as a title may stand above it.
HEADER_LINES = 50
ADD_HEADER = "If the file has no header, add a first line that names the columns."


@dataclass(frozen=True)
class Table:
    """A table's cells, with what it takes to write them back as they came.

    Attributes:
        rows: An Arrow table for Parquet, a list of objects for JSON, and else a list of lists of cells.
        lines: Where each row starts in the file.
        broken: The rows whose line could not be parted into the header's cells. They read as empty.
        written: For CSV and TSV, the header and then each row, as they stand in the file.
        worksheet: For a workbook, the name of the worksheet that was read.
        wrapper: For a JSON array inside an object, that object and the array's key.
    """

    format: str
    names: list[str]
    rows: Any
    lines: list[int] | None = None
    notes: Notes = field(default_factory=Notes)
    broken: set[int] = field(default_factory=set)
    dialect: Dialect = field(default_factory=Dialect)
    written: list[str] | None = None
    worksheet: str | None = None
    wrapper: tuple[dict[str, Any], str] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        return f"row {row + 1}" + (f" (line {self.lines[row]})" if self.lines else "")

    def column(self, name: str) -> list[Any]:
        cells = self.cells(self.find_column(name))
        for row in self.broken:
            cells[row] = None
        return cells

    def cells(self, at: int) -> list[Any]:
        if self.format == "parquet":
            column = self.rows.column(at)
            is_vector = hasattr(column.type, "value_field")  # as Python's numbers, those would take ten times the room
            return list(column.to_numpy()) if is_vector else column.to_pylist()
        return [row.get(self.names[at]) if self.format in ("json", "jsonl") else row[at] for row in self.rows]

    def find_column(self, name: str) -> int:
        """Return a column's position. A name may differ from the header's by case and spaces."""
        found = [at for at, own in enumerate(self.names) if own == name]
        found = found or [at for at, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(found) != 1:
            problem = "several columns named" if found else "no column"
            advice = f" {ADD_HEADER}" * (not found and self.format not in ("json", "jsonl", "parquet"))
            raise Refusal(f"The data has {problem} {quoted(name)}. Its columns are {listed(self.names)}.{advice}")
        return found[0]

    def refuse_many(self, odd: dict[int, str]) -> None:
        """Refuse the table if it has more than a few odd rows. `odd` says what is wrong with each."""
        if len(odd) > odd_rows_allowed(len(self)):
            first = min(odd)
            raise Refusal(f"{self.place(first)}: {odd[first]}. {len(odd):,} rows are like that.")

    def leave_out(self, odd: dict[int, str], broken: bool = False) -> None:
        """Go on without these rows, if they are few."""
        self.refuse_many(odd)
        self.notes.left_out = odd | self.notes.left_out
        self.broken.update(odd if broken else ())


def header_rank(cells: Sequence[Any], number: int, wanted: Sequence[str]) -> tuple[int, ...]:
    """Rank a line as the header: by how many `wanted` columns it names, and then by standing first."""
    return len(set(map(fold, wanted)) & set(map(fold, cells))), len(cells) > 1, -number, len(cells)
