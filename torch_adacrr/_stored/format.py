"""The saved form: tensors and plain Python values, under a format number."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._core.record import Record
from ..disk import replacing

KIND = "torch_adacrr.result"
FORMAT_VERSION = 7


def encode_result(task: str, fields: dict[str, Any], keep_device: bool = False) -> dict[str, Any]:
    return {"kind": KIND, "format_version": FORMAT_VERSION, "task": task, "fields": plain(fields, keep_device)}


def restored(fields: dict[str, Any]) -> Any:
    """Undo `plain` for a record, or for the fields of one."""
    fields = {name: restored(value) if isinstance(value, dict) else value for name, value in fields.items()}
    if isinstance(fields.get("classes"), list):
        fields["classes"] = np.array(fields["classes"])
    return Record.kinds[fields.pop("record")](**fields) if "record" in fields else fields


def check_version(state: dict[str, Any], source: str) -> None:
    version = state.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{source} must have format version {FORMAT_VERSION} or older, got {version!r}. "
            "If a newer torch_adacrr wrote it, upgrade to read it."
        )


def write(state: dict[str, Any], path: str | os.PathLike[str]) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"`path` must be in a folder that exists, got {os.fspath(path)}.")
    with replacing(target) as file:
        torch.save(state, file)


def read(path: str | os.PathLike[str]) -> Any:
    with Path(path).open("rb") as file:
        try:
            # torch.load does not look at the checksums, and would hand back damaged weights.
            if damaged := zipfile.ZipFile(file).testzip():
                raise zipfile.BadZipFile(damaged)
            file.seek(0)
            return torch.load(file, map_location=CPU, weights_only=True)
        except Exception as error:
            raise ValueError(
                f"`path` ({os.fspath(path)}) must hold a torch_adacrr result, got a file that is cut off, "
                "damaged or of another kind."
            ) from error


def plain(value: Any, keep_device: bool = False) -> Any:
    """A copy that `weights_only=True` will load. Anything else, such as a timestamp in an index, becomes its text."""
    if isinstance(value, Tensor):
        return value.detach().to(value.device if keep_device else CPU, copy=True)
    if isinstance(value, np.ndarray | np.generic):
        return plain((value.astype(float) if value.dtype.kind == "f" else value).tolist())
    if isinstance(value, Record):
        return {"record": type(value).__name__, **plain(vars(value), keep_device)}
    if isinstance(value, dict):
        return {plain(key): plain(item, keep_device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(plain(item, keep_device) for item in value)
    return value if value is None or type(value) in (bool, int, float, str, bytes) else str(value)


def without_float64(state: Any) -> Any:
    """Return a state with each float64 tensor held as its bits, so that it can be loaded onto MPS."""
    if isinstance(state, Tensor) and state.dtype == torch.float64:
        return {"float64": state.view(torch.int64)}
    return {key: without_float64(item) for key, item in state.items()} if isinstance(state, dict) else state


def with_float64(state: Any) -> Any:
    """Undo `without_float64`. Those tensors come back on the CPU."""
    if isinstance(state, dict) and state.keys() == {"float64"}:
        return state["float64"].to(CPU).view(torch.float64)
    return {key: with_float64(item) for key, item in state.items()} if isinstance(state, dict) else state
