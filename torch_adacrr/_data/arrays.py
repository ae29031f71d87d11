"""Arrays in any of the forms users bring, turned into tensors or NumPy arrays of numbers."""

import sys
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Tensor | np.ndarray


def is_pandas(value: object, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")  # if it was never imported, nothing is a pandas object
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def as_array(value: Any, name: str) -> Array:
    """A dense tensor or array, without copying one that is already so. Missing values become NaN or `None`."""
    if hasattr(value, "tocsr") or (isinstance(value, Tensor) and value.layout != torch.strided):
        raise TypeError(f"`{name}` must be dense, got a sparse matrix. Convert it with .toarray() or .to_dense().")
    if isinstance(value, Tensor):
        array: Array = value.detach()
    elif is_pandas(value, "DataFrame"):
        array = _from_frame(value, name)
    elif is_pandas(value, "Series", "Index", "Categorical") or hasattr(value, "isna"):
        array = _from_column(value)
    elif isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        array = torch.stack([item.detach() for item in value])
    else:
        array = _from_sequence(value, name)
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind in "cmMV":
        raise TypeError(f"`{name}` must hold real numbers or labels, got dtype {array.dtype}.")
    return _narrow(array) if isinstance(array, np.ndarray) and array.dtype.kind in "OT" else array


def as_numbers(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if isinstance(array, np.ndarray) and is_text(array):
        found = next((item for item in array.flat if not isinstance(item, Real)), "")
        raise TypeError(f"`{name}` must hold numbers, got text or other objects, such as {str(found)!r}.")
    return array


def as_features(value: Any) -> Array:
    """`X` as `(rows, features)`. A 1-D `X` is one feature."""
    array = as_numbers(value, "X")
    if array.ndim not in (1, 2):
        raise ValueError(f"`X` must be shaped (rows, features), got shape {tuple(array.shape)}.")
    return array[:, None] if array.ndim == 1 else array


def is_text(array: Array) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind not in "biuf"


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


def column_names(X: Any) -> list[str] | None:
    return [str(column) for column in X.columns] if is_pandas(X, "DataFrame") else None


def in_column_order(X: Any, names: list[str] | None) -> Any:
    """A DataFrame with its columns in the order of `names`. Anything else is taken by position."""
    found = column_names(X)
    if names is None or found is None or found == names:
        return X
    if sorted(found) != sorted(names) or len(set(names)) < len(names):
        raise ValueError(f"`X` must have the columns of the fit, {names}, got {found}.")
    position = {name: number for number, name in enumerate(found)}
    return X.iloc[:, [position[name] for name in names]]


def _torch_friendly(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "u" and dtype.itemsize > 1:
        return np.dtype(np.int64)
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


def _from_sequence(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.array(None), value.data.astype(object))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must have rows of equal length, got ragged ones.") from error
    if array.ndim == 0:
        raise TypeError(f"`{name}` must be a tensor, an array, a pandas object or a list, got {type(value).__name__}.")
    # NumPy would turn the 1 and the NaN of ["a", 1, nan] into text.
    return np.asarray(value, dtype=object) if array.dtype.kind == "U" and isinstance(value, list | tuple) else array


def _from_column(column: Any) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return np.asarray(column)
    if column.dtype.kind in "biuf" and not column.isna().any():
        return np.asarray(column, dtype=getattr(column.dtype, "numpy_dtype", None))
    return _narrow(np.where(np.asarray(column.isna()), np.array(None), np.asarray(column.astype(object))))


def _from_frame(frame: Any, name: str) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy()
    columns = [_from_column(column) for _, column in frame.items()]
    wrong = [str(label) for label, column in zip(frame.columns, columns, strict=True) if is_text(column)]
    if wrong and (name == "X" or len(columns) > 1):
        raise TypeError(f"`{name}` must hold numbers, got text or dates in the columns {wrong}. Encode or drop them.")
    return np.stack(columns, axis=1)


def _narrow(array: np.ndarray) -> np.ndarray:
    """Give an array of objects the dtype of what it holds. One of mixed kinds stays as it is."""
    items = array.ravel().tolist()
    if items and all(isinstance(item, str) for item in items):
        return np.array(items).reshape(array.shape)
    if all(item is None or isinstance(item, Real | np.bool_) for item in items):
        return np.array([np.nan if item is None else item for item in items]).reshape(array.shape)
    return array.astype(object)
