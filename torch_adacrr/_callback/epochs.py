"""Which rows an epoch brings, and their numbers in the user's data."""

import math
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, SequentialSampler


class Epoch:
    """One epoch of training. `previous` is the one before it in the same call of `trainer.fit`.

    `first_batch` is the index that Lightning gives to the loader's first batch. It is above zero in a resumed epoch.

    Attributes:
        planned: How many epochs the run is to have, which `max_steps` may make a fraction.
        is_last: Whether it is the last whole one.
        new_rows: Whether its data set has not been seen before.
        replaces_rows: Whether that data set took the place of another.
    """

    def __init__(self, trainer: pl.Trainer, previous: "Epoch | None", first_batch: int) -> None:
        loader = trainer.train_dataloader
        self.number, self.batches = trainer.current_epoch, trainer.num_training_batches
        self.processes: int = trainer.world_size
        self.first_step: int = trainer.global_step
        self.planned = math.inf if trainer.max_epochs in (None, -1) else trainer.max_epochs or 0
        # Under manual optimisation a batch may take several steps, which only the last epoch shows.
        taken = self.first_step - previous.first_step if previous else 0
        steps = taken or self.batches / trainer.accumulate_grad_batches
        if trainer.max_steps > 0:
            self.planned = min(self.planned, self.number + (trainer.max_steps - self.first_step) / max(steps, 1))
        self.is_last, self.is_cut_short = 1 <= self.planned - self.number < 2, self.planned - self.number < 1
        self.dataset: Any = getattr(loader, "dataset", loader)
        self.size = _dataset_size(loader)
        self.replaces_rows: bool = previous is not None and self.dataset is not previous.dataset
        self.new_rows = self.number == 0 if previous is None else self.replaces_rows
        self._first_batch, self._batch_size = first_batch, 0
        self._order: list[int] | Tensor | None = None  # of the rows, or `None` for the data set's own
        if _is_replayable(loader, resuming=previous is None and self.number > 0):
            sampler, self._batch_size = loader.batch_sampler.sampler, loader.batch_sampler.batch_size  # type: ignore[union-attr]
            self._order = None if type(sampler) is SequentialSampler else list(sampler)

    def numbers_of(self, batch_index: int, y: Tensor) -> Tensor | None:
        """Return the row numbers of this batch on the device of its labels `y`, if the sampler shows them."""
        start = (batch_index - self._first_batch) * self._batch_size
        count = min(self._batch_size, (self.size if self._order is None else len(self._order)) - start)
        if count <= 0 or not y.ndim or len(y) % count:
            return None
        # Labels that repeat are those of stacked views. Any other length means that the collate function changed rows.
        if len(y) > count and not (y.unflatten(0, (-1, count)) == y[:count]).all():
            return None
        if self._order is None:
            return torch.arange(start, start + count, device=y.device)
        self._order = torch.as_tensor(self._order, device=y.device)
        return self._order[start : start + count]


def _is_replayable(loader: Any, resuming: bool) -> bool:
    """Return whether replaying the sampler is sure to give the row numbers of this epoch's batches."""
    plain = isinstance(loader, DataLoader) and type(loader.batch_sampler) is BatchSampler
    if not plain or hasattr(loader, "state_dict") or not getattr(loader, "in_order", True):
        return False
    sampler = type(loader.batch_sampler.sampler)
    # On resuming, workers draw their rows before Lightning has told the sampler which epoch it is.
    return sampler is SequentialSampler or (sampler is DistributedSampler and not (resuming and loader.num_workers))


def _dataset_size(loader: Any) -> int:
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        return 0
