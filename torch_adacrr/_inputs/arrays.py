"""Arrays, columns and tables in any of the forms that users bring, turned into tensors or NumPy arrays."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .gaps import NUMBERS_IN_TEXT, bare

Array = Tensor | np.ndarray


def is_pandas(value: object) -> bool:
    return nw.dependencies.is_pandas_dataframe(value) or nw.dependencies.is_pandas_series(value)


def collected(table: Any) -> Any:
    """Return a polars `LazyFrame` as a table, and anything else as it is."""
    return table.collect() if nw.dependencies.is_polars_lazyframe(table) else table


def as_ids(values: Any, name: str) -> Array:
    """Return a column of ids. Those that are neither numbers nor text, such as dates and UUIDs, become their text."""
    values = collected(values)
    if isinstance(values, Tensor) or (isinstance(values, list | tuple) and values and isinstance(values[0], Tensor)):
        return as_array(values, name)
    array = _from_sequence(values, name)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.array(None), array.astype(str))
    if array.dtype.kind != "O":
        return as_array(array, name)
    plain = [item if _is_number(item) or isinstance(item, str | bytes) else str(item) for item in array.flat]
    return _narrowed(np.array(plain, dtype=object).reshape(array.shape), name)


def as_array(value: Any, name: str) -> Array:
    """A dense tensor or array, without copying one that is already so. A gap is NaN among floats, or else `None`."""
    value = collected(value)
    if hasattr(value, "tocsr") or (isinstance(value, Tensor) and value.layout != torch.strided):
        raise TypeError(f"`{name}` must be dense, got a sparse matrix. Convert it with .toarray() or .to_dense().")
    if isinstance(value, Tensor):
        array: Array = value.detach()
    elif isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        array = torch.stack([item.detach() for item in value])
    elif (columns := _columns(value)) is not None:
        array = _from_table(value, columns, name)
    else:
        array = _from_sequence(value, name)
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind in "cmMV":
        raise TypeError(f"`{name}` must hold real numbers or labels, got dtype {array.dtype}.")
    return array


def as_numbers(value: Any, name: str) -> Array:
    """Return an array of numbers, with NaN for any gap. Blank text is one too."""
    array = as_array(value, name)
    if isinstance(array, np.ndarray) and is_text(array):
        items = [
            NUMBERS_IN_TEXT.get(bare(item), item) if isinstance(item, str | bytes) else item for item in array.flat
        ]
        for item in items:
            if item is not None and not isinstance(item, Real | np.bool_):
                raise TypeError(f"`{name}` must hold numbers, got text or other objects, such as {str(item)!r}.")
        return np.array(items, dtype=float).reshape(array.shape)
    return array


def is_text(array: Array) -> bool:
    """Strings, or other objects such as integers with gaps."""
    return isinstance(array, np.ndarray) and array.dtype.kind not in "biuf"


def is_gap(item: object) -> bool:
    pandas = sys.modules.get("pandas")  # if it was never imported, nothing is its NA
    return (
        item is None
        or (pandas is not None and (item is pandas.NA or item is pandas.NaT))
        or (isinstance(item, Real) and item != item)
    )


def to_tensor(array: Array) -> Tensor:
    """Share the array's memory where torch can, and copy it where not."""
    if isinstance(array, Tensor):
        return array.long() if array.dtype in (torch.uint16, torch.uint32, torch.uint64) else array
    if can_share(array):
        return torch.from_numpy(array)
    if array.dtype.kind == "u" and array.dtype.itemsize == 8 and array.size and array.max() >= 2**63:
        raise ValueError(f"Expected integers below 2^63, got {array.max()}. Convert them to floats or strings.")
    return torch.from_numpy(np.array(array, dtype=_torch_friendly(array.dtype), order="C"))


def can_share(array: np.ndarray) -> bool:
    forward = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array.flags.writeable and array.flags.aligned and forward and array.dtype == _torch_friendly(array.dtype)


def column_names(table: Any) -> list[Any] | None:
    if nw.dependencies.is_pandas_dataframe(table):  # pandas alone allows a name twice
        return list(table.columns)
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    return frame.columns if isinstance(frame, nw.DataFrame) else None


def text_names(table: Any) -> list[str] | None:
    return [str(name) for name in column_names(table) or ()] or None


def in_column_order(table: Any, names: list[str] | None, argument: str = "X") -> Any:
    """A table with its columns in the order of `names`. Anything else is taken by position."""
    table = collected(table)
    if names is None or not (found := text_names(table)) or found == names:
        return table
    if sorted(found) != sorted(names) or len(set(names)) < len(names):
        raise ValueError(f"`{argument}` must have the columns of the fit, {names}, got {found}.")
    position = {name: number for number, name in enumerate(found)}
    return nw.from_native(table, eager_only=True)[:, [position[name] for name in names]].to_native()


def _torch_friendly(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "u" and dtype.itemsize > 1:
        return np.dtype(np.int64)
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


def _columns(table: Any) -> list[Any] | None:
    if nw.dependencies.is_pandas_dataframe(table):
        return [column for _, column in table.items()]
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    return [column.to_native() for column in frame.iter_columns()] if isinstance(frame, nw.DataFrame) else None


def _from_table(table: Any, columns: list[Any], name: str) -> np.ndarray:
    if not columns or (
        is_pandas(table) and all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in table.dtypes)
    ):
        return np.asarray(table)
    arrays = [_from_sequence(column, name) for column in columns]
    if name == "X":
        pairs = zip(column_names(table) or (), arrays, strict=True)
        text = [str(label) for label, array in pairs if is_text(array) and not all(map(_is_number, array.flat))]
        if text:
            raise TypeError(f"`X` must hold numbers, got text or dates in the columns {text}. Encode or drop them.")
    # NumPy would turn numbers that stand beside text into text.
    mixed = any(map(is_text, arrays))
    return _narrowed(np.column_stack([array.astype(object) if mixed else array for array in arrays]), name)


def _from_sequence(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.where(np.ma.getmaskarray(value), np.array(None), value.data.astype(object))
    elif _has_gaps(value):  # NumPy would make floats of integers with gaps
        listed = value.to_pylist() if hasattr(value, "to_pylist") else list(value)
        value = np.fromiter(listed, dtype=object, count=len(listed))
    elif not hasattr(value, "__array__") and hasattr(value, "features"):  # a column of Hugging Face `datasets`
        value = value[:]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must have rows of equal length, got ragged ones.") from error
    if array.ndim == 0:
        raise TypeError(f"`{name}` must be a tensor, an array, a table or a list, got {type(value).__name__}.")
    # NumPy would turn the 1 and the NaN of ["a", 1, nan] into text.
    as_objects = array.dtype.kind == "T" or (array.dtype.kind == "U" and isinstance(value, list | tuple))
    return _narrowed(np.asarray(value, dtype=object) if as_objects else array, name)


def _has_gaps(column: Any) -> bool:
    """Of a pandas, polars or Arrow column."""
    count = column.isna().sum() if hasattr(column, "isna") else getattr(column, "null_count", 0)
    return bool(count() if callable(count) else count)


def _is_number(item: object) -> bool:
    return item is None or isinstance(item, Real | np.bool_)


def _narrowed(array: np.ndarray, name: str) -> np.ndarray:
    """Give an array of objects the dtype of what it holds. One of mixed kinds stays as it is."""
    if array.dtype.kind != "O":
        return array
    items = [float(item) if isinstance(item, Decimal) else item for item in array.ravel().tolist()]
    items = [None if is_gap(item) else item for item in items]
    present = [item for item in items if item is not None]
    if array.ndim == 1 and present and isinstance(present[0], list | tuple | np.ndarray | Tensor):  # vectors
        return _from_sequence(items, name)
    numbers = all(map(_is_number, present))
    if numbers and any(isinstance(item, float | np.floating) for item in present):
        return np.array(items, dtype=float).reshape(array.shape)
    if len(present) == len(items) and (numbers or all(isinstance(item, str) for item in items)):
        return np.array(items).reshape(array.shape)
    return np.fromiter(items, dtype=object, count=len(items)).reshape(array.shape)
