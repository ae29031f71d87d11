"""Names of any kind, such as labels or annotators, as numbers into a list of the distinct ones."""

from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import Array, is_text, to_tensor
from .gaps import gaps_among


class Coded(NamedTuple):
    codes: Tensor  # shaped like the array, with -1 for a gap
    names: list[Any]
    dtype: torch.dtype | None  # of the names, or None for text

    def recoded(self, names: Sequence[Any], unknown: int = -1) -> Tensor:
        """The codes as positions in other `names`."""
        position = {name: number for number, name in enumerate(names)}
        return self.codes.new_tensor([*(position.get(name, unknown) for name in self.names), -1])[self.codes]

    def without(self, *names: Any) -> "Coded":
        """With gaps in place of these names."""
        kept = [name for name in self.names if name not in names]
        return self if len(kept) == len(self.names) else Coded(self.recoded(kept), kept, self.dtype)

    def without_gaps(self, ignore_index: Any, classes: Collection[Any] | None = None) -> "Coded":
        """With gaps in place of the names that mean no label. See `gaps_among`."""
        return self.without(*gaps_among(self.names, ignore_index, classes))

    def within(self, present: Tensor | None) -> "Coded":
        """Without the names that only absent rows have."""
        used = None if present is None else self.codes[present].unique().tolist()
        kept = self.names if used is None else [self.names[code] for code in used if code >= 0]
        return Coded(self.recoded(kept), kept, self.dtype)


def encode_labels(array: Array, name: str, device: torch.device, ignore_index: Any, classes: Any = None) -> Coded:
    """As `encode`, but whatever means no label is a gap, of whichever kind it is. `classes` are those of a fit."""
    if isinstance(array, np.ndarray) and array.dtype.kind == "O":
        distinct = set(array.flat) - {None}
        changes: dict[Any, Any] = dict.fromkeys(gaps_among(list(distinct), ignore_index, classes))
        if -1 in distinct and any(isinstance(item, str) for item in distinct - changes.keys()):
            changes.setdefault(-1, "-1")  # votes are read before `ignore_index` is known
        array = np.vectorize(lambda item: changes.get(item, item), [object])(array) if changes else array
    return encode(array, name, device).without_gaps(ignore_index, classes)


def encode(array: Array, name: str, device: torch.device) -> Coded:
    """Return the array's codes. The names are sorted, and `None` and NaN are gaps."""
    if isinstance(array, np.ndarray) and is_text(array):
        items = array.ravel().tolist()
        distinct = set(items) - {None}
        kinds = {"number" if isinstance(item, Real | np.bool_) else type(item).__name__.strip("_") for item in distinct}
        if len(kinds) > 1 or not kinds <= {"number", "str", "bytes"}:
            raise TypeError(
                f"`{name}` must hold numbers, booleans or strings, all of one kind, got a mix of {sorted(kinds)}."
            )
        names = np.array(sorted(distinct))
        position = {item: number for number, item in enumerate(sorted(distinct))} | {None: -1}
        codes = torch.tensor([position[item] for item in items], dtype=torch.int64, device=device).view(array.shape)
        return Coded(codes, names.tolist(), None if is_text(names) else to_tensor(names).dtype)
    values = to_tensor(array).to(device)
    gaps = values.isnan()
    filled = values.masked_fill(gaps, torch.inf) if values.is_floating_point() else values
    distinct_values, codes = filled.unique(return_inverse=True)
    listed = distinct_values.tolist()
    if values.is_floating_point() and values.isinf().any():
        raise ValueError(f"`{name}` must hold finite numbers, or NaN for a gap, got infinity.")
    return Coded(codes.masked_fill_(gaps, -1), listed[:-1] if listed[-1:] == [torch.inf] else listed, values.dtype)
