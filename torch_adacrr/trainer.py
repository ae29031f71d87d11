"""The paper's loop as an object: residuals, mask, and then least squares or a gradient step on the kept rows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, cast, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ._core.checks import check_choice, check_number, check_side
from ._core.numerics import CPU, converted, on_host, plain_numerics, seeded, to_device
from ._core.warnings import FitWarning, warn
from ._filter.row_filter import RowFilter
from ._fit import AboutRows, run
from ._inputs import arrays
from ._inputs.arrays import Array
from ._inputs.batch_labels import Targets, as_numbers, labels_of, output_numbers
from ._inputs.dataset import read_dataset
from ._inputs.sources import check_finite as check_finite_features
from ._inputs.task import FirstBatch, read_task
from ._inputs.votes import Votes
from ._legacy.trainer import migrated
from ._loop.iteration import Progress
from ._loop.options import Options, Outliers, Penalty, Solver, Task, UpdateName
from ._results import AnyResult, ClassificationResult, storage
from ._rows.fingerprint import row_hashes
from ._rows.group import Group
from ._trainer import head as heads
from ._trainer import paper, warnings
from ._trainer.head import Head
from ._trainer.losses import Loss
from ._trainer.updates import Batch, Updates
from .functional import adaht_mask
from .schedules import Schedule

__all__ = ["RobustLinearTrainer", "Step"]


@dataclass(frozen=True)
class Step:
    """What one step saw, before it moved the head.

    Attributes:
        mask: Shaped like `y`, or `(rows,)` for shares, and `True` for the labels that were used.
        residuals: Shaped like `mask`: target minus prediction, or for classes and tags the label's cross-entropy.
        loss: The mean squared error, or mean cross-entropy, of the kept rows.
    """

    mask: Tensor
    residuals: Tensor
    loss: Tensor


class RobustLinearTrainer:
    """Trains a linear head with AdaCRR. Choose it over `fit` to update a head in place, or to feed it mini-batches.

    Args:
        head: An `nn.Linear` to update in place. Without one, the batches set the shapes.
        update: `"fc"` solves for the kept rows, and `"gd"` takes one gradient step on them.
        solver: For `fit` on real targets. `"lstsq"` calls `torch.linalg.lstsq` on a copy of the kept rows, as `step`
            always does. `"auto"` gives the same answer by the quickest safe way.
        lr: The rate of a plain GD step on the mean loss. With `None` the gradient is whitened, and needs no rate.
        task: As in `fit`, but the first batch decides for good. `step` takes floats as real targets, and integers of
            0 and 1 on a head with one output as two classes.
        memory: About how many of the latest rows count, so that the head follows a change. `"auto"` keeps a bounded
            sample of all the rows, and warns if the newest keep being masked. `math.inf` does not warn. `0` keeps
            none, as in the paper.
        mask_fn: An `AdaHTMask`, or any function from a step's residuals to a mask that is `True` for the rows to
            keep. With `None`, the trainer stores rows, runs `fit` on them now and then, and masks by the result.

    The other arguments are those of `fit`. An option that does not apply to a call gets a `FitWarning`.
    """

    def __init__(
        self,
        head: nn.Linear | None = None,
        *,
        update: UpdateName = "fc",
        solver: Solver = "auto",
        schedule: Schedule | None = None,
        sparsity: int | None = None,
        l2: Penalty = "auto",
        fit_intercept: bool = True,
        lr: float | None = None,
        seed: int = 0,
        task: Task = "auto",
        memory: float | Literal["auto"] = "auto",
        mask_fn: Callable[[Tensor], Tensor] | None = None,
        outliers: Outliers = "auto",
    ) -> None:
        if head is not None and not isinstance(head, nn.Linear):
            raise TypeError(f"`head` must be an nn.Linear or None, got {type(head).__name__}.")
        check_choice("task", task, get_args(Task))
        if isinstance(memory, str):
            check_choice("memory", memory, ["auto"])
        elif memory != math.inf:
            check_number("memory", memory, 0, closed=True)
        if mask_fn is not None and (schedule is not None or not callable(mask_fn) or isinstance(mask_fn, type)):
            raise ValueError(f"`mask_fn` must be a function such as AdaHTMask(), with no `schedule`, got {mask_fn!r}.")
        self.head, self.task, self.mask_fn = head, task, mask_fn
        self._memory = None if isinstance(memory, str) else float(memory)
        self._options = Options(update, solver, schedule, sparsity, l2, fit_intercept, lr, seed=seed, outliers=outliers)
        if head is not None and head.bias is None:
            self._options = replace(self._options, fit_intercept=False)
        self._own: Head | None = None
        self._classes: Array | None = None  # the label of each output, where those are not their numbers
        self._task: Task = task
        self._filter: RowFilter | None = None
        self._updates, self._steps = Updates(), 0
        self._d0: Tensor | None = None
        self._told: set[str] = set()

    def __setstate__(self, state: dict[str, Any]) -> None:
        RobustLinearTrainer.__init__(self)
        vars(self).update(state if "_updates" in state else migrated(state))

    @property
    def weight(self) -> Tensor | None:
        """`(outputs, features)`, or `None` until there is a head."""
        return None if (head := self._current()) is None else head[0]

    @property
    def bias(self) -> Tensor | None:
        """`(outputs,)`, or `None` until there is a head."""
        return None if (head := self._current()) is None else head[1]

    @plain_numerics()
    def step(self, X: Any, y: Any, rows: Any = None) -> Step:
        """Mask this batch, and take one step on the rest. The `Step` tells what it saw.

        The arguments are those of `mask`. Class labels are the numbers of the head's outputs, or after `fit`, the
        labels that it saw.
        """
        data = read_dataset(X, y, check_values=False)
        source, device = data.rows, data.rows.source.device
        if isinstance(data.y, Votes):
            raise ValueError("`y` must hold classes, tags or real targets in `step`, got votes. Use `fit`.")
        X = torch.cat([chunk for _, chunk in source.chunks()])
        if self.head is not None:
            heads.check_inputs(self.head.in_features, X, device, self.head.weight.device)
        y, rows, hashes, total = on_host(data.y, rows, row_hashes(X), X.sum())
        if not np.isfinite(total.numpy()):
            check_finite_features(source)
        row_filter, labels, numbers = self._read(X, y, rows, "step")
        task, options, head = row_filter.task, self._options, self._head_for(X, row_filter.outputs)
        loss, labelled = Loss.of(labels, task, len(head[0]), X), torch.from_numpy(labels.labelled(task)).to(X.device)
        if task != "regression":
            options.refuse_schedule()
        elif not self._steps:
            self._warn_once(map(FitWarning, warnings.of_first_step(source, options, self._memory)))
        d0 = self._d0
        if options.schedule is not None and d0 is None:
            head, d0 = paper.start(X, loss.targets, head, self._current() is not None, options)

        # 1. The mask: the filter's, or one of the head's own residuals.
        residuals = loss.residuals(heads.predict(X, head)).where(labelled | (task == "regression"), 0.0)
        shown = to_device(residuals, device).view(y.shape if residuals.numel() == math.prod(y.shape) else -1)
        new, own_mask = np.full(len(X), True), self.mask_fn is not None or d0 is not None
        if own_mask:
            mask = self._own_mask(shown, d0, X.shape[1]).to(X.device).view_as(residuals)
        else:
            judged = row_filter.judge(X, labels, numbers, hashes)
            mask, new = torch.from_numpy(judged.mask).to(X.device), judged.new
        used = mask & labelled
        if own_mask and task != "regression" and options.update == "fc":  # that head is a fit of the stored rows
            row_filter.judge(X, labels.only(used.to(CPU).numpy(), task), numbers, hashes)

        # 2. The update, on the kept rows. 3. Writing the head.
        batch = Batch(X, loss, used, new, own_mask)
        updates, head = self._updates.step(batch, head, row_filter, options, self._memory)
        self._assign(*head, like=shown)
        self._updates, self._d0, self._steps = updates, d0 if d0 is None else converted(d0, shown), self._steps + 1
        self._warn_once(row_filter.take_doubts())
        losses = (residuals.square() if task == "regression" else residuals).where(used, 0.0)
        return Step(mask.to(device).view_as(shown), shown, to_device(losses.sum() / used.sum().clamp(min=1), device))

    def _own_mask(self, residuals: Tensor, d0: Tensor | None, features: int) -> Tensor:
        """Return the mask of `mask_fn`, or under a schedule the paper's AdaHT."""
        schedule, rows = self._options.schedule, len(residuals)
        if schedule is not None and d0 is not None:
            size = features if self._options.is_sparse(features) else rows
            interval = schedule.interval(self._steps + 1, converted(d0, residuals).view(residuals.shape[1:]), size)
            generator = seeded(self._options.seed + self._steps, residuals.device)
            return adaht_mask(residuals, interval, gamma=schedule.gamma(rows), generator=generator)
        assert self.mask_fn is not None
        mask = self.mask_fn(residuals.clone())
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != residuals.shape:
            found = f"{mask.dtype} of shape {tuple(mask.shape)}" if isinstance(mask, Tensor) else type(mask).__name__
            raise ValueError(f"`mask_fn` must return a boolean tensor of shape {tuple(residuals.shape)}, got {found}.")
        return mask.contiguous()

    @plain_numerics()
    def mask(self, X: Any, y: Any, rows: Any = None) -> Tensor:
        """Take note of a batch and return its mask, without moving the head. It is for loops with their own optimiser.

        The trainer stores a bounded sample of the rows, runs `fit` on it now and then, and judges each batch by the
        result. Until it has enough rows, it keeps them all.

        Args:
            X: `(rows, features)`: the head's inputs.
            y: Class numbers, shares of classes, 0/1 tags or real targets. A label of -100 and a NaN are masked.
            rows: The rows' numbers. With them a row keeps its verdict when its features change, as under augmentation.

        Returns:
            `True` for the labels to keep, on the device of `X`. It is shaped like `y`, or `(rows,)` for shares.
        """
        X, y = arrays.to_tensor(arrays.as_numbers(X, "X")), arrays.as_array(y, "y")
        if X.ndim != 2 or not y.ndim or len(y) != len(X) or not len(X):
            raise ValueError(
                f"`X` must be shaped (rows, features), with an entry of `y` for each row, got shapes {tuple(X.shape)} "
                f"and {tuple(y.shape)}."
            )
        y, rows = on_host(y, rows)
        row_filter, labels, numbers = self._read(X, y, rows, "mask")
        mask = torch.from_numpy(row_filter.judge(X, labels, numbers).mask).to(X.device)
        self._warn_once(row_filter.take_doubts())
        return mask.view(y.shape) if mask.numel() == math.prod(y.shape) else mask[:, 0]

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        max_iter: int | None = None,
        progress: Progress = "auto",
    ) -> AnyResult:
        """Run `torch_adacrr.fit` with the trainer's options, write the head, and return the result.

        Earlier steps are forgotten, and later ones go on from these rows. An error or Ctrl-C leaves all as it was.
        """
        options = replace(self._options, max_iter=max_iter)
        if self.head is not None and isinstance(X, Tensor) and X.ndim == 2:
            heads.check_inputs(self.head.in_features, X, X.device, self.head.weight.device)
        result, said, rows = run(X, y, options, AboutRows(sample_weight), task=self.task, progress=progress)
        with plain_numerics():
            outputs = len(result.weight) if self.head is None else self.head.out_features
            numbered = not isinstance(result, ClassificationResult) or 1 < outputs != len(result.weight)
            classes = on_host(getattr(result, "classes", None))[0]
            head = heads.head_from(result, outputs, classes if numbered else None)
            heads.check_shape(head[0], outputs, rows.features if self.head is None else self.head.in_features)
            row_filter = RowFilter(cast(Task, result.task), rows.features, outputs, self._options)
            row_filter.policy.memory, present = self._memory, result.present.to(CPU)
            if self._options.schedule is None and (self.mask_fn is None or result.task != "regression"):
                labels, kept = labels_of(result, numbered).to(CPU), present.to(rows.device)
                for place, chunk in rows.chunks():
                    if present[place].any():
                        row_filter.remember(chunk[kept[place]], labels[place][present[place]])
            self._assign(*head)
        self._classes, self._task = None if numbered else classes, row_filter.task
        self._filter, self._steps, self._d0 = row_filter, 0, None
        self._updates = Updates.after_fit(head, int(present.sum()), row_filter.offered)
        warn(*said)
        self._check_options("fit", result.task)
        return result

    def state_dict(self) -> dict[str, Any]:
        """The head and all that the trainer remembers, as values that `torch.load(weights_only=True)` accepts."""
        state = {
            "weight": self.weight,
            "bias": self.bias,
            "classes": self._classes,
            "steps": self._steps,
            "d0": self._d0,
            "task": self._task,
            "updates": self._updates,
            "filter": self._filter and self._filter.state(),
        }
        state = storage.plain(state, keep_device=True)
        return {"format_version": storage.FORMAT_VERSION, **state, "updates": storage.without_float64(state["updates"])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from where `state_dict` was called, exactly."""
        if not isinstance(state, dict) or not {"weight", "bias", "classes", "steps", "d0"} <= state.keys():
            found = list(state) if isinstance(state, dict) else type(state).__name__
            raise ValueError(f"`state` must come from RobustLinearTrainer.state_dict(), got {found}.")
        storage.check_version(state, "`state`")
        with plain_numerics():
            if state["weight"] is None:
                self._own = None
            else:
                self._assign(state["weight"].clone(), state["bias"].clone())
        self._classes = np.array(classes) if isinstance(classes := on_host(state["classes"])[0], list) else classes
        self._steps, self._d0 = state["steps"], state["d0"]
        self._filter = state.get("filter") and RowFilter.from_state(state["filter"], self._options)
        if "updates" in state:
            self._task = state["task"]
            self._updates = cast(Updates, storage.restored(storage.with_float64(state["updates"])))
        else:
            vars(self).update(migrated(vars(self), state))

    def _read(self, X: Tensor, y: Array, rows: Any, call: str) -> tuple[RowFilter, Targets, np.ndarray | None]:
        """Return the filter, which the first batch sets up, and this batch's labels and row numbers."""
        head, task, doubts = self._current(), self._task, cast(list[FitWarning], [])
        y, known = output_numbers(y, self._classes), self._filter
        columns, outputs = y[0].numel(), None if head is None else len(head[0])
        heads.check_inputs(known.features if known else (head[0] if head else X).shape[1], X)
        task = read_task(y, task, False, Group(), doubts, FirstBatch(outputs, floats_may_be_labels=call == "mask"))
        if task == "classification" and columns == 1 and self.head is None and self._classes is None and outputs != 1:
            # A head of the trainer's own gains an output for each class that it meets.
            columns = max(int(np.nan_to_num(y.double().numpy()).max()) + 1, outputs or 2)
            check_side(columns, "classes in `y`", "Number them from 0, or pass task='regression'.")
            outputs = max(columns, known.outputs if known else 0)
        row_filter = known or RowFilter(task, X.shape[1], outputs or columns, self._options)
        row_filter.outputs = outputs or row_filter.outputs
        labels = row_filter.read(y, len(X))
        numbers = None if rows is None else as_numbers(rows, len(X), "rows")
        row_filter.policy.memory, row_filter.policy.follow_closely = self._memory, call == "step"
        self._filter, self._task = row_filter, task
        self._warn_once(doubts)
        self._check_options(call, task)
        return row_filter, labels, numbers

    def _check_options(self, call: str, task: str) -> None:
        unused = warnings.unused_options(self._options, self.mask_fn is not None, self._memory is not None, call, task)
        self._warn_once(map(FitWarning, unused))

    def _warn_once(self, doubts: Iterable[FitWarning]) -> None:
        new = [doubt for doubt in doubts if str(doubt)[:60] not in self._told]  # their figures change, further on
        self._told.update(str(doubt)[:60] for doubt in new)
        warn(*new)

    def _current(self) -> Head | None:
        if self.head is None:
            return self._own
        weight = self.head.weight.detach()
        return weight, weight.new_zeros(len(weight)) if self.head.bias is None else self.head.bias.detach()

    def _head_for(self, X: Tensor, outputs: int) -> Head:
        """Return the head in the precision and on the device of `X`, with zeros for any outputs that it lacks."""
        weight, bias = (converted(part, X) for part in self._current() or (X[:0], X[:0, 0]))
        return pad(weight, (0, 0, 0, outputs - len(bias))), pad(bias, (0, outputs - len(bias)))

    def _assign(self, weight: Tensor, bias: Tensor, like: Tensor | None = None) -> None:
        """Write the head. One of the trainer's own takes the device and precision of `like`."""
        if self.head is not None:
            return heads.write_head(self.head, weight, bias)
        weight, bias = (converted(part, weight if like is None else like) for part in (weight, bias))
        heads.check_finite(weight, bias)
        self._own = weight.clone(memory_format=torch.contiguous_format), bias.clone()
