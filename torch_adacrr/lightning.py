"""A Lightning callback that filters noisy labels for any linear probe."""

from collections.abc import Iterator
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn

from . import _storage
from ._callback import batches
from ._callback.batches import Selector
from ._callback.gate import Gate
from ._callback.heads import find_candidates
from ._callback.memory import Memory
from ._checks import check_choice, check_integer
from ._data.group import DistributedGroup, Group
from ._options import TASKS
from ._torch import CPU, plain_numerics
from ._warnings import FitWarning, warn
from .metrics import KeptFraction

__all__ = ["NoisyLabelFilter"]


class NoisyLabelFilter(pl.Callback):
    """Stops rows with wrong labels from giving any gradient, and scales the rest up so the step size stays the same.

    It keeps a bounded sample of the head's inputs, and judges labels on it with the code behind `torch_adacrr.fit`.
    Validation is untouched, and rows labelled -100 are left alone. It logs `label_filter/kept_fraction` each epoch.

    Args:
        head: The `nn.Linear`, or its dotted name. `None` takes the last trainable one.
        labels: A key, a position or a function of the batch. `None` takes `batch[1]`, or the key `label`, `labels`,
            `target` or `y`.
        indices: The same, for row numbers. With them a verdict follows its row under augmentation, and `suspects`
            works with a loader that shuffles.
        task: `"classification"` or `"regression"`. `"auto"` decides on the first batch.
        seed: For the folds and the mask. The global generators are not touched.
    """

    def __init__(
        self,
        head: str | nn.Linear | None = None,
        *,
        labels: int | str | Selector | None = None,
        indices: int | str | Selector | None = None,
        task: str = "auto",
        seed: int = 0,
    ) -> None:
        check_choice("task", task, TASKS)
        check_integer("seed", seed, 0)
        self.head, self.labels, self.indices, self.task, self.seed = head, labels, indices, task, seed
        self._memory: Memory | None = None
        self._name = head if isinstance(head, str) or head is None else f"#{id(head)}"
        self._restored = False
        self._gate: Gate | None = None
        self._sampler: Iterator[list[int]] | None = None
        self._epoch: int | None = None

    @property
    def result(self) -> Any:
        """The latest result, as `fit` returns it, over the rows in the sample. `None` before the first fit."""
        return self._memory.opinion.result if self._memory and self._memory.opinion else None

    def suspects(self, k: int | None = None) -> Tensor:
        """The user's row numbers of the rows judged wrong, worst first, and at most `k` of them."""
        if k is not None:
            check_integer("k", k, 0)
        if self._memory is None or self.result is None:
            raise RuntimeError("No labels have been judged yet: call suspects() after trainer.fit().")
        rows = self._memory.suspects()
        if rows is None:
            raise ValueError(
                "`indices` is needed to name rows, as this loader's order cannot be known, got None. "
                "Have the dataset return each row's number, and set indices= to its key or position in the batch."
            )
        return rows[:k]

    @property
    def state_key(self) -> str:
        return self._generate_state_key(head=self._name)

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": _storage.FORMAT_VERSION, "memory": self._memory and self._memory.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _storage.check_version(state_dict, "The checkpoint")
        self._memory = state_dict["memory"] and Memory.from_state(state_dict["memory"])
        self._restored = True

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if isinstance(self.head, nn.Module):  # the checkpoint needs a name that outlives this process
            self._name = next(iter(find_candidates(pl_module, self.head)))

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.global_step == 0 and not self._restored:
            self._memory = None
        self._restored, self._epoch = False, None
        candidates, size = find_candidates(pl_module, self.head), batches.dataset_size(trainer.train_dataloader)
        self._gate = Gate(candidates, self._memory_for, self.indices is not None, size)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        assert self._gate is not None
        if self._epoch != trainer.current_epoch:  # on_train_epoch_start is skipped on resuming in mid-epoch
            resuming = self._epoch is None and trainer.current_epoch > 0
            self._epoch, self._sampler = (
                trainer.current_epoch,
                batches.sampler_numbers(trainer.train_dataloader, resuming),
            )
        y = batches.select(batch, self.labels, "labels").to(CPU)
        self._gate.attach(y, self._row_numbers(batch, y), first_epoch=trainer.current_epoch == 0)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        assert self._gate is not None
        self._gate.detach()
        self._gate.confirm_head()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert self._gate is not None
        self._end_epoch(trainer, pl_module, last=False)
        metric = KeptFraction().to(pl_module.device)
        metric.update_counts(self._gate.kept, self._gate.dropped)
        self._gate.kept = self._gate.dropped = 0
        filters = [other for other in vars(trainer)["callbacks"] if isinstance(other, NoisyLabelFilter)]
        names = ["label_filter/kept_fraction"] * (filters[0] is self)
        names += [f"label_filter/{self._name}/kept_fraction"] * (len(filters) > 1)
        pl_module.log_dict(dict.fromkeys(names, metric.compute()), sync_dist=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._end_epoch(trainer, pl_module, last=True)
        self._gate = self._sampler = None
        if self._memory is None or self.result is None:
            warn(FitWarning("NoisyLabelFilter filtered nothing: it saw no usable targets, or only one class."))
        else:
            warn(*self._memory.doubts)

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        if self._gate is not None:
            self._gate.detach()
        self._gate = self._sampler = None

    def _row_numbers(self, batch: Any, y: Tensor) -> Tensor | None:
        if self.indices is not None:
            return batches.select(batch, self.indices, "indices").to(CPU)
        listed = None if self._sampler is None else next(self._sampler, None)
        return None if listed is None or y.shape[:1] != (len(listed),) else torch.tensor(listed, device=CPU)

    def _memory_for(self, head: nn.Linear, y: Tensor, rows: int) -> Memory:
        if self._memory is None:
            task = batches.read_task(y, rows, head.out_features, self.task)
            self._memory = Memory(task, head.in_features, head.out_features, head.bias is not None, self.seed)
        return self._memory

    def _end_epoch(self, trainer: pl.Trainer, pl_module: pl.LightningModule, last: bool) -> None:
        group = DistributedGroup() if trainer.world_size > 1 else Group()
        with plain_numerics():
            if all(group.gather(self._memory is not None)) and self._memory is not None:
                self._memory.end_epoch(group, pl_module.device, last)
