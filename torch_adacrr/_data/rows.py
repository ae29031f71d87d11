"""Passes over the rows of `X`, the same whether they are in memory, streamed or sharded."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._torch import CPU, seeded, working_device, working_dtype
from .group import Group
from .sources import ArraySource, Source

# Numbers per converted chunk: small enough to stay in cache, large enough to hide the cost of a call.
CHUNK_NUMBERS = 2**20
# A GPU has no such cache to fit, and needs larger calls to stay busy.
ACCELERATOR_CHUNK_NUMBERS = 2**25


class Rows:
    """This process's `count` rows, out of `total` in the group."""

    def __init__(self, source: Source, group: Group | None = None, present: Tensor | None = None) -> None:
        self.source, self.group = source, group or Group()
        self.device = working_device(source.device)
        self.present = present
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
        return cls(ArraySource(X))

    def chunk_rows(self, width: int = 0) -> int:
        """Rows per chunk, when each takes `width` numbers or its features, whichever is more."""
        numbers = CHUNK_NUMBERS if self.device == CPU else ACCELERATOR_CHUNK_NUMBERS
        return max(64, numbers // max(self.features, width, 1))

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """The rows as the source holds them, unconverted, each block with its place among the present rows."""
        start = read = 0
        for block in self.source.blocks():
            for part in [block] if self.present is None else block.split(self.chunk_rows()):
                read += len(part)
                if self.present is not None:
                    part = part[self.present[read - len(part) : read].to(part.device)]
                if len(part):
                    yield slice(start, start + len(part)), part
                start += len(part)

    def chunks(self, width: int = 0, stretch: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """The rows in the working dtype, in pieces of bounded size."""
        step = stretch * self.chunk_rows(width)
        for place, block in self.blocks():
            for start in range(0, len(block), step):
                chunk = block[start : start + step].to(self.device, self.dtype)
                yield slice(place.start + start, place.start + start + len(chunk)), chunk

    def pick(self, size: int, seed: int) -> Tensor:
        """This process's share of `size` rows spread over the group. The choice does not depend on the sharding."""
        if size >= self.total:
            return torch.arange(self.count, device=self.device)
        bounds = torch.arange(size + 1, device=CPU) * self.total // size
        within = torch.randint(2**62, (size,), generator=seeded(seed), device=CPU) % bounds.diff()
        chosen = bounds[:-1] + within - self.offset
        return chosen[(chosen >= 0) & (chosen < self.count)].to(self.device)

    def gather(self, index: Tensor) -> Tensor:
        """The local rows at the sorted `index` from every process, end to end."""
        taken = torch.empty(len(index), self.features, dtype=self.dtype, device=self.device)
        for place, block in self.blocks():
            first, last = torch.searchsorted(index, index.new_tensor([place.start, place.stop])).tolist()
            taken[first:last] = block.index_select(0, (index[first:last] - place.start).to(block.device))
        return self.group.concat(taken)

    def linear(self, weight: Tensor, bias: Tensor) -> Tensor:
        """`X @ weight.T + bias` for the local rows, with the dtype and device of `weight`."""
        outputs = weight.new_empty(self.count, len(weight))
        dtype = torch.float32 if weight.device.type == "mps" else torch.promote_types(self.dtype, weight.dtype)
        weight, bias = weight.to(dtype), bias.to(dtype)
        for place, chunk in self.chunks(len(weight)):
            outputs[place] = torch.addmm(bias, chunk.to(weight), weight.T)
        return outputs

    def check_finite(self) -> None:
        for place, block in self.blocks():
            if block.is_floating_point() and block.numel() and not _surely_finite(block):
                for number, chunk in enumerate(block.split(self.chunk_rows())):
                    for row, column in (~chunk.isfinite()).nonzero()[:1].tolist():
                        found, row = chunk[row, column].item(), place.start + number * self.chunk_rows() + row
                        raise ValueError(
                            f"`X` must be finite, got {'NaN' if found != found else 'infinity'} at row {row}, "
                            f"column {column}. Fill in or drop such values first."
                        )


def _surely_finite(block: Tensor) -> bool:
    """A quick test that allocates nothing. A sum that overflows only sends the caller to look closer."""
    return bool((block.sum() if block.itemsize >= 4 else torch.stack(block.aminmax())).isfinite().all())
