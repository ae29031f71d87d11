"""A base for frozen dataclasses of tensors, which moves and compares them whole."""

import dataclasses
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .numerics import to_device


class Record:
    """Saved results hold records by the names of their class and fields, so those are part of the format."""

    kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        Record.kinds.setdefault(cls.__name__, cls)

    def to(self, device: torch.device | str) -> Self:
        """The same, with its tensors on `device`."""
        moved: dict[str, Any] = {
            name: value.to(device) for name, value in vars(self).items() if isinstance(value, Record)
        }
        moved |= {name: to_device(value, device) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **moved)  # type: ignore[type-var]

    def __eq__(self, other: object) -> bool:
        pairs = ((value, getattr(other, name, None)) for name, value in vars(self).items())
        return type(other) is type(self) and all(_same(a, b) if isinstance(a, Tensor) else a == b for a, b in pairs)


def _same(a: Tensor, b: Any) -> bool:
    return isinstance(b, Tensor) and a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
