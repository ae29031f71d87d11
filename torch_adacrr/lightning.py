"""A Lightning callback that filters noisy labels for any linear probe."""

from collections.abc import Mapping
from typing import Any, get_args

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor, nn

from ._callback import batches
from ._callback.batches import Selector
from ._callback.epochs import Epoch
from ._callback.gate import Gate
from ._callback.handover import Handover
from ._callback.heads import find_candidates
from ._callback.memory import Memory
from ._callback.relabel import LabelCopy
from ._callback.verified import check_verified, read_verified
from ._core.checks import check_choice, check_integer
from ._core.numerics import plain_numerics
from ._core.warnings import FitWarning, warn
from ._loop.options import Task
from ._results import AnyResult, storage
from ._rows.group import DistributedGroup, Group
from .metrics import KeptFraction

__all__ = ["NoisyLabelFilter"]

_STALE = (
    "The head's inputs changed during training, as when the backbone trains, so stored features went stale. With "
    "indices= each row kept its early verdict, and without, the features were stored afresh. A backbone that trains "
    "learns wrong labels too, and hides them: freeze it for the verdicts to hold."
)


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
        task: `"classification"`, `"multilabel"` or `"regression"`. `"auto"` decides on the first batch.
        seed: For the folds and the mask. The global generators are not touched.
        verified: `{row number: class}` for rows that a person has checked, as in `fit`. A verified row whose label
            is wrong is masked, unless `relabel` is set.
        device: Where to refit. `None` is the head's device.
        relabel: For class labels. A row whose label is judged wrong trains under its suggested label, and a verified
            row under its answer. The step gets a changed copy of the labels, so the batch must be a list or a dict.
    """

    relabel = False  # for a callback that was pickled without it

    def __init__(
        self,
        head: str | nn.Linear | None = None,
        *,
        labels: int | str | Selector | None = None,
        indices: int | str | Selector | None = None,
        task: Task = "auto",
        seed: int = 0,
        verified: Mapping[int, int | None] | None = None,
        device: str | torch.device | None = None,
        relabel: bool = False,
    ) -> None:
        check_choice("task", task, get_args(Task))
        check_integer("seed", seed, 0)
        self.head, self.labels, self.indices, self.task, self.seed = head, labels, indices, task, seed
        check_choice("relabel", bool(relabel) if isinstance(relabel, np.bool_) else relabel, (True, False))
        read_verified(verified)
        self.verified, self.device, self.relabel = verified, device, bool(relabel)
        self._memory: Memory | None = None
        self._handover = Handover()
        self._name = head if isinstance(head, str) or head is None else f"#{id(head)}"
        self._restored = False
        self._gate: Gate | None = None
        self._epoch: Epoch | None = None

    @property
    def result(self) -> AnyResult:
        """The latest result, as `fit` returns it, over the rows in the sample. `None` before the first fit."""
        self._receive()
        return self._memory.fit.result if self._memory and self._memory.fit else None  # type: ignore[return-value]

    def suspects(self, k: int | None = None) -> Tensor:
        """The user's row numbers of the rows judged wrong, worst first, and at most `k` of them."""
        if k is not None:
            check_integer("k", k, 0)
        if self.result is None or self._memory is None:
            raise RuntimeError("No labels have been judged yet: call suspects() after trainer.fit().")
        rows = self._memory.suspects()
        if rows is None:
            raise ValueError(
                "`indices` is needed to name rows, as the loader shuffles or its rows changed between epochs, got "
                "None. Have the dataset return each row's number, and set indices= to its key or position in the "
                "batch."
            )
        return rows[:k]

    @property
    def state_key(self) -> str:
        return self._generate_state_key(head=self._name)

    def state_dict(self) -> dict[str, Any]:
        self._receive()
        return {"format_version": storage.FORMAT_VERSION, "memory": self._memory and self._memory.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        storage.check_version(state_dict, "The checkpoint")
        self._memory = state_dict["memory"] and Memory.from_state(state_dict["memory"])
        self._restored = True

    @staticmethod
    def repair_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return a Lightning checkpoint with plain numbers in place of any NumPy ones in the filter's state.

        Version 0.2 could save those, and `torch.load` then refuses the file unless it gets `weights_only=False`.
        """
        states = checkpoint["callbacks"].items()
        own = {key: storage.plain(state) for key, state in states if state.keys() == {"format_version", "memory"}}
        return checkpoint | {"callbacks": checkpoint["callbacks"] | own}

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if isinstance(self.head, nn.Module):  # the checkpoint needs a name that outlives this process
            self._name = next(iter(find_candidates(pl_module, self.head)))

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.global_step == 0 and not self._restored:
            self._memory = None
        self._restored, self._epoch = False, None
        if self._memory is not None:
            self._memory.begin(read_verified(self.verified), self.device)
        self._gate = Gate(find_candidates(pl_module, self.head), self._memory_for, self.indices is not None)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        assert self._gate is not None
        epoch = self._epoch
        # on_train_epoch_start is skipped on resuming in mid-epoch.
        if epoch is None or epoch.number != trainer.current_epoch:
            epoch = self._epoch = Epoch(trainer, epoch)
            if self._memory is not None:
                self._memory.begin_epoch(epoch.size, epoch.batches, epoch.replaces_rows)
                self._memory.admitting |= epoch.new_rows
        self._gate.detach()
        labels, y = batches.select(batch, self.labels, "labels")
        numbers = epoch.next_numbers(y) if self.indices is None else batches.select(batch, self.indices, "indices")[1]
        if numbers is None and self.verified:
            raise ValueError("`indices` is needed with `verified`, as this loader's order cannot be known, got None.")
        self._gate.attach(y, numbers, LabelCopy(batch, labels) if self.relabel else None, self._memory)

    def on_before_backward(self, trainer: pl.Trainer, pl_module: pl.LightningModule, loss: Tensor) -> None:
        if self._gate is not None:
            self._gate.before_backward(loss)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        assert self._gate is not None
        self._gate.end_step()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert self._gate is not None
        self._gate.detach()  # an epoch that is cut short skips its last batch's end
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
        self._release()
        if self._handover.in_child and trainer.is_global_zero:
            self._handover.send(self.state_dict())
        if self._memory is None or self.result is None:
            warn(FitWarning("NoisyLabelFilter filtered nothing: it saw no usable targets, or only one class."))
        else:
            warn(*self._memory.doubts, *[FitWarning(_STALE)] * self._memory.stale)

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self._release()
        if type(exception).__module__.startswith("torch._dynamo") and "_on_forward" in str(exception):
            raise ValueError(
                "`head` must be outside any code compiled with fullgraph=True, as the filter's hook on it breaks the "
                "graph. Compile with fullgraph=False, or compile only the backbone."
            ) from exception

    def _release(self) -> None:
        if self._gate is not None:
            self._gate.detach()
        self._gate = self._epoch = None

    def _receive(self) -> None:
        if (state := self._handover.receive()) is not None:
            self.load_state_dict(state)
            self._restored = False

    def _memory_for(self, head: nn.Linear, y: Tensor, rows: int) -> Memory:
        if self._memory is None:
            assert self._epoch is not None
            task, verified = batches.read_task(y, rows, head.out_features, self.task), read_verified(self.verified)
            check_verified(verified, task, head.out_features)
            self._memory = Memory(task, head.in_features, head.out_features, head.bias is not None, self.seed)
            self._memory.begin(verified, self.device)
            self._memory.begin_epoch(self._epoch.size, self._epoch.batches, new_rows=True)
        return self._memory

    def _end_epoch(self, trainer: pl.Trainer, pl_module: pl.LightningModule, last: bool) -> None:
        group = DistributedGroup() if trainer.world_size > 1 else Group()
        with plain_numerics():
            if all(group.gather(self._memory is not None)) and self._memory is not None:
                self._memory.end_epoch(group, pl_module.device, self.indices is not None, last)
