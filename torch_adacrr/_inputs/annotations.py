"""What users know of their rows beside `y`: `verified`, `groups` and `class_weight`."""

import hashlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import as_array, as_ids, is_pandas
from .coding import Coded, encode, encode_labels
from .dataset import Dataset, check_row_order


class VerifiedLabels(NamedTuple):
    labels: Coded  # one code per row, with -1 where there is no answer
    could_not_tell: list[int]  # the positions of the rows that were looked at in vain


def read_verified(verified: Any, data: Dataset, ignore_index: Any) -> VerifiedLabels:
    """Read `verified` in any of its forms."""
    count, device = data.every_row.count, data.rows.device
    codes = torch.full((count,), -1, device=device)
    if verified is None:
        return VerifiedLabels(Coded(codes, [], None), [])
    could_not_tell = []
    if isinstance(verified, Mapping):
        positions, verified = [_item(key) for key in verified], [_item(label) for label in verified.values()]
        for position in positions:
            if isinstance(position, bool) or not isinstance(position, Integral) or not 0 <= int(position) < count:
                raise ValueError(f"`verified` must have positions from 0 to {count - 1} as its keys, got {position!r}.")
        if len(set(positions)) < len(positions):
            raise ValueError("`verified` must have each position once, got one twice.")
        could_not_tell = [position for position, label in zip(positions, verified, strict=True) if label is None]
    elif is_pandas(verified) and data.index is not None:
        positions = positions_in(data.index, verified)
    else:
        positions = None
    answers = as_array(verified, "verified")
    answers = answers[:, 0] if answers.shape[1:] == (1,) else answers
    found = encode_labels(answers, "verified", device, ignore_index)
    if found.codes.shape != (count if positions is None else len(positions),):
        raise ValueError(
            f"`verified` must be a mapping of position to label, or a column of {count} labels with gaps, "
            f"got shape {tuple(found.codes.shape)}."
        )
    if positions is not None:
        found = found._replace(codes=codes.index_put_((codes.new_tensor(positions),), found.codes))
    return VerifiedLabels(found, could_not_tell)


def positions_in(index: Any, verified: Any) -> list[int]:
    """Of a pandas Series' entries, in the rows' `index`."""
    if index.equals(verified.index):
        return list(range(len(index)))
    if not (index.is_unique and verified.index.is_unique):
        raise ValueError("`verified` is matched by index, so both indexes must be unique, got a repeated entry.")
    positions = index.get_indexer(verified.index).tolist()
    if -1 in positions:
        raise ValueError(
            f"`verified` must have entries of the rows' index, got {verified.index[positions.index(-1)]!r}."
        )
    return positions


def read_ids(values: Any, name: str, data: Dataset) -> Tensor | None:
    """Return an int64 for each present row, which is the same for one id on every rank."""
    rows = data.every_row
    if not any(rows.group.gather(values is not None)):
        return None
    check_row_order(data.index, values, name)
    ids = encode(as_ids([] if values is None else values, name), name, rows.device)
    if ids.codes.shape != (rows.count,):
        raise ValueError(f"`{name}` must be shaped ({rows.count},), one id per row, got {tuple(ids.codes.shape)}.")
    for row in (ids.codes < 0).nonzero()[:1, 0].tolist():
        raise ValueError(f"`{name}` must have an id for every row, got a missing one at row {row}.")
    keys = [hash(item) if isinstance(item, Real) and not item < 0 else _digest(item) for item in ids.names]
    return data.select(ids.codes.new_tensor(keys)[ids.codes])


def read_row_ids(row_ids: Any, data: Dataset) -> Tensor:
    """Return a distinct int64 for each present row: from its id, or else its position among all the ranks' rows."""
    ids, rows = read_ids(row_ids, "row_ids", data), data.every_row
    if ids is None:
        return data.select(torch.arange(rows.offset, rows.offset + rows.count, device=rows.device))
    if (distinct := len(ids.unique())) < len(ids):
        raise ValueError(f"`row_ids` must differ from row to row, got {distinct:,} ids for {len(ids):,} rows.")
    return ids


def read_class_weights(class_weight: Any, names: list[Any], data: Dataset) -> Tensor | None:
    """One weight per class, or `None` for "balanced", which depends on the verdicts."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return None
    if class_weight is not None and not isinstance(class_weight, Mapping):
        raise ValueError(
            f"`class_weight` must be None, 'balanced' or a mapping of class to weight, got {class_weight!r}."
        )
    weights = {_item(name): _item(weight) for name, weight in (class_weight or {}).items()}
    for name, weight in weights.items():
        if not isinstance(weight, Real) or not 0 <= float(weight) < float("inf"):
            raise ValueError(f"`class_weight` must hold finite weights of at least 0, got {weight!r} for {name!r}.")
        # As in scikit-learn, a class that these rows lack is allowed once every class that they have is named.
        if name not in names and not weights.keys() >= set(names):
            raise ValueError(
                f"`class_weight` must have classes of `y` as its keys, such as {names[0]!r}, got {name!r}."
            )
    listed = [weights.get(name, 1.0) for name in names]
    if not any(listed):
        raise ValueError("`class_weight` must have a positive weight, got all zero.")
    return torch.tensor(listed, dtype=torch.float32, device=data.rows.device)


def _item(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor | np.generic | np.ndarray) and value.ndim == 0 else value


def _digest(name: Any) -> int:
    """Python's own hash of a string differs between processes."""
    return int.from_bytes(hashlib.blake2b(repr(name).encode(), digest_size=8).digest(), signed=True)
