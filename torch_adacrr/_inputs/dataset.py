"""The arguments `X`, `y`, `sample_weight` and `device`, checked against each other."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import working_device
from .._rows.group import Group
from .._rows.rows import Rows, Source
from .arrays import Array, as_array, as_numbers, collected, column_names, is_pandas, text_names, to_tensor
from .sources import LoaderSource, check_finite, feature_source, moved
from .votes import Votes


@dataclass(frozen=True)
class Dataset:
    """Rows of weight zero are left out of `rows` and `weights`, but not of `every_row` and `y`."""

    every_row: Rows
    rows: Rows
    y: Array | Votes
    weights: Tensor | None  # over their mean
    mean_weight: float
    device: torch.device  # of the result
    feature_names: list[str] | None
    target_names: list[Any] | None  # with their own types
    index: Any  # of pandas, or None

    @property
    def present(self) -> Tensor:
        rows = self.rows
        return torch.ones(rows.count, dtype=torch.bool, device=rows.device) if rows.present is None else rows.present

    def select(self, values: Tensor) -> Tensor:
        return values if self.rows.present is None else values[self.rows.present]

    def expand(self, values: Tensor, fill: Tensor | float) -> Tensor:
        """The inverse of `select`, with `fill` for the absent rows."""
        present = self.rows.present
        if present is None:
            return values
        whole = fill.clone() if isinstance(fill, Tensor) else values.new_full((len(present), *values.shape[1:]), fill)
        whole[present] = values
        return whole

    def positions(self, index: Tensor) -> Tensor:
        """Return where these of the present rows are among all the rows."""
        return index if self.rows.present is None else self.rows.present.nonzero()[index, 0]

    def described(self) -> dict[str, Any]:
        return described(self.feature_names, self.index)


def described(feature_names: list[str] | None, index: Any) -> dict[str, Any]:
    """Return the names that a result keeps."""
    listed = None if index is None else index.tolist()
    plain = listed is None or listed == list(range(len(listed)))
    return {"feature_names": feature_names, "index": None if plain else listed}


def read_dataset(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    group: Group | None = None,
    device: Any = None,
    tags: tuple[Array, list[str]] | None = None,
) -> Dataset:
    """`tags` is `y` as a matrix with its columns' names, if `y` lists each row's tags."""
    X, y = collected(X), collected(y)
    source, given = _read_source(X, y if tags is None else tags[0])
    count = source.shape[0]
    if isinstance(given, Votes):
        given.check_length(count)
    elif given.ndim not in (1, 2) or 0 in given.shape[1:]:
        raise ValueError(f"`y` must be shaped (rows,) or (rows, outputs), got shape {tuple(given.shape)}.")
    elif len(given) != count:
        raise ValueError(f"`X` and `y` must have the same length, got {count} and {len(given)} rows.")
    for name, other in (("y", y), ("sample_weight", sample_weight)):
        if device is None and isinstance(other, Tensor) and other.device != source.device:
            raise ValueError(f"`X` and `{name}` must be on the same device, got {source.device} and {other.device}.")
        check_row_order(getattr(X, "index", None) if is_pandas(X) else None, other, name)

    device = source.device if device is None else read_device(device)
    checked = isinstance(source, LoaderSource)  # as it was first read
    source = moved(source, working_device(device))
    rows = every_row = Rows(source, group, device=device)
    if rows.total == 0 or rows.features == 0:
        raise ValueError(f"`X` must not be empty, got {'no rows' if rows.total == 0 else 'no features'}.")
    if not checked:
        check_finite(rows)

    weights, mean_weight = None, 1.0
    if any(rows.group.gather(sample_weight is not None)):
        weights = _read_weights(sample_weight, rows)
        present = weights > 0
        rows, weights = Rows(source, group, None if present.all() else present, device), weights[present]
        if rows.total == 0:
            raise ValueError("`sample_weight` must have a positive entry, got all zero.")
        mean_weight = float(rows.group.sum(weights.sum())) / rows.total
        weights = weights / mean_weight
    index = next((value.index for value in (X, y) if is_pandas(value)), getattr(given, "row_index", None))
    features, targets = text_names(X), tags[1] if tags else column_names(y)
    return Dataset(every_row, rows, given, weights, mean_weight, device, features, targets, index)


def check_row_order(index: Any, other: Any, name: str) -> None:
    theirs = other.index if is_pandas(other) else getattr(other, "row_index", None)
    if index is None or theirs is None or len(index) != len(theirs):
        return
    if not index.equals(theirs) and index.isin(theirs).all():
        raise ValueError(
            f"`X` and `{name}` must list their rows in the same order, got the same index in another order. "
            f"Pass {name}.loc[X.index] to pair rows by index, or {name}.to_numpy() to pair them by position."
        )


def _read_source(X: Any, y: Any) -> tuple[Source, Array | Votes]:
    is_array = hasattr(X, "shape") or hasattr(X, "__array__")
    if y is not None:
        if not is_array and not hasattr(X, "__getitem__") and isinstance(X, Iterable):
            raise TypeError(f"`y` must be left out when `X` yields batches, got a {type(X).__name__} and a `y`.")
        return feature_source(X), y if isinstance(y, Votes) else as_array(y, "y")
    if is_array or not isinstance(X, Iterable):
        raise ValueError(f"`y` is needed unless `X` yields (X, y) batches, got a {type(X).__name__} and y=None.")
    loader = LoaderSource(X)
    return loader, loader.y


def read_device(device: Any) -> torch.device:
    try:
        found = torch.empty(0, device=device).device  # this also turns "cuda" into the current one
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise ValueError(f"`device` must be None or a device that this machine has, got {device!r}.") from error
    if found.type == "meta":
        raise ValueError(f"`device` must be one that holds data, got {device!r}.")
    return found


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
