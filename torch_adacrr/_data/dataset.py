"""The arguments `X`, `y` and `sample_weight`, checked against each other."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._torch import CPU
from .arrays import Array, as_array, as_features, as_numbers, column_names, is_pandas, is_text, to_tensor
from .group import Group
from .rows import Rows
from .sources import ArraySource, LoaderSource, Source


@dataclass(frozen=True)
class Dataset:
    """Rows of weight zero are left out of `rows`, `y` and `weights`. `rows.present` says which those were."""

    rows: Rows
    y: Array
    weights: Tensor | None
    given: Array
    feature_names: list[str] | None
    index: list[Any] | None

    @property
    def present(self) -> Tensor:
        rows = self.rows
        return torch.ones(rows.count, dtype=torch.bool, device=rows.device) if rows.present is None else rows.present

    def expand(self, values: Tensor, fill: float) -> Tensor:
        """Per-row values, with `fill` put back for the absent rows."""
        present = self.rows.present
        if present is None:
            return values
        whole = values.new_full((len(present), *values.shape[1:]), fill)
        whole[present] = values
        return whole


def read_dataset(X: Any, y: Any, sample_weight: Any = None, group: Group | None = None) -> Dataset:
    source, given = _read_source(X, y)
    count = source.shape[0]
    if given.ndim not in (1, 2) or 0 in given.shape[1:]:
        raise ValueError(f"`y` must be shaped (rows,) or (rows, outputs), got shape {tuple(given.shape)}.")
    if len(given) != count:
        raise ValueError(f"`X` and `y` must have the same length, got {count} and {len(given)} rows.")
    for name, other in (("y", y), ("sample_weight", sample_weight)):
        _check_beside(X, source.device, other, name)

    rows = Rows(source, group)
    if rows.total == 0 or rows.features == 0:
        raise ValueError(f"`X` must not be empty, got {'no rows' if rows.total == 0 else 'no features'}.")
    rows.check_finite()

    kept, weights = given, None
    if any(rows.group.gather(sample_weight is not None)):
        weights = _read_weights(sample_weight, rows)
        present = weights > 0
        rows, weights = Rows(source, group, None if present.all() else present), weights[present]
        if rows.total == 0:
            raise ValueError("`sample_weight` must have a positive entry, got all zero.")
        kept = _select(given, present)
    return Dataset(rows, kept, weights, given, column_names(X), _read_index(X, y))


def _read_source(X: Any, y: Any) -> tuple[Source, Array]:
    is_array = hasattr(X, "shape") or hasattr(X, "__array__")
    if y is not None:
        if not is_array and not isinstance(X, list | tuple | range | str | dict) and isinstance(X, Iterable):
            raise TypeError(f"`y` must be left out when `X` yields batches, got a {type(X).__name__} and a `y`.")
        return ArraySource(as_features(X)), as_array(y, "y")
    if is_array or not isinstance(X, Iterable):
        raise ValueError(f"`y` is needed unless `X` yields (X, y) batches, got a {type(X).__name__} and y=None.")
    loader = LoaderSource(X)
    return loader, loader.y


def _check_beside(X: Any, device: torch.device, other: Any, name: str) -> None:
    if isinstance(other, Tensor) and other.device != device:
        raise ValueError(f"`X` and `{name}` must be on the same device, got {device} and {other.device}.")
    indexed = all(is_pandas(value, "DataFrame", "Series") for value in (X, other)) and len(X) == len(other)
    if indexed and not X.index.equals(other.index) and X.index.isin(other.index).all():
        raise ValueError(
            f"`X` and `{name}` must list their rows in the same order, got the same index in another order. "
            f"Pass {name}.loc[X.index] to pair rows by index, or {name}.to_numpy() to pair them by position."
        )


def _read_weights(sample_weight: Any, rows: Rows) -> Tensor:
    if sample_weight is None:
        return torch.ones(rows.count, dtype=torch.float64, device=rows.device)
    weights = to_tensor(as_numbers(sample_weight, "sample_weight")).to(rows.device).to(torch.float64)
    if weights.shape != (rows.count,):
        raise ValueError(f"`sample_weight` must be shaped ({rows.count},), one per row, got {tuple(weights.shape)}.")
    wrong = weights[~(weights.isfinite() & (weights >= 0))]
    if len(wrong):
        raise ValueError(f"`sample_weight` must be finite and not negative, got {wrong[0].item()}.")
    return weights


def _select(y: Array, present: Tensor) -> Array:
    if is_text(y):
        return as_array(y[present.to(CPU).numpy()], "y")
    values = to_tensor(y)
    return values[present.to(values.device)]


def _read_index(*values: Any) -> list[Any] | None:
    index = next((value.index for value in values if is_pandas(value, "DataFrame", "Series")), None)
    return None if index is None or index.equals(sys.modules["pandas"].RangeIndex(len(index))) else index.tolist()
