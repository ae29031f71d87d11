"""Passes over the rows of `X`, the same whether they are in memory, streamed or sharded."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from .._core.numerics import CPU, exact_dtype, seeded, working_device, working_dtype
from .group import Group

# Numbers per chunk on a CPU: few enough to stay in cache, and enough to hide the cost of a call.
CHUNK_NUMBERS = 2**20


class Source(Protocol):
    """Where rows come from. It yields the same blocks of rows, in the same order, at every pass."""

    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device

    def blocks(self) -> Iterator[Tensor]: ...


class TensorSource:
    def __init__(self, X: Tensor) -> None:
        self.X, self.shape, self.dtype, self.device = X, (X.shape[0], X.shape[1]), X.dtype, X.device

    def blocks(self) -> Iterator[Tensor]:
        yield self.X


def chunk_rows(width: int, device: torch.device) -> int:
    """A GPU has no cache to fit, and needs larger calls to stay busy."""
    return max(64, CHUNK_NUMBERS * (1 if device == CPU else 32) // max(width, 1))


def row_slices(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Chunks of `count` rows that each take `width` numbers."""
    step = chunk_rows(width, device)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Rows:
    """This process's `count` rows, out of `total` in the group, as they reach the `device` that works on them."""

    def __init__(
        self,
        source: Source,
        group: Group | None = None,
        present: Tensor | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.source, self.group, self.present = source, group or Group(), present
        self.device = working_device(device or source.device)
        self.count = source.shape[0] if present is None else int(present.sum())
        shards = self.group.gather((self.count, source.shape[1], source.dtype))
        filled = [shard for shard in shards if shard[0]] or shards
        if len({features for _, features, _ in filled}) > 1:
            raise ValueError(f"`X` must have as many features on every rank, got {[shard[1] for shard in shards]}.")
        self.features = filled[0][1]
        self.dtype = max((working_dtype(dtype) for _, _, dtype in filled), key=lambda dtype: dtype.itemsize)
        self.total = sum(count for count, _, _ in shards)
        self.offset = sum(count for count, _, _ in shards[: self.group.rank])

    @classmethod
    def of(cls, X: Tensor) -> "Rows":
        return cls(TensorSource(X))

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """The rows on the device but in their own dtype, each block with its place among the present rows."""
        start = read = 0
        untouched = self.present is None and self.source.device == self.device
        for block in self.source.blocks():
            for part in [block] if untouched else block.split(chunk_rows(self.features, self.device)):
                part, read = part.to(self.device), read + len(part)
                if self.present is not None:
                    part = part[self.present[read - len(part) : read]]
                if len(part):
                    yield slice(start, start + len(part)), part
                start += len(part)

    def pieces(self, width: int = 0, stretch: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """The rows in their own dtype, in pieces of bounded size when each takes `width` numbers."""
        step = stretch * chunk_rows(max(self.features, width), self.device)
        for place, block in self.blocks():
            for start in range(0, len(block), step):
                piece = block[start : start + step]
                yield slice(place.start + start, place.start + start + len(piece)), piece

    def chunks(self, width: int = 0, stretch: int = 1, only: Tensor | None = None) -> Iterator[tuple[slice, Tensor]]:
        """The same pieces, in the working dtype. With `only`, each holds just its rows at those sorted positions."""
        for place, piece in self.pieces(width, stretch):
            if only is not None and len(only) < self.count:
                first, last = torch.searchsorted(only, only.new_tensor([place.start, place.stop])).tolist()
                piece = piece.index_select(0, only[first:last] - place.start)
            yield place, piece.to(self.dtype)

    def pick(self, size: int, seed: int = 0) -> Tensor:
        """This process's share of `size` rows spread over the group. The choice does not depend on the sharding."""
        if size >= self.total:
            return torch.arange(self.count, device=self.device)
        bounds = torch.arange(size + 1, device=CPU) * self.total // size
        chosen = bounds[:-1] + torch.randint(2**62, (size,), generator=seeded(seed), device=CPU) % bounds.diff()
        if self.count < self.total:
            chosen = chosen[(chosen >= self.offset) & (chosen < self.offset + self.count)] - self.offset
        return chosen.to(self.device)

    def gather(self, index: Tensor) -> Tensor:
        """The local rows at the sorted `index` from every process, end to end. They may be the caller's own."""
        taken = [torch.empty(0, self.features, dtype=self.dtype, device=self.device)]
        for place, block in self.blocks():
            if len(block) < self.count:
                first, last = torch.searchsorted(index, index.new_tensor([place.start, place.stop])).tolist()
                taken.append(block.index_select(0, index[first:last] - place.start))
            else:
                taken = [block if len(index) == self.count else block.index_select(0, index)]
        return self.group.concat((torch.cat(taken) if len(taken) > 1 else taken[0]).to(self.dtype))

    def linear(self, weight: Tensor, bias: Tensor) -> Tensor:
        """`X @ weight.T + bias` for the local rows, with the dtype and device of `weight`."""
        outputs = weight.new_empty(self.count, len(weight))
        dtype = exact_dtype(torch.promote_types(self.dtype, weight.dtype), self.device)
        weight, bias = (part.to(self.device).to(dtype) for part in (weight, bias))
        for place, chunk in self.chunks(len(weight)):
            outputs[place] = torch.addmm(bias, chunk.to(dtype), weight.T).to(outputs.dtype)
        return outputs
