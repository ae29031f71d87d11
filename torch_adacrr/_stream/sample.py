"""A bounded sample of the rows that a stream has brought."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import CPU
from .._rows.fingerprint import SPREADER
from .._rows.group import Group

LOWEST, HIGHEST = -(2**63), 2**63 - 1
# Small batches are merged once this many wait, as each holds several Python objects.
MOST_WAITING = 512


class StoredRows(NamedTuple):
    keys: Tensor  # hashes that tell the rows apart
    numbers: Tensor  # the user's row numbers, or -1
    X: Tensor
    y: Tensor
    weights: Tensor  # zero for a row that the user's own mask dropped
    suspicion: Tensor  # these two are as a judge returns them
    suggested: Tensor
    arrived: Tensor  # the sample's clock when the row first came
    seen: Tensor  # and when it last did

    def take(self, index: Tensor) -> "StoredRows":
        return StoredRows(*(field[index.to(field.device)] for field in self))

    def to(self, device: torch.device, home: torch.device | None = None) -> "StoredRows":
        """Return the rows on `device`, but with their features on `home` if that is given."""
        return StoredRows(*(field.to(home or device if field is self.X else device) for field in self))

    @classmethod
    def join(cls, parts: list["StoredRows"]) -> "StoredRows":
        return cls(*(torch.cat([part.to(field[0].device) for part in field]) for field in zip(*parts, strict=True)))


class Offer(NamedTuple):
    """A batch's rows, as they wait to be merged. What is `None` gets its default then, for all of them at once."""

    keys: Tensor
    numbers: Tensor | None
    X: Tensor
    y: Tensor
    weights: Tensor | None
    suspicion: Tensor
    suggested: Tensor
    labelled: Tensor
    first_pass: bool = False  # whether a row that came before is a copy in the data, and not the same row once more


class Reservoir:
    """Keeps the rows of lowest key. Keys are hashes, so that is a fair sample, and the same one in every epoch.

    A batch only joins a list. Now and then the list is merged, which is the one step that waits for the device.

    Attributes:
        rows: Sorted by key, or `None` while there are none.
        clock: How many rows have been offered.
        admitted: How many were ever let in.
        highest: The highest key that would be let in.
        home: Where the features are kept. `None` is with the rest.
    """

    def __init__(self, capacity: int, home: torch.device | None = None) -> None:
        self.capacity, self.highest, self.home = capacity, HIGHEST, home
        self.rows: StoredRows | None = None
        self.waiting: list[Offer] = []
        self.clock = self.merged_at = self.admitted = 0

    def __len__(self) -> int:
        return 0 if self.rows is None else len(self.rows.keys)

    def find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Return each key's place among the merged rows, and whether it is really there."""
        assert self.rows is not None
        places = torch.searchsorted(self.rows.keys[:-1], keys)
        return places, self.rows.keys[places] == keys

    def offer(self, rows: Offer) -> None:
        self.waiting.append(rows)
        self.clock += len(rows.keys)

    def is_crowded(self) -> bool:
        return 2 * (self.clock - self.merged_at) >= self.capacity or len(self.waiting) >= MOST_WAITING

    def merge(self, memory: float, pinned: Tensor | None = None) -> None:
        """Let in the waiting rows, and drop those that last came over `memory` rows ago.

        The rows whose numbers are `pinned` are sure of a place.
        """
        if not self.waiting:
            return
        oldest = self.clock - int(max(min(memory, self.clock), len(self.waiting[-1].keys)))
        new, labelled, first_pass = self._joined()
        old = self.rows or new.take(labelled[:0])
        keys = torch.cat([old.keys, new.keys[labelled]])
        seen, numbers = torch.cat([old.seen, new.seen[labelled]]), torch.cat([old.numbers, new.numbers[labelled]])
        ordered, order = keys.sort(stable=True)
        came_before = torch.zeros_like(keys, dtype=torch.bool).scatter_(0, order[1:], ordered[1:] == ordered[:-1])
        # Each copy gets a key of its own, and with it the same chance of a place as any other row.
        is_copy = came_before & torch.cat([first_pass[:0].new_zeros(len(self)), first_pass[labelled]])
        keys, key_of = keys.where(~is_copy, (keys + seen) * SPREADER).unique(return_inverse=True)

        # A row stays as it first came, unless its weight was zero then.
        count, unused = len(key_of), torch.cat([old.weights, new.weights[labelled]]) == 0
        ranks = torch.arange(count, device=keys.device) + count * unused
        first = torch.empty_like(keys).scatter_reduce_(0, key_of, ranks, "amin", include_self=False) % max(count, 1)
        seen = torch.zeros_like(keys).scatter_reduce_(0, key_of, seen, "amax")
        chosen = (seen >= oldest).nonzero()[:, 0]
        chosen = chosen[self._lowest(keys[chosen], numbers[first[chosen]], pinned)]
        first, added = first[chosen], (first[chosen] >= len(self)).nonzero()[:, 0]
        if len(added) or len(first) < len(self):
            places = first.index_copy(0, added, len(self) + torch.arange(len(added), device=keys.device))
            old = StoredRows.join([old, new.take(labelled[first[added] - len(self)])]).take(places)
        self.use(old._replace(keys=keys[chosen], seen=seen[chosen]))
        self.waiting, self.merged_at, self.admitted = [], self.clock, self.admitted + len(added)

    def use(self, rows: StoredRows) -> None:
        """Take these rows, which are sorted by key, for the whole sample."""
        self.rows = rows.to(rows.keys.device, self.home) if len(rows.keys) else None
        self.highest = int(rows.keys[-1]) if len(rows.keys) >= self.capacity else HIGHEST

    def pool(self, group: Group, device: torch.device, pinned: Tensor | None) -> None:
        """Give every process the same rows. Each sends only those that will stay, and that another lacks."""
        mine = [] if self.rows is None else [self.rows]
        if group.size == 1:
            return
        shares = group.gather([(own.keys.cpu(), own.numbers.cpu()) for own in mine])
        if not (listed := [pair for pairs in shares for pair in pairs]):
            return
        keys, numbers = map(torch.cat, zip(*listed, strict=True))
        keys, key_of, holders = keys.unique(return_inverse=True, return_counts=True)
        chosen = self._lowest(keys, torch.empty_like(keys).scatter_(0, key_of, numbers), pinned)
        wanted, missing = keys[chosen].to(device), keys[chosen][holders[chosen] < group.size].to(device)
        sent = group.gather([own.take(torch.isin(own.keys, missing)).to(CPU) for own in mine])
        rows = StoredRows.join([*(part.to(device, self.home) for parts in sent for part in parts), *mine])
        ordered, order = rows.keys.sort(stable=True)
        self.use(rows.take(order[torch.searchsorted(ordered, wanted)]))
        self.admitted += len(missing)

    def _lowest(self, keys: Tensor, numbers: Tensor, pinned: Tensor | None) -> Tensor:
        """Return the places, in order, of those among the sorted `keys` that there is room for."""
        if pinned is None:
            return torch.arange(min(len(keys), self.capacity), device=keys.device)
        ranks = keys.masked_fill(torch.isin(numbers, pinned.to(keys.device)), LOWEST)
        return ranks.argsort(stable=True)[: self.capacity].sort().values

    def _joined(self) -> tuple[StoredRows, Tensor, Tensor]:
        """Return the waiting rows, the places of those that have a label, and which came in a first pass."""
        first = self.waiting[0]
        longest = max(len(offer.keys) for offer in self.waiting)
        flags = first.labelled.new_zeros(longest), first.labelled.new_ones(longest)
        defaults = {"numbers": first.keys.new_full((longest,), -1), "weights": flags[1].float()}
        columns = {}
        for name in Offer._fields[:-1]:
            parts = ((getattr(offer, name), len(offer.keys)) for offer in self.waiting)
            columns[name] = torch.cat([defaults[name][:size] if own is None else own for own, size in parts])
        labelled = columns.pop("labelled").any(1).nonzero()[:, 0]
        clock = torch.arange(self.merged_at, self.clock, device=labelled.device)
        rows = StoredRows(**columns, arrived=clock, seen=clock)
        return rows, labelled, torch.cat([flags[offer.first_pass][: len(offer.keys)] for offer in self.waiting])
