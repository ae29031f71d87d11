"""A bounded sample of the rows seen in training."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import CPU


class Seen(NamedTuple):
    """Some rows. `keys` tell rows apart, and `numbers` are the user's row numbers, or -1 where unknown."""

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
        arrivals: Under a `memory`, how many rows had come when each key last did.
        clock: How many rows have come under a `memory`. Those that came before `oldest` are dropped.
    """

    pruned: Seen | None = None

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.parts: list[Seen] = []
        self.keys: set[int] = set()
        self.highest_key = math.inf
        self.shared: list[Seen] = []
        self.unconfirmed: set[int] = set()
        self.holds_mixed = False
        self.admitted = self.clock = self.oldest = 0
        self.arrivals: dict[int, int] = {}

    @property
    def holds_floats(self) -> bool | None:
        return self.parts[0].y.is_floating_point() if self.parts else None

    def __len__(self) -> int:
        return len(self.keys)

    def admit(self, keys: list[int], memory: float) -> list[int]:
        """Claim places for the keys that belong here and are new, and return their positions. `add` must follow."""
        new = {key: place for place, key in enumerate(keys) if key <= self.highest_key and key not in self.keys}
        self.keys.update(new)
        self.admitted += len(new)
        if memory < math.inf:
            self.arrivals.update((key, self.clock + place) for place, key in enumerate(keys) if key in self.keys)
            self.clock += len(keys)
            self.oldest = self.clock - max(int(memory), len(keys))
        return list(new.values())

    def add(self, rows: Seen) -> None:
        """The features stay on their device until the next pruning, which saves a host sync at every batch."""
        self.parts.append(rows)
        if len(self) > 1.25 * self.capacity:  # pruning at every batch would be slow
            self.rows()

    def rows(self) -> Seen:
        """The sample on the CPU, sorted by row number where that is known, and otherwise in the order seen."""
        if len(self.parts) == 1 and self.parts[0] is self.pruned and not self.arrivals:
            return self.pruned
        joined = Seen(*(torch.cat([part.to(CPU) for part in field]) for field in zip(*self.parts, strict=True)))
        first = {key: place for place, key in reversed(list(enumerate(joined.keys.tolist())))}
        lowest = sorted(key for key in first if self.arrivals.get(key, 0) >= self.oldest)[: self.capacity]
        self.arrivals = {key: self.arrivals[key] for key in lowest if key in self.arrivals}
        index = joined.keys.new_tensor(sorted(first[key] for key in lowest))
        self.parts, self.keys = [joined.take(index[joined.numbers[index].argsort(stable=True)])], set(lowest)
        self.highest_key = lowest[-1] if len(lowest) == self.capacity else math.inf
        self.pruned = self.parts[0]
        return self.pruned
