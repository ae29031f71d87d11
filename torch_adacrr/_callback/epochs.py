"""Which rows an epoch brings, and their numbers in the user's data."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, SequentialSampler

from .._core.numerics import CPU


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
        self._sampler = _replay_sampler(loader, resuming=previous is None and self.number > 0)
        self._next_batch = first_batch

    def numbers_of(self, batch_index: int, y: Tensor) -> Tensor | None:
        """Return the row numbers of this batch, whose labels are `y`, if the sampler shows them."""
        # Lightning calls no hook for a batch that is `None`, but counts it.
        skipped, self._next_batch = max(batch_index - self._next_batch, 0), batch_index + 1
        listed = None if self._sampler is None else next(itertools.islice(self._sampler, skipped, None), None)
        # Labels that repeat are those of stacked views. Any other length means that the collate function changed rows.
        fits = (
            listed
            and y.ndim
            and len(y) % len(listed) == 0
            and (y.unflatten(0, (-1, len(listed)))[1:] == y[: len(listed)]).numpy().all()
        )
        return torch.tensor(listed, device=CPU) if fits else None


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
