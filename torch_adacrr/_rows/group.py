"""The processes that share a fit. With one process, every method hands back what it was given."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._core.numerics import CPU

T = TypeVar("T")


class Group:
    """One process on its own."""

    rank = 0
    size = 1

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor

    def once(self, work: Callable[[], T], device: torch.device) -> T:
        """Do `work` on the first rank and share what it returns: ranks that each did it could drift apart."""
        return work()

    def gather(self, value: T) -> list[T]:
        """One small Python value from each rank."""
        return [value]

    def concat(self, tensor: Tensor, dim: int = 0) -> Tensor:
        """The ranks' tensors end to end. Their lengths along `dim` may differ."""
        return tensor

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error on any rank inside this block raises on all of them."""
        yield


def group_of(distributed: bool, process_group: Any = None) -> Group:
    return DistributedGroup(process_group) if distributed or process_group is not None else Group()


def exchange_device(backends: str) -> torch.device:
    """Where a group can exchange tensors, from its configuration, such as "cuda:nccl" or "cpu:gloo,cuda:nccl"."""
    served = [pair.partition(":")[0] for pair in backends.split(",")]
    return CPU if "cpu" in served else torch.device(served[0], torch.get_device_module(served[0]).current_device())


class _PeerError(ValueError):
    """Another rank failed."""


class DistributedGroup(Group):
    """Ranks of `torch.distributed`.

    Every exchange opens with a roll call of one number. A rank that fails answers the next roll call with its error,
    wherever the others have got to, so none is left waiting.
    """

    def __init__(self, process_group: Any = None) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("`distributed=True` needs torch.distributed.init_process_group to be called first.")
        self.group: Any = process_group if process_group is not None else dist.group.WORLD
        self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)
        self.device = exchange_device(dist.get_backend_config(self.group))

    def sum(self, tensor: Tensor) -> Tensor:
        self._roll_call()
        total = tensor.to(self.device, copy=True, memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total.to(tensor.device)

    def once(self, work: Callable[[], T], device: torch.device) -> T:
        buffer = io.BytesIO()
        if self.rank == 0:
            torch.save(work(), buffer)
        self._roll_call()
        message = [buffer.getvalue()]
        dist.broadcast_object_list(message, dist.get_global_rank(self.group, 0), group=self.group)
        return torch.load(io.BytesIO(message[0]), map_location=device, weights_only=False)

    def gather(self, value: T) -> list[T]:
        self._roll_call()
        return self._gather(value)

    def concat(self, tensor: Tensor, dim: int = 0) -> Tensor:
        mine = tensor.movedim(dim, 0)
        lengths = self.gather(len(mine))
        padded = mine.new_zeros(max(lengths), *mine.shape[1:], device=self.device)
        padded[: len(mine)] = mine
        parts = [torch.empty_like(padded) for _ in lengths]
        dist.all_gather(parts, padded, group=self.group)
        joined = torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])
        return joined.to(tensor.device).movedim(0, dim).contiguous()

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except _PeerError:
            raise
        except Exception as error:
            self._roll_call(f"rank {self.rank} raised {type(error).__name__}: {error}")
            raise
        self._roll_call()

    def _roll_call(self, error: str = "") -> None:
        failures = torch.tensor([bool(error)], dtype=torch.int64, device=self.device)
        dist.all_reduce(failures, group=self.group)
        if failures.item():
            errors = self._gather(error)
            if not error:
                raise _PeerError("The fit stopped because " + "; ".join(filter(None, errors)))

    def _gather(self, value: T) -> list[T]:
        values = [value] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values
