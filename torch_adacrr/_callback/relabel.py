"""Gives a training step other labels. The batch holds a copy of its labels for one step, and only that is changed."""

from collections.abc import Iterator, MutableMapping, MutableSequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor


class LabelCopy:
    """A copy of `labels`, which takes their place in `batch` from `install` until `restore`."""

    def __init__(self, batch: Any, labels: Any, given: Tensor) -> None:
        """`given` are the same labels, with a negative number or NaN where there is none."""
        places = _places_of(batch, labels) if isinstance(labels, Tensor) else []
        if not places:
            raise ValueError(
                "`labels` must be a tensor that the batch holds in a list, a dict or an attribute when relabel=True, "
                f"got a {type(labels).__name__} that cannot be replaced in a {type(batch).__name__}. Have the collate "
                "function return a list or a dict, and set labels= to a position or a key. Or pass relabel=False."
            )
        self.places, self.original = places, labels
        self.copy = labels.detach().clone(memory_format=torch.contiguous_format)
        self.given = (given.nan_to_num(-1.0) if given.is_floating_point() else given).reshape(-1).long()

    def write(self, labels: Tensor) -> None:
        """Set the labels that are not negative. `data` keeps autograd from refusing a graph that has read the copy."""
        labels = labels.to(self.copy.device).view_as(self.copy)
        self.copy.data.copy_(labels.where(labels >= 0, self.original))

    def install(self) -> None:
        for container, key in self.places:
            container[key] = self.copy

    def restore(self) -> None:
        for container, key in self.places:
            container[key] = self.original


@contextmanager
def labels_as_loaded(copies: list[LabelCopy]) -> Iterator[None]:
    """Show the batch as it was loaded. Every callback gets the same batch, and another may have changed its labels."""
    for copy in copies:
        copy.restore()
    try:
        yield
    finally:
        for copy in copies:
            copy.install()


def _places_of(node: Any, labels: Tensor, depth: int = 3) -> list[tuple[Any, Any]]:
    """Return each container inside `node` that holds `labels` and can be changed, with the key."""
    if isinstance(node, Tensor | np.ndarray | str | bytes) or not depth:
        return []
    container = node if isinstance(node, MutableMapping | MutableSequence | tuple) else getattr(node, "__dict__", {})
    items = list(container.items() if hasattr(container, "items") else enumerate(container))
    own = [(container, key) for key, item in items if item is labels and hasattr(container, "__setitem__")]
    return own + [place for _, item in items for place in _places_of(item, labels, depth - 1)]
