"""A Lightning callback that filters noisy labels for any linear probe."""

import copy
import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor, nn

from ._callback import batches, guesses
from ._callback.batches import LinedUp, Selector
from ._callback.epochs import Epoch
from ._callback.gate import Decision, Gate
from ._callback.heads import Heads, Layer, find_candidates, sizes_of
from ._callback.relabel import LabelCopy, labels_as_loaded
from ._callback.state_transfer import StateTransfer
from ._callback.tally import Tally
from ._core.checks import check_choice, check_integer
from ._core.numerics import CPU, on_host, plain_numerics, working_device
from ._core.warnings import FitWarning, warn
from ._inputs.batch_labels import check_labels, check_numbers, read_targets, row_numbers
from ._inputs.gaps import IGNORED_LABEL
from ._inputs.numbered_answers import check_verified, read_answers
from ._inputs.task import read_task
from ._loop.options import Options, OutlierMode, Task
from ._results import AnyResult
from ._results.base import NO_NUMBERS
from ._rows.group import group_of
from ._stored import format as storage
from ._stored import streams as stored
from ._stream.epochs import NOTHING, EpochFilter
from ._stream.filter import Batch

__all__ = ["NoisyLabelFilter"]


class NoisyLabelFilter(pl.Callback):
    """Stops rows with wrong labels from giving any gradient, and scales the rest up so the step size stays the same.

    Like `RobustLinearTrainer.mask`, it judges labels by `fit` on a bounded sample of the head's inputs.
    Validation is untouched, and rows with no label are left alone. Each epoch it logs `label_filter/kept_fraction`
    and `label_filter/kept_loss`. Watch the second, as the module's own loss includes the masked rows and may rise.

    Args:
        head: An `nn.Linear`, a convolution whose kernel is 1, or its dotted name. Heads for the same labels share one
            filter, as a list of those or an `nn.ModuleList`. `None` takes the last trainable layer, or several that
            read the same features.
        labels: A key, a position or a function of the batch. `None` takes `batch[1]`, or the key `label`, `labels`,
            `target` or `y`.
        indices: The same, for row numbers. With them a verdict follows its row under augmentation, and `suspects`
            works with a loader that shuffles.
        task: `"classification"`, `"multilabel"` or `"regression"`. `"auto"` decides on the first batch.
        seed: For the folds and the mask. The global generators are not touched.
        verified: `{row number: class}` for rows that a person has checked, as in `fit`. A verified row whose label
            is wrong is masked, unless `relabel` is set.
        device: Where to store the rows' features, and to refit. `None` is the head's device.
        relabel: For class labels. A row trains under its suggested label or its answer, and a suspect that keeps its
            label is masked. The step gets a changed copy of the labels, so the batch must be a list or a dict.
        outliers: For several real targets, as in `fit`.
        ignore_index: The label or real target that means "none", as in the loss. Among labels, -100 always does.
        keep_rows: Whether checkpoints hold the stored rows, with their features and labels, so that a run resumes
            exactly. Without them it masks by the last fit until it has stored the rows again.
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
        outliers: OutlierMode = "auto",
        ignore_index: float | None = None,
        keep_rows: bool = False,
    ) -> None:
        check_choice("task", task, get_args(Task))
        check_choice("outliers", outliers, get_args(OutlierMode))
        check_integer("seed", seed, 0)
        self.head, self.labels, self.indices, self.task, self.seed = head, labels, indices, task, seed
        for name, flag in (("relabel", relabel), ("keep_rows", keep_rows)):
            check_choice(name, bool(flag) if isinstance(flag, np.bool_) else flag, (True, False))
        if isinstance(ignore_index, bool) or not isinstance(ignore_index, Real | None):
            raise ValueError(f"`ignore_index` must be None or a number, got {ignore_index!r}.")
        read_answers(verified)
        self.ignore_index, self.keep_rows = np.array(ignore_index).item(), bool(keep_rows)
        self.verified, self.device, self.relabel, self.outliers = verified, device, bool(relabel), outliers
        self._filter: EpochFilter | None = None
        self._tally = Tally()
        self._device: torch.device | None = None  # of the head
        self._transfer = StateTransfer()
        self._name = head if isinstance(head, str) or head is None else f"#{id(head)}"
        self._restored = False
        self._gate: Gate | None = None
        self._epoch: Epoch | None = None
        self._running = False  # whether the filter has been told of this run
        self._other_weights: list[nn.Parameter] | None = None  # that can learn in this epoch

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the arguments and `state_dict()`, as a checkpoint does."""
        arguments = {name: getattr(self, name) for name in inspect.signature(NoisyLabelFilter).parameters}
        own = {"name": self._name, "restored": self._restored, "transfer": self._transfer.address()}
        return own | {"arguments": arguments, "state": self.state_dict()}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = stored.pickled_callback(pickled)
        NoisyLabelFilter.__init__(self, **pickled["arguments"])
        self.load_state_dict(pickled["state"])
        self._name, self._restored = pickled["name"], pickled["restored"]
        self._transfer.follow(*pickled["transfer"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "NoisyLabelFilter":
        other = memo[id(self)] = object.__new__(type(self))
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo) | {"state": self._state(keep_rows=True)})
        return other

    @property
    def result(self) -> AnyResult:
        """The latest result, as `fit` returns it, over the rows in the sample. `None` before the first fit.

        It expects the head's inputs as they are in training, after any dropout or batch norm. Its methods name rows by
        your own numbers, and refuse where those are unknown. Its `index` lists them in the order of its `mask`.
        """
        self._receive()
        if (own := self._filter) is None or own.fit is None:
            return None  # type: ignore[return-value]
        numbers = own.fit.numbers if (known := own.knows_numbers()) else torch.full_like(own.fit.numbers, -1)
        index = numbers.tolist() if known else None
        ignored = own.ignored if self.ignore_index is None else self.ignore_index
        result = replace(own.fit.result, index=index, _numbers=numbers, ignore_index=ignored)
        return result.to(self._device or result.weight.device)

    def suspects(self, k: int | None = None) -> Tensor:
        """The user's row numbers of the rows judged wrong, worst first, and at most `k` of them.

        With dense labels, those are the pictures or sequences that have any wrong label, ranked by their share of them.
        """
        if k is not None:
            check_integer("k", k, 0)
        return self._numbered_filter("suspects").suspects.current()[0][:k].clone()

    def mask_of(self, row: int) -> Tensor:
        """For dense labels, one picture's or sequence's mask as it last came, by the user's row number.

        It is shaped like the head's grid of patches, and is `False` only where a label was judged wrong. With tags or
        several real targets it has a last dimension for those.
        """
        if not (own := self._numbered_filter("mask_of")).dense:
            raise ValueError("mask_of() needs dense labels, got one label a row. Use suspects() or `result`.")
        own.merge()
        if (mask := own.masks.get(int(row))) is None:
            raise ValueError(f"`row` must be the number of a picture that has come since the first fit, got {row}.")
        return torch.from_numpy(mask.copy()).squeeze(-1)

    def to_verify(self, k: int) -> Tensor:
        """The user's row numbers of the next `k` rows to check, as the keys for `verified`."""
        return self._class_result("to_verify").to_verify(k).to(CPU)

    def to_recheck(self, k: int) -> Tensor:
        """The user's row numbers of at most `k` verified rows whose answer most deserves a second look."""
        return self._class_result("to_recheck").to_recheck(k).to(CPU)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(head=self._name)

    def state_dict(self) -> dict[str, Any]:
        self._receive()
        return self._state(self.keep_rows)

    def _state(self, keep_rows: bool) -> dict[str, Any]:
        with plain_numerics():
            own = self._filter and self._filter.state(keep_rows)
        return {"format_version": storage.FORMAT_VERSION, "memory": own, "tally": self._tally.sums()}

    @plain_numerics()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = stored.callback_state(state_dict)
        self._filter = state["memory"] and EpochFilter.from_state(state["memory"], Options())
        self._tally, self._restored = Tally(state["tally"]), True

    @staticmethod
    def repair_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return a Lightning checkpoint with plain numbers in place of any NumPy ones in the filter's state.

        Version 0.2 could save those, and `torch.load` then refuses the file unless it gets `weights_only=False`.
        """
        return stored.repaired_checkpoint(checkpoint)

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if not isinstance(self.head, str | None):  # the checkpoint needs a name that outlives this process
            self._name = ",".join(find_candidates(pl_module, self.head))

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.global_step == 0 and not self._restored:
            self._filter = None
        self._restored, self._epoch, self._running = False, None, False
        candidates, manual = find_candidates(pl_module, self.head), not pl_module.automatic_optimization
        self._gate = Gate(candidates, self.head is not None, self._judge, manual, self._tally)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # A resumed epoch skips this hook and goes on counting, though it may have no batch left.
        assert self._gate is not None
        self._tally = self._gate.tally = Tally()
        self._begin_epoch(trainer, first_batch=0)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # on_train_epoch_start is skipped on resuming in mid-epoch.
        if self._epoch is None or self._epoch.number != trainer.current_epoch:
            self._begin_epoch(trainer, batch_idx)
        assert self._gate is not None and self._epoch is not None
        self._gate.detach()
        try:
            self._attach(trainer, batch, batch_idx)
        except (ValueError, TypeError) as error:
            self._gate.refuse(error)

    def _attach(self, trainer: pl.Trainer, batch: Any, batch_idx: int) -> None:
        assert self._gate is not None and self._epoch is not None
        filters = _filters(trainer)
        copies = [other._gate.labels for other in filters if other._gate and other._gate.labels]
        with labels_as_loaded(copies):
            labels, y = batches.select(batch, self.labels, "labels")
            numbers = None if self.indices is None else batches.select(batch, self.indices, "indices")[1]
            ignored = self._filter.ignored if self._filter and self.ignore_index is None else self.ignore_index
            if ignored is not None:
                y = y if y.is_floating_point() else y.long()
                y = y.masked_fill(y == ignored, torch.nan if y.is_floating_point() else IGNORED_LABEL)
            if self.indices is None:
                numbers = self._epoch.numbers_of(batch_idx, y)
            shared = (own for own in copies if own.original is labels)
            changed = (next(shared, None) or LabelCopy(batch, labels, y)) if self.relabel else None
        if numbers is None and self.verified:
            raise ValueError("`indices` is needed with `verified`, as this loader's order cannot be known, got None.")
        if changed is not None:
            changed.install()
            # Labels that are known by row number are changed now, before the step can read them.
            if self._filter and numbers is not None and numbers.numel() == y.numel():
                changed.write(
                    self._filter.relabelled(changed.given, row_numbers(numbers, y.numel(), "indices").to(y.device))
                )
        self._gate.attach(y, numbers, changed, None if any(other.relabel for other in filters) else labels)

    def on_before_backward(self, trainer: pl.Trainer, pl_module: pl.LightningModule, loss: Tensor) -> None:
        if self._gate is not None:
            self._gate.before_backward(loss)

    def on_after_backward(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._gate is not None:
            self._gate.after_backward()
        if self._gate is None or self._filter is None or not self._running or self._filter.backbone_learns:
            return
        if self._other_weights is None:
            gates = (other._gate for other in _filters(trainer) if other._gate)
            layers = (head for gate in gates for head in (gate.heads | gate.undecided).values())
            heads = {id(own) for head in layers for own in head.parameters()}
            # Under FSDP a matrix is flat, so only its size tells it from a scale or a bias.
            others = (own for own in pl_module.parameters() if own.ndim > 1 or own.numel() > self._filter.features)
            self._other_weights = [own for own in others if own.requires_grad and id(own) not in heads]
        if any(weight.grad is not None for weight in self._other_weights):
            self._filter.saw_backbone_learn()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        assert self._gate is not None
        if self._gate.ignored is not None and self._filter and self.ignore_index is None:
            self._filter.ignored, self._gate.ignored = self._gate.ignored, None
            self._filter.clear()
        if guesses.MIXUP in self._gate.guessed and self._filter and not self._filter.stopped:
            self._filter.stop()
        self._gate.end_step()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert self._gate is not None
        self._gate.detach()  # an epoch that is cut short skips its last batch's end
        self._end_epoch(trainer, last=False)
        figures, filters = self._tally.figures(group_of(trainer.world_size > 1)), _filters(trainer)
        folder = "label_filter" if filters[0] is self else f"label_filter/{self._name}"
        pl_module.log_dict({f"{folder}/{name}": value for name, value in figures.items()}, sync_dist=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._end_epoch(trainer, last=True)
        warnings = [FitWarning(NOTHING)] if self._filter is None else self._filter.end_run() if self._running else []
        self._release()
        if self._transfer.in_child and trainer.is_global_zero:
            self._transfer.send(self._state(keep_rows=True))
        warn(*warnings)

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
        self._gate = self._epoch = self._other_weights = None
        self._running = False

    def _receive(self) -> None:
        if (state := self._transfer.receive()) is not None:
            self.load_state_dict(state)
            self._restored = False

    def _numbered_filter(self, method: str) -> EpochFilter:
        self._receive()
        if (own := self._filter) is not None and (own.holds_mixed or own.stopped):
            raise ValueError(
                f"{method}() needs batches of whole rows to name them, got rows that were mixed. Mix in the collate "
                "function, and leave some batches unmixed."
            )
        if own is None or own.fit is None:
            raise RuntimeError(f"No labels have been judged yet: call {method}() after trainer.fit().")
        if not own.knows_numbers():
            raise ValueError(NO_NUMBERS)
        return own

    def _class_result(self, method: str) -> AnyResult:
        if (task := self._numbered_filter(method).task) != "classification":
            raise ValueError(f"{method}() needs class labels, got the task {task}.")
        return self.result

    def _judge(self, head: Layer, lined: LinedUp, trains_inputs: bool) -> Decision:
        """Return the batch's verdicts, and with `relabel` the labels to train under."""
        assert self._gate is not None
        (outputs, features), first, device = sizes_of(head), not self._gate.steps, lined.X.device
        X, y = lined.X.to(working_device(device)), lined.y.to(working_device(device))
        numbers = None if lined.numbers is None else lined.numbers.to(X.device)
        if self._filter is None:
            task = read_task(y.to(CPU), self.task, self.ignore_index, outputs)
            self._filter = EpochFilter(task, features, outputs, Options())
            self._begin_run()
        own = self._filter
        if own.features != features:
            raise ValueError(f"`head` must have {own.features} inputs, as the stored rows have, got {features}.")
        if own.task == "regression" and self.ignore_index is not None and not y.is_floating_point():
            y = y.float().masked_fill(y == IGNORED_LABEL, torch.nan)
        labels = read_targets(y, len(X), outputs, own.task, own.holds_shares, "labels")
        # One output is taken for a logit by its first batch, which may have been of counts.
        if first or (outputs == 1 and self.task == "auto" and own.task == "classification"):
            given, listed = on_host(y, numbers)
            check_labels(given, len(X), outputs, own.task, "labels")
        if first:
            check_numbers(listed, "indices")
            self._device = device
            self._check_relabelling(own.task, lined, given, labels.mixed)
            intercept = head.bias is not None or own.task != "regression"
            own.options = Options(fit_intercept=intercept, seed=self.seed, outliers=self.outliers)
            own.suggests = self.relabel

        numbers, patches = None if labels.mixed or numbers is None else numbers.clone(), math.prod(lined.grid)
        named = numbers is not None and self.indices is not None and not lined.shared_numbers and patches == 1
        verdicts, suggested = own.take(Batch(X, labels, numbers, patches, named), lined.grid, trains_inputs), None
        # A loader that mixes may also give its unmixed labels as shares.
        if self.relabel and not labels.mixed and y.shape[1] == 1:
            each = numbers if numbers is None or patches == 1 else numbers.repeat_interleave(patches)
            suggested = own.answered(verdicts.suggested[:, 0], each)[:, None].where(labels.labelled, -1).to(device)
        if X.device != device:
            labels = labels._replace(y=labels.y.to(device), labelled=labels.labelled.to(device))
            verdicts = verdicts._replace(mask=verdicts.mask.to(device), counts=verdicts.counts.to(device))
        return Decision(verdicts, suggested, labels, own.task)

    def _check_relabelling(self, task: str, lined: LinedUp, y: Tensor, mixed: bool) -> None:
        assert self._gate is not None
        soft = y.shape[1] > 1 or (y.is_floating_point() and bool(y.frac().nan_to_num().any()))
        finer = bool(lined.grid) and len(y) != self._gate.y.numel()
        if self.relabel and not mixed and (task != "classification" or soft or finer):
            found = "shares of classes" if soft else "labels that are finer than the patches"
            found = found if task == "classification" else f"the task {task}"
            raise ValueError(f"`relabel` must be False unless each row has one class label, got True and {found}.")

    @plain_numerics()
    def _begin_epoch(self, trainer: pl.Trainer, first_batch: int) -> None:
        self._epoch, self._other_weights = Epoch(trainer, self._epoch, first_batch), None
        if self._filter is not None:
            self._filter.begin_epoch(self._epoch) if self._running else self._begin_run()

    def _begin_run(self) -> None:
        own, verified = self._filter, read_answers(self.verified)
        assert own is not None and self._epoch is not None
        check_verified(verified, own.task, own.outputs)
        home = None if self.device is None else working_device(torch.empty(0, device=self.device).device)
        own.begin_run(self._epoch, verified, home, group_of(self._epoch.processes > 1))
        self._running = True

    @plain_numerics()
    def _end_epoch(self, trainer: pl.Trainer, last: bool) -> None:
        if all(group_of(trainer.world_size > 1).gather(self._running)) and self._filter is not None:
            self._filter.end_epoch(last)


def _filters(trainer: pl.Trainer) -> list[NoisyLabelFilter]:
    return [callback for callback in vars(trainer)["callbacks"] if isinstance(callback, NoisyLabelFilter)]
