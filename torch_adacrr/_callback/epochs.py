"""Which rows an epoch brings, and their numbers in the user's data."""

from collections.abc import Iterator
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, SequentialSampler

from .._core.numerics import CPU


class Epoch:
    """One epoch of training. `previous` is the one before it in the same call of `trainer.fit`.

    Attributes:
        new_rows: Whether its data set has not been seen before.
        replaces_rows: Whether that data set took the place of another.
    """

    def __init__(self, trainer: pl.Trainer, previous: "Epoch | None") -> None:
        loader = trainer.train_dataloader
        self.number, self.batches = trainer.current_epoch, trainer.num_training_batches
        self.dataset: Any = getattr(loader, "dataset", loader)
        self.size = _dataset_size(loader)
        self.replaces_rows: bool = previous is not None and self.dataset is not previous.dataset
        self.new_rows = self.number == 0 if previous is None else self.replaces_rows
        self._sampler = _replay_sampler(loader, resuming=previous is None and self.number > 0)

    def next_numbers(self, y: Tensor) -> Tensor | None:
        """Return the row numbers of the next batch, whose labels are `y`, if the sampler shows them."""
        listed = None if self._sampler is None else next(self._sampler, None)
        return torch.tensor(listed, device=CPU) if listed is not None and y.shape[:1] == (len(listed),) else None


def _replay_sampler(loader: Any, resuming: bool) -> Iterator[list[int]] | None:
    """Return the row numbers of this epoch's batches, where replaying the sampler is sure to give them."""
    plain = isinstance(loader, DataLoader) and type(loader.batch_sampler) is BatchSampler
    if not plain or hasattr(loader, "state_dict") or not getattr(loader, "in_order", True):
        return None
    sampler = type(loader.batch_sampler.sampler)
    # On resuming, workers draw their rows before Lightning has told the sampler which epoch it is.
    repeatable = sampler is SequentialSampler or (
        sampler is DistributedSampler and not (resuming and loader.num_workers)
    )
    return iter(loader.batch_sampler) if repeatable else None


def _dataset_size(loader: Any) -> int:
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        return 0
