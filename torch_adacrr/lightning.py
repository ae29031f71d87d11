"""A Lightning callback that filters noisy labels for any linear probe."""

import math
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
from ._callback.gate import Decision, Gate
from ._callback.heads import Heads, Layer, find_candidates, sizes_of
from ._callback.numbered_filter import NumberedFilter
from ._callback.pictures import Pictures, sample_of
from ._callback.refresh import SampleRefresh
from ._callback.relabel import LabelCopy, given_labels
from ._callback.state_transfer import StateTransfer
from ._callback.tally import Tally
from ._core.checks import check_choice, check_integer
from ._core.numerics import CPU, on_host, plain_numerics
from ._core.warnings import FitWarning, warn
from ._filter.row_filter import Policy
from ._inputs.batch_labels import as_numbers
from ._inputs.numbered_answers import check_verified, read_verified
from ._inputs.task import IGNORED_LABEL, FirstBatch, read_task
from ._legacy.callback import filter_state, pickled_filter_state
from ._loop.options import Options, Outliers, Task
from ._results import AnyResult, ClassificationResult, storage
from ._rows.group import DistributedGroup, Group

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
        device: Where to refit. `None` is the head's device.
        relabel: For class labels. A row trains under its suggested label or its answer, and a suspect that keeps its
            label is masked. The step gets a changed copy of the labels, so the batch must be a list or a dict.
        outliers: For several real targets, as in `fit`.
        ignore_index: The label that means "no label", as in the loss.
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
        ignore_index: int = IGNORED_LABEL,
    ) -> None:
        check_choice("task", task, get_args(Task))
        check_choice("outliers", outliers, get_args(Outliers))
        check_integer("seed", seed, 0)
        self.head, self.labels, self.indices, self.task, self.seed = head, labels, indices, task, seed
        check_choice("relabel", bool(relabel) if isinstance(relabel, np.bool_) else relabel, (True, False))
        check_integer("ignore_index", ignore_index, -math.inf)
        read_verified(verified)
        self.ignore_index = int(ignore_index)
        self._pictures: Pictures | None = None  # where the labels are dense
        self.verified, self.device, self.relabel, self.outliers = verified, device, bool(relabel), outliers
        self._filter: NumberedFilter | None = None
        self._transfer = StateTransfer()
        self._name = head if isinstance(head, str) or head is None else f"#{id(head)}"
        self._restored = False
        self._gate: Gate | None = None
        self._epoch: Epoch | None = None
        self._refresh: SampleRefresh | None = None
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

        It expects the head's inputs as they are in training, after any dropout or batch norm. Its table is indexed by
        your row numbers, where those are known. Its own methods count rows by their place.
        """
        self._receive()
        if (own := self._filter) is None or own.fit is None:
            return None  # type: ignore[return-value]
        return own.numbered_result() if own.knows_numbers() else own.fit.result

    def suspects(self, k: int | None = None) -> Tensor:
        """The user's row numbers of the rows judged wrong, worst first, and at most `k` of them.

        With dense labels, those are the pictures or sequences that have any wrong label, ranked by their share of them.
        """
        if k is not None:
            check_integer("k", k, 0)
        own = self._numbered_filter("suspects")
        return (own.suspects() if self._pictures is None else self._pictures.suspects(own))[:k]

    def mask_of(self, row: int) -> Tensor:
        """For dense labels, one picture's or sequence's mask as it last came, by the user's row number.

        It is shaped like the head's grid of patches, and is `False` only where a label was judged wrong. With tags or
        several real targets it has a last dimension for those.
        """
        self._numbered_filter("mask_of")
        if self._pictures is None:
            raise ValueError("mask_of() needs dense labels, got one label a row. Use suspects() or `result`.")
        if (picture := self._pictures.known.get(int(row))) is None:
            raise ValueError(f"`row` must be the number of a picture that has come since the first fit, got {row}.")
        return torch.from_numpy(picture.mask.copy()).squeeze(-1)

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
        dense = {} if self._pictures is None else {"dense": self._pictures.state()}
        return {"format_version": storage.FORMAT_VERSION, "memory": own and own.state() | dense}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        storage.check_version(state_dict, "The checkpoint")
        self._filter = state_dict["memory"] and NumberedFilter.from_state(state_dict["memory"])
        dense = (state_dict["memory"] or {}).get("dense")
        self._pictures, self._restored = dense and Pictures.from_state(dense), True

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
            self._filter = self._pictures = None
        self._restored, self._epoch, self._refresh = False, None, None
        candidates, manual = find_candidates(pl_module, self.head), not pl_module.automatic_optimization
        self._gate = Gate(candidates, self.head is not None, self._judge, manual)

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
        try:
            self._attach(trainer, batch, batch_idx)
        except (ValueError, TypeError) as error:
            self._gate.refuse(error)

    def _attach(self, trainer: pl.Trainer, batch: Any, batch_idx: int) -> None:
        assert self._gate is not None and self._epoch is not None
        filters = _filters(trainer)
        copies = [other._gate.labels for other in filters if other._gate and other._gate.labels]
        with given_labels(copies):
            labels, y = batches.select(batch, self.labels, "labels")
            numbers = None if self.indices is None else batches.select(batch, self.indices, "indices")[1]
            y, numbers = on_host(y, numbers)
            if self.ignore_index != IGNORED_LABEL:
                y = (y if y.is_floating_point() else y.long()).masked_fill(y == self.ignore_index, IGNORED_LABEL)
            if self.indices is None:
                numbers = self._epoch.numbers_of(batch_idx, y)
            shared = (copy for copy in copies if copy.original is labels)
            copy = (next(shared, None) or LabelCopy(batch, labels, y, self.ignore_index)) if self.relabel else None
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
        if self._gate is not None:
            self._gate.after_backward()
        if self._gate is None or self._refresh is None or self._refresh.backbone_learns:
            return
        if self._other_weights is None:
            gates = (other._gate for other in _filters(trainer) if other._gate)
            heads = {id(head.weight) for gate in gates for head in (gate.heads | gate.undecided).values()}
            matrices = (weight for weight in pl_module.parameters() if weight.requires_grad and weight.ndim > 1)
            self._other_weights = [weight for weight in matrices if id(weight) not in heads]
        if any(weight.grad is not None for weight in self._other_weights):
            self._refresh.saw_backbone_learn()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        assert self._gate is not None
        self._gate.end_step()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert self._gate is not None
        self._gate.detach()  # an epoch that is cut short skips its last batch's end
        self._end_epoch(trainer, pl_module, last=False)
        tally, self._gate.tally, filters = self._gate.tally, Tally(), _filters(trainer)
        sums = torch.tensor(
            [tally.kept, tally.dropped, float(tally.loss), tally.scored], dtype=torch.float32, device=CPU
        )
        kept, dropped, loss, scored = _group(trainer).sum(sums).tolist()
        figures = {"kept_fraction": kept / max(kept + dropped, 1), "kept_loss": loss / max(scored, 1)}
        groups = ["label_filter"] * (filters[0] is self) + [f"label_filter/{self._name}"] * (len(filters) > 1)
        pl_module.log_dict(
            {f"{own}/{name}": value for own in groups for name, value in figures.items()}, sync_dist=True
        )

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._end_epoch(trainer, pl_module, last=True)
        doubts = self._refresh.doubts() if self._refresh else []
        self._release()
        if self._transfer.in_child and trainer.is_global_zero:
            self._transfer.send(self.state_dict())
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
        self._gate = self._epoch = self._refresh = self._other_weights = None

    def _receive(self) -> None:
        if (state := self._transfer.receive()) is not None:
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

    def _judge(self, head: Layer, batch: LinedUp, trains_inputs: bool) -> Decision:
        """Return the batch's mask, and with `relabel` the labels to train under."""
        (outputs, features), y = sizes_of(head), batch.y.squeeze(1)
        if self._filter is None:
            task = read_task(y, self.task, False, Group(), [], FirstBatch(outputs, floats_may_be_labels=True))
            options = Options(fit_intercept=head.bias is not None or task != "regression", seed=self.seed)
            self._filter = NumberedFilter(task, features, outputs, options)
            self._begin_refresh()
        own, refresh = self._filter, self._refresh
        assert refresh is not None and self._gate is not None
        if own.features != features:
            raise ValueError(f"`head` must have {own.features} inputs, as the stored rows have, got {features}.")
        if own.task == "regression" and self.ignore_index != IGNORED_LABEL:
            batch = batch._replace(y=batch.y.float().masked_fill(batch.y == IGNORED_LABEL, torch.nan))
        offered, places = sample_of(batch, refresh.dataset_size, outputs) if batch.grid else (batch, None)
        own.policy.by_number = self.indices is not None and not offered.shared_numbers
        refresh.keeps_verdicts, admitted = trains_inputs and own.policy.by_number, own.reservoir.admitted
        refresh.expect(len(offered.X) // len(batch.X))
        with plain_numerics():
            if places is None:
                labels = own.read(batch.y.squeeze(1), len(y))
                mask, suggested = own.judge(batch.X, labels, batch.numbers)[:2]
            else:
                self._pictures = self._pictures or Pictures()
                named = self.indices is not None
                mask, suggested, labels = self._pictures.judge(own, batch, offered, places, named, self.relabel)
        if own.task == "multilabel":  # the user's loss deals with a missing tag
            mask |= ~labels.labelled(own.task)
        refresh.saw(offered, own.reservoir.admitted != admitted, labels.mixed)
        soft = batch.y.shape[1] > 1 or not _is_whole(y)
        # A loader that mixes may also give its unmixed labels as shares.
        if not self.relabel or labels.mixed or (soft and own.task == "classification" and self._gate.steps):
            return Decision(mask, None, labels, own.task)
        if own.task != "classification" or soft or (batch.grid and len(y) != self._gate.y.numel()):
            found = "shares of classes" if soft else "labels that are finer than the patches"
            found = found if own.task == "classification" else f"the task {own.task}"
            raise ValueError(f"`relabel` must be False unless each row has one class label, got True and {found}.")
        return Decision(mask, np.where(labels.labelled(own.task)[:, 0], suggested, IGNORED_LABEL), labels, own.task)

    def _begin_epoch(self, trainer: pl.Trainer, first_batch: int) -> None:
        self._epoch, self._other_weights = Epoch(trainer, self._epoch, first_batch), None
        if self._refresh is not None:
            self._refresh.begin_epoch(self._epoch)
        elif self._filter is not None:
            self._begin_refresh()

    def _begin_refresh(self) -> None:
        own, verified = self._filter, read_verified(self.verified)
        assert own is not None and self._epoch is not None
        check_verified(verified, own.task, own.outputs)
        own.options = replace(own.options, outliers=self.outliers)
        self._refresh = SampleRefresh(own, Policy(verified, self.device, argument="labels"), self._epoch)

    def _end_epoch(self, trainer: pl.Trainer, pl_module: pl.LightningModule, last: bool) -> None:
        group = _group(trainer)
        with plain_numerics():
            if all(group.gather(self._refresh is not None)) and self._refresh is not None:
                self._refresh.end_epoch(group, pl_module.device, last)
            if any(group.gather(self._pictures is not None)):
                self._pictures = self._pictures or Pictures()
                self._pictures.pool(group)


def _group(trainer: pl.Trainer) -> Group:
    return DistributedGroup() if trainer.world_size > 1 else Group()


def _filters(trainer: pl.Trainer) -> list[NoisyLabelFilter]:
    return [callback for callback in vars(trainer)["callbacks"] if isinstance(callback, NoisyLabelFilter)]


def _is_whole(y: Tensor) -> bool:
    return not y.is_floating_point() or not y.frac().bool().numpy().any()
