"""A Lightning callback that filters noisy labels for any linear probe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor, nn

from ._callback import batches
from ._callback.batches import LinedUp, Selector
from ._callback.epochs import Epoch
from ._callback.gate import Gate
from ._callback.handover import Handover
from ._callback.heads import Heads, find_candidates
from ._callback.numbered_filter import NumberedFilter
from ._callback.relabel import LabelCopy, given_labels
from ._callback.upkeep import Upkeep
from ._core.checks import check_choice, check_integer
from ._core.numerics import CPU, on_host, plain_numerics
from ._core.warnings import FitWarning, warn
from ._filter.row_filter import Policy
from ._inputs.batch_labels import as_numbers
from ._inputs.numbered_answers import check_verified, read_verified
from ._inputs.task import FirstBatch, read_task
from ._legacy.callback import filter_state, pickled_filter_state
from ._loop.options import Options, Outliers, Task
from ._results import AnyResult, ClassificationResult, storage
from ._rows.group import DistributedGroup, Group
from .metrics import KeptFraction

__all__ = ["NoisyLabelFilter"]


class NoisyLabelFilter(pl.Callback):
    """Stops rows with wrong labels from giving any gradient, and scales the rest up so the step size stays the same.

    Like `RobustLinearTrainer.mask`, it judges labels by `fit` on a bounded sample of the head's inputs.
    Validation is untouched, and rows labelled -100 are left alone. It logs `label_filter/kept_fraction` each epoch.

    Args:
        head: The `nn.Linear` or its dotted name. Heads for the same labels share one filter, as a list of those or an
            `nn.ModuleList`. `None` takes the last trainable layer, or several that read the same features.
        labels: A key, a position or a function of the batch. `None` takes `batch[1]`, or the key `label`, `labels`,
            `target` or `y`.
        indices: The same, for row numbers. With them a verdict follows its row under augmentation, and `suspects`
            works with a loader that shuffles.
        task: `"classification"`, `"multilabel"` or `"regression"`. `"auto"` decides on the first batch.
        seed: For the folds and the mask. The global generators are not touched.
        verified: `{row number: class}` for rows that a person has checked, as in `fit`. A verified row whose label
            is wrong is masked, unless `relabel` is set.
        device: Where to refit. `None` is the head's device.
        relabel: For class labels. A row trains under its suggested label or its answer, and a suspect that keeps its
            label is masked. The step gets a changed copy of the labels, so the batch must be a list or a dict.
        outliers: For several real targets, as in `fit`.
    """

    def __init__(
        self,
        head: Heads = None,
        *,
        labels: int | str | Selector | None = None,
        indices: int | str | Selector | None = None,
        task: Task = "auto",
        seed: int = 0,
        verified: Mapping[int, int | None] | None = None,
        device: str | torch.device | None = None,
        relabel: bool = False,
        outliers: Outliers = "auto",
    ) -> None:
        check_choice("task", task, get_args(Task))
        check_choice("outliers", outliers, get_args(Outliers))
        check_integer("seed", seed, 0)
        self.head, self.labels, self.indices, self.task, self.seed = head, labels, indices, task, seed
        check_choice("relabel", bool(relabel) if isinstance(relabel, np.bool_) else relabel, (True, False))
        read_verified(verified)
        self.verified, self.device, self.relabel, self.outliers = verified, device, bool(relabel), outliers
        self._filter: NumberedFilter | None = None
        self._handover = Handover()
        self._name = head if isinstance(head, str) or head is None else f"#{id(head)}"
        self._restored = False
        self._gate: Gate | None = None
        self._epoch: Epoch | None = None
        self._upkeep: Upkeep | None = None
        self._other_weights: list[nn.Parameter] | None = None  # that can learn in this epoch

    def __setstate__(self, state: dict[str, Any]) -> None:
        NoisyLabelFilter.__init__(self)
        vars(self).update(state)
        if (older := vars(self).pop("_trainer", None)) is not None:  # version 0.4 held its filter in a trainer
            self._filter = older._filter and NumberedFilter.from_state(pickled_filter_state(older._filter))
        if (memory := vars(self).pop("_memory", None)) is not None:
            self._filter = NumberedFilter.from_state(filter_state(memory))

    @property
    def result(self) -> AnyResult:
        """The latest result, as `fit` returns it, over the rows in the sample. `None` before the first fit.

        Its table is indexed by your row numbers, where those are known. Its own methods count rows by their place.
        """
        self._receive()
        if (own := self._filter) is None or own.fit is None:
            return None  # type: ignore[return-value]
        return own.numbered_result() if own.knows_numbers() else own.fit.result

    def suspects(self, k: int | None = None) -> Tensor:
        """The user's row numbers of the rows judged wrong, worst first, and at most `k` of them."""
        if k is not None:
            check_integer("k", k, 0)
        return self._numbered_filter("suspects").suspects()[:k]

    def to_verify(self, k: int) -> Tensor:
        """The user's row numbers of the next `k` rows to check, as the keys for `verified`."""
        return self._in_own_numbers("to_verify", k)

    def to_recheck(self, k: int) -> Tensor:
        """The user's row numbers of at most `k` verified rows whose answer most deserves a second look."""
        return self._in_own_numbers("to_recheck", k)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(head=self._name)

    def state_dict(self) -> dict[str, Any]:
        self._receive()
        own = self._filter
        return {"format_version": storage.FORMAT_VERSION, "memory": own and own.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        storage.check_version(state_dict, "The checkpoint")
        self._filter = state_dict["memory"] and NumberedFilter.from_state(state_dict["memory"])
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
        if not isinstance(self.head, str | None):  # the checkpoint needs a name that outlives this process
            self._name = ",".join(find_candidates(pl_module, self.head))

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.global_step == 0 and not self._restored:
            self._filter = None
        self._restored, self._epoch, self._upkeep = False, None, None
        self._gate = Gate(find_candidates(pl_module, self.head), self.head is not None, self._judge)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._begin_epoch(trainer, first_batch=0)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # on_train_epoch_start is skipped on resuming in mid-epoch.
        if self._epoch is None or self._epoch.number != trainer.current_epoch:
            self._begin_epoch(trainer, batch_idx)
        assert self._gate is not None and self._epoch is not None
        self._gate.detach()
        filters = _filters(trainer)
        copies = [other._gate.labels for other in filters if other._gate and other._gate.labels]
        with given_labels(copies):
            labels, y = batches.select(batch, self.labels, "labels")
            numbers = None if self.indices is None else batches.select(batch, self.indices, "indices")[1]
            y, numbers = on_host(y, numbers)
            if self.indices is None:
                numbers = self._epoch.numbers_of(batch_idx, y)
            shared = (copy for copy in copies if copy.original is labels)
            copy = (next(shared, None) or LabelCopy(batch, labels, y)) if self.relabel else None
        if numbers is None and self.verified:
            raise ValueError("`indices` is needed with `verified`, as this loader's order cannot be known, got None.")
        if copy is not None:
            copy.install()
            # Labels that are known by row number are changed now, before the step can read them.
            if (own := self._filter) and numbers is not None and numbers.numel() == y.numel() and _is_whole(y):
                copy.write(own.suggested_by_number(copy.given, as_numbers(numbers, y.numel(), "indices")))
        self._gate.attach(y, numbers, copy, as_given=not any(other.relabel for other in filters))

    def on_before_backward(self, trainer: pl.Trainer, pl_module: pl.LightningModule, loss: Tensor) -> None:
        if self._gate is not None:
            self._gate.before_backward(loss)

    def on_after_backward(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._gate is None or self._upkeep is None or self._upkeep.backbone_learns:
            return
        if self._other_weights is None:
            gates = (other._gate for other in _filters(trainer) if other._gate)
            heads = {id(head.weight) for gate in gates for head in gate.heads.values()}
            matrices = (weight for weight in pl_module.parameters() if weight.requires_grad and weight.ndim > 1)
            self._other_weights = [weight for weight in matrices if id(weight) not in heads]
        if any(weight.grad is not None for weight in self._other_weights):
            self._upkeep.saw_backbone_learn()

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
        filters = _filters(trainer)
        names = ["label_filter/kept_fraction"] * (filters[0] is self)
        names += [f"label_filter/{self._name}/kept_fraction"] * (len(filters) > 1)
        pl_module.log_dict(dict.fromkeys(names, metric.compute()), sync_dist=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._end_epoch(trainer, pl_module, last=True)
        doubts = self._upkeep.doubts() if self._upkeep else []
        self._release()
        if self._handover.in_child and trainer.is_global_zero:
            self._handover.send(self.state_dict())
        if self.result is None:
            doubts = [FitWarning("NoisyLabelFilter filtered nothing: it saw no usable targets, or only one class.")]
        warn(*doubts)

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
        self._gate = self._epoch = self._upkeep = self._other_weights = None

    def _receive(self) -> None:
        if (state := self._handover.receive()) is not None:
            self.load_state_dict(state)
            self._restored = False

    def _numbered_filter(self, method: str) -> NumberedFilter:
        if self.result is None or (own := self._filter) is None:
            raise RuntimeError(f"No labels have been judged yet: call {method}() after trainer.fit().")
        if own.reservoir.holds_mixed:
            raise ValueError(f"{method}() needs batches of whole rows to name them, got only batches that mix rows.")
        if not own.knows_numbers():
            raise ValueError(
                "`indices` is needed to name rows, as the loader shuffles or its rows changed between epochs, got "
                "None. Have the dataset return each row's number, and set indices= to its key or position in the "
                "batch."
            )
        return own

    def _in_own_numbers(self, method: str, k: int) -> Tensor:
        check_integer("k", k, 0)
        fit = self._numbered_filter(method).fit
        if fit is None or not isinstance(fit.result, ClassificationResult):
            raise ValueError(f"{method}() needs class labels, got the task {self.result.task}.")
        numbers = fit.numbers[getattr(fit.result, method)(len(fit.numbers)).to(CPU)]
        return numbers.new_tensor(list(dict.fromkeys(numbers.tolist()))[:k])  # a sequence's tokens share a number

    def _judge(self, head: nn.Linear, batch: LinedUp, trains_inputs: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the batch's mask, and with `relabel` the labels to train under."""
        y = batch.y.squeeze(1)
        if self._filter is None:
            task = read_task(y, self.task, False, Group(), [], FirstBatch(head.out_features, floats_may_be_labels=True))
            options = Options(fit_intercept=head.bias is not None or task != "regression", seed=self.seed)
            self._filter = NumberedFilter(task, head.in_features, head.out_features, options)
            self._begin_upkeep()
        own, upkeep = self._filter, self._upkeep
        assert upkeep is not None
        own.policy.by_number = self.indices is not None and not batch.shared_numbers
        upkeep.keeps_verdicts = trains_inputs and own.policy.by_number
        admitted = own.reservoir.admitted
        labels = own.read(y, len(y))
        with plain_numerics():
            mask, suggested = own.judge(batch.X, labels, batch.numbers)[:2]
        if own.task == "multilabel":  # the user's loss deals with a missing tag
            mask |= ~labels.labelled(own.task)
        upkeep.saw(batch, own.reservoir.admitted != admitted, labels.mixed)
        if not self.relabel or labels.mixed:
            return mask, None
        soft = batch.y.shape[1] > 1 or not _is_whole(y)
        if soft and own.task == "classification" and self._gate and self._gate.steps:
            return mask, None  # a loader that mixes may also give its unmixed labels as shares
        if own.task != "classification" or soft:
            found = "shares of classes" if own.task == "classification" else f"the task {own.task}"
            raise ValueError(f"`relabel` must be False unless each row has one class label, got True and {found}.")
        return mask, suggested

    def _begin_epoch(self, trainer: pl.Trainer, first_batch: int) -> None:
        self._epoch, self._other_weights = Epoch(trainer, self._epoch, first_batch), None
        if self._upkeep is not None:
            self._upkeep.begin_epoch(self._epoch)
        elif self._filter is not None:
            self._begin_upkeep()

    def _begin_upkeep(self) -> None:
        own, verified = self._filter, read_verified(self.verified)
        assert own is not None and self._epoch is not None
        check_verified(verified, own.task, own.outputs)
        own.options = replace(own.options, outliers=self.outliers)
        self._upkeep = Upkeep(own, Policy(verified, self.device, argument="labels"), self._epoch)

    def _end_epoch(self, trainer: pl.Trainer, pl_module: pl.LightningModule, last: bool) -> None:
        group = DistributedGroup() if trainer.world_size > 1 else Group()
        with plain_numerics():
            if all(group.gather(self._upkeep is not None)) and self._upkeep is not None:
                self._upkeep.end_epoch(group, pl_module.device, last)


def _filters(trainer: pl.Trainer) -> list[NoisyLabelFilter]:
    return [callback for callback in vars(trainer)["callbacks"] if isinstance(callback, NoisyLabelFilter)]


def _is_whole(y: Tensor) -> bool:
    return not y.is_floating_point() or not y.frac().bool().numpy().any()
