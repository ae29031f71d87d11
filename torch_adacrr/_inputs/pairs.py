"""The arguments `chosen` and `rejected`."""

import re
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import working_dtype
from .._rows.rows import Rows
from .arrays import in_column_order, is_pandas, text_names
from .dataset import check_row_order, read_device
from .sources import check_finite, feature_source


def read_differences(chosen: Any, rejected: Any, device: Any) -> Tensor:
    """Return `chosen - rejected` in at least float32, in which half precision neither rounds nor overflows."""
    names, sources = text_names(chosen), []
    if sorted(names or ()) == sorted(text_names(rejected) or ()):  # columns such as "chosen" and "rejected" go by place
        rejected = in_column_order(rejected, names, "rejected")
    for name, side in (("chosen", chosen), ("rejected", rejected)):
        try:
            check_row_order(chosen.index if is_pandas(chosen) else None, side, name)
            sources.append(feature_source(side))
            check_finite(Rows(sources[-1]))
        except (TypeError, ValueError) as error:
            raise type(error)(re.sub(r"\bX\b", "chosen" if "order" in str(error) else name, str(error))) from None
    first, second = sources
    if first.shape != second.shape:
        raise ValueError(f"`chosen` and `rejected` must have one shape, got {first.shape} and {second.shape}.")
    if device is None and first.device != second.device:
        raise ValueError(f"`chosen` and `rejected` must be on the same device, got {first.device} and {second.device}.")
    dtype = torch.promote_types(working_dtype(first.dtype), working_dtype(second.dtype))
    differences = torch.zeros(first.shape, dtype=dtype, device=first.device if device is None else read_device(device))
    for sign, source in ((1, first), (-1, second)):
        for place, chunk in Rows(source).chunks():
            differences[place].add_(chunk.to(differences.device), alpha=sign)
    return differences
