"""A bounded sample of the rows seen in training."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._rows.group import Group


class Seen(NamedTuple):
    """Rows on the CPU. `keys` tell rows apart, and `numbers` are the user's row numbers, or -1 where unknown."""

    keys: Tensor
    numbers: Tensor
    X: Tensor
    y: Tensor

    def take(self, index: Tensor | list[int]) -> "Seen":
        return Seen(*(field[index] for field in self))


class Reservoir:
    """Keeps the rows of lowest key. Keys are hashes, so that is a fair sample, and the same one in every epoch.

    Attributes:
        unconfirmed: The keys of rows from an earlier run of training, which this one has not yet brought again.
        holds_mixed: Whether the rows are mixtures of the user's, as under mixup.
        admitted: How many rows were ever let in.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.parts: list[Seen] = []
        self.keys: set[int] = set()
        self.highest_key = math.inf
        self.shared: list[Seen] = []
        self.unconfirmed: set[int] = set()
        self.holds_mixed = False
        self.admitted = 0

    @property
    def holds_floats(self) -> bool | None:
        return self.parts[0].y.is_floating_point() if self.parts else None

    def __len__(self) -> int:
        return len(self.keys)

    def admit(self, keys: list[int]) -> list[int]:
        """Claim places for the keys that belong here and are new, and return their positions. `add` must follow."""
        new = {key: place for place, key in enumerate(keys) if key <= self.highest_key and key not in self.keys}
        self.keys.update(new)
        self.admitted += len(new)
        return list(new.values())

    def add(self, rows: Seen) -> None:
        self.parts.append(rows)
        if len(self) > 1.25 * self.capacity:  # pruning at every batch would be slow
            self.rows()

    def rows(self) -> Seen:
        """The sample, sorted by row number where that is known, and otherwise in the order seen."""
        joined = Seen(*(torch.cat(field) for field in zip(*self.parts, strict=True)))
        first = {key: place for place, key in reversed(list(enumerate(joined.keys.tolist())))}
        lowest = sorted(first)[: self.capacity]
        index = joined.keys.new_tensor(sorted(first[key] for key in lowest))
        self.parts, self.keys = [joined.take(index[joined.numbers[index].argsort(stable=True)])], set(lowest)
        self.highest_key = lowest[-1] if len(first) >= self.capacity else math.inf
        return self.parts[0]

    def remove(self, outdated: Tensor) -> None:
        """`outdated` is a mask over `rows()`."""
        self.parts = [self.rows().take(~outdated)]
        self.shared = [self.rows()] if self.shared else []
        self.keys, self.highest_key = set(self.parts[0].keys.tolist()), math.inf

    def merge(self, group: Group) -> None:
        """Give every process the same sample. Each sends only its new rows, and twice its fair share at most."""
        mine = []
        if self.parts:
            rows = self.rows()
            new = (~torch.isin(rows.keys, self.shared[0].keys if self.shared else rows.keys[:0])).nonzero()[:, 0]
            mine = [rows.take(new[rows.keys[new].argsort()[: 2 * self.capacity // group.size + 1]])]
        self.parts = self.shared + [part for parts in group.gather(mine) for part in parts]
        self.shared = [self.rows()] if self.parts else []
