"""Labels from several annotators, as users bring them."""

from typing import Any, Self

import torch
from torch import Tensor

from .._core.numerics import CPU, plain_numerics
from .arrays import as_array, as_ids, collected, column_names, is_pandas
from .coding import Coded, encode, encode_labels


class Votes:
    """Labels from several annotators, labelling rules or models, to pass as `y`.

    Args:
        table: `(rows, annotators)`, with `None`, NaN, `""`, -100 or the fit's `ignore_index` where one did not vote. A
            DataFrame's columns name the annotators.
    """

    named = True  # whether `names` came from the user, and are not just the columns' numbers

    @plain_numerics()
    def __init__(self, table: Any) -> None:
        table = collected(table)
        array = as_array(table, "table")
        if array.ndim != 2:
            raise ValueError(f"`table` must be shaped (rows, annotators), got shape {tuple(array.shape)}.")
        self.names = column_names(table) or list(range(array.shape[1]))
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"`table` must name each annotator once, got the columns {self.names}.")
        self.named = column_names(table) is not None
        self.length: int | None = len(array)
        self.row_index = table.index if is_pandas(table) else None
        labels = _read_labels(array, "table")
        self.rows, self.voters = (labels.codes >= 0).nonzero(as_tuple=True)
        self.labels = labels._replace(codes=labels.codes[self.rows, self.voters])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"labels": tuple(self.labels)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, labels=Coded(*state["labels"]))

    @classmethod
    @plain_numerics()
    def from_long(cls, rows: Any, annotators: Any, labels: Any) -> Self:
        """From one line per vote. `rows` are positions in `X`, and a row with no vote is unlabelled."""
        positions = encode(as_array(rows, "rows"), "rows", CPU)
        voters, choices = encode(as_ids(annotators, "annotators"), "annotators", CPU), _read_labels(labels, "labels")
        shapes = [tuple(part.codes.shape) for part in (positions, voters, choices)]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1:
            raise ValueError(f"`rows`, `annotators` and `labels` must be columns of one length, got shapes {shapes}.")
        for name in positions.names:
            if positions.dtype in (None, torch.bool) or name < 0 or name % 1:
                raise ValueError(f"`rows` must hold positions in `X`, as integers from 0, got {name!r}.")
        if (positions.codes < 0).any() or (voters.codes < 0).any():
            raise ValueError("`rows` and `annotators` must be given on every line, got a missing value.")

        numbers = torch.tensor(positions.names, dtype=torch.int64, device=CPU)[positions.codes]
        lines = _distinct_lines(torch.stack([numbers, voters.codes, choices.codes])[:, choices.codes >= 0])
        for line in (lines[:2, 1:] == lines[:2, :-1]).all(0).nonzero()[:1, 0].tolist():
            (row, _), (voter, _), (first, second) = lines[:, line : line + 2].tolist()
            raise ValueError(
                f"`labels` must hold one vote per annotator and row, got both {choices.names[first]!r} and "
                f"{choices.names[second]!r} from annotator {voters.names[voter]!r} on row {row}."
            )
        votes = cls.__new__(cls)
        votes.names, votes.length, votes.row_index = voters.names, None, None
        votes.rows, votes.voters, votes.labels = lines[0], lines[1], choices._replace(codes=lines[2])
        return votes

    def check_length(self, count: int) -> None:
        if self.length not in (None, count):
            raise ValueError(
                f"`X` and the table of votes in `y` must have the same length, got {count} and {self.length} rows."
            )
        if len(self.rows) and self.rows[-1] >= count:
            raise ValueError(f"`rows` of the votes must be positions in `X`, below {count}, got {int(self.rows[-1])}.")

    def names_among(self, annotators: list[Any]) -> list[Any]:
        """Return this table's names as the `annotators` of a fit knew them.

        Names are matched as text, since libraries differ in what a column's name may be. Where either side has no
        names, the columns are matched by position.
        """
        known = {str(name): name for name in annotators}
        numbered = annotators == list(range(len(annotators)))
        strangers = not any(str(name) in known for name in self.names)
        bare = not self.named or (self.names == list(range(len(self.names))) and strangers)
        if self.length is not None and len(self.names) == len(annotators) and (bare or (numbered and strangers)):
            return annotators
        if not self.named and not numbered:
            raise ValueError(
                f"`y` must name its annotators, or have a column for each of the fit's {len(annotators):,}, got "
                f"{len(self.names):,} columns with no names."
            )
        return [known.get(str(name), name) for name in self.names]

    def __repr__(self) -> str:
        return f"Votes({len(self.rows):,} votes from {len(self.names):,} annotators)"


def _read_labels(values: Any, name: str) -> Coded:
    labels = encode_labels(as_array(values, name), name, CPU, None)
    # Gaps turn a table of class numbers into floats.
    if labels.dtype is not None and labels.dtype.is_floating_point and not any(label % 1 for label in labels.names):
        return Coded(labels.codes, [int(label) for label in labels.names], torch.int64)
    return labels


def _distinct_lines(lines: Tensor) -> Tensor:
    """The columns of `lines` in lexical order, each once."""
    for key in reversed(range(len(lines))):
        lines = lines[:, lines[key].argsort(stable=True)]
    return lines[:, (lines.diff(prepend=lines[:, :1] - 1) != 0).any(0)]
