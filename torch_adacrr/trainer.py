"""The paper's loop as an object: residuals, mask, and then least squares or a gradient step on the kept rows."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, cast, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ._core.checks import check_choice, check_integer, check_number
from ._core.numerics import (
    converted,
    exact_dtype,
    on_host,
    plain_numerics,
    seeded,
    to_device,
    working_device,
    working_dtype,
)
from ._core.warnings import FitWarning, warn
from ._fit import AboutRows, run
from ._inputs.arrays import Array, in_column_order, text_names
from ._inputs.batches import read_batch
from ._inputs.dataset import read_dataset
from ._inputs.task import implied_task, read_task
from ._loop.iteration import Progress
from ._loop.options import Options, OutlierMode, Penalty, Solver, Task, UpdateName
from ._preferences import fit_differences
from ._results import AnyResult, ClassificationResult
from ._rows.group import Group
from ._rows.rows import Rows
from ._stored import format as storage
from ._stored import streams as stored
from ._stream.steps import Look, StepFilter
from ._trainer import head as heads
from ._trainer import paper, warnings
from ._trainer.head import Head
from ._trainer.losses import Loss
from ._trainer.updates import Masked, Updates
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
        head: An `nn.Linear` to update in place, which may be compiled, or wrapped by Fabric or Accelerate. Without
            one, the batches set the shapes.
        update: `"fc"` solves for the kept rows, and `"gd"` takes one gradient step on them.
        solver: For `fit` on real targets. `"lstsq"` calls `torch.linalg.lstsq` on a copy of the kept rows, as `step`
            always does. `"auto"` gives the same answer by the quickest safe way.
        lr: The rate of a plain GD step on the mean loss. With `None` the gradient is whitened, and needs no rate.
        task: As in `fit`, but the first batch decides for good. Given one column of `y`, a head with several outputs
            means classes, and a head with one means real targets unless they are all 0 or 1.
        memory: About how many of the latest rows count, so that the head follows a change. `"auto"` keeps a bounded
            sample of all the rows, and warns if the newest keep being masked. `math.inf` does not warn. `0` keeps
            none, as in the paper.
        mask_fn: An `AdaHTMask`, or any function from a step's residuals to a mask that is `True` for the rows to
            keep. With `None`, the trainer stores rows, runs `fit` on them now and then, and masks by the result.

    The other arguments are those of `fit`. An option that does not apply to a call gets a `FitWarning`.
    """

    def __init__(
        self,
        head: nn.Module | None = None,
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
        outliers: OutlierMode = "auto",
    ) -> None:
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
        if self._layer is not None and self._layer.bias is None:
            self._options = replace(self._options, fit_intercept=False)
        self._own: Head | None = None
        self._classes: Array | None = None  # the label of each output, where those are not their numbers
        self._task: Task = task
        self._columns: list[list[str] | None] = [None, None]  # the names in `X` and `y`, if they came as tables
        self._share_order: list[int] | None = None  # after a fit on shares, the column of each output's class
        self._filter: StepFilter | None = None
        self._updates, self._steps = Updates(), 0
        self._d0: Tensor | None = None
        self._told: set[str] = set()
        self._dtype: tuple[Any, torch.dtype] | None = None  # what it was found for, and the dtype to work in

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the arguments and `state_dict()`, and so no rows."""
        options = {name: value for name, value in vars(self._options).items() if name != "max_iter"}
        memory = "auto" if self._memory is None else self._memory
        arguments = options | {"head": self.head, "task": self.task, "memory": memory, "mask_fn": self.mask_fn}
        return {"arguments": arguments, "state": self.state_dict()}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = stored.pickled_trainer(self, pickled)
        RobustLinearTrainer.__init__(self, **pickled["arguments"])
        self.load_state_dict(pickled["state"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "RobustLinearTrainer":
        other = memo[id(self)] = object.__new__(type(self))
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo) | {"state": self.state_dict(keep_rows=True)})
        return other

    @property
    def _layer(self) -> nn.Linear | None:
        return None if self.head is None else heads.layer_of(self.head)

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
        if self.head is not None and heads.is_replicated(self.head):
            raise ValueError(
                "`head` must be one process's own in `step`, got one under DDP. Use `mask` and an optimiser."
            )
        row_filter, look, shape, device = self._look(X, y, rows, "step")
        task, options, labelled = row_filter.task, self._options, look.batch.labels.labelled
        X = look.batch.X.to(self._working_dtype(look.batch.X, row_filter))
        head, d0 = self._head_for(X, row_filter.outputs), self._d0
        loss = Loss.of(look.batch.labels.y, task, len(head[0]), X)
        if task == "regression" and not self._steps:
            self._warn_once(map(FitWarning, warnings.of_first_step(Rows.of(X), options, self._memory)))
        if options.schedule is not None and d0 is None:
            head, d0 = paper.start(X, loss.targets, head, self._current() is not None, options)

        # 1. The mask: the filter's, or one of the head's own residuals.
        outputs, own_mask = heads.forward(X, head), self.mask_fn is not None or d0 is not None
        residuals = loss.residuals(outputs) if task == "regression" else loss.residuals(outputs).where(labelled, 0.0)
        shown = _like_y(to_device(residuals.to(working_dtype(look.batch.X.dtype)), device), shape)
        if own_mask:
            mask = self._own_mask(shown, d0, X.shape[1]).to(X.device).view_as(residuals)
            row_filter.add(look, used := mask & labelled & residuals.isfinite())
        else:
            mask = used = row_filter.add(look).mask
        new = own_mask or (look.is_new and (look.all_new or not look.batch.named or ~look.verdicts.known))

        if row_filter.fit and row_filter.fit.result.task == "preference" and options.fit_intercept:
            # A bias would explain labels that are all 1 by itself.
            head, options = (head[0], 0 * head[1]), replace(options, fit_intercept=False)
            outputs = heads.forward(X, head)

        # 2. The update, on the kept rows. 3. Writing the head.
        updates, head = self._updates.step(
            Masked(X, loss, outputs, used, new, own_mask), head, row_filter, options, self._memory
        )
        self._assign(*head, like=shown)
        self._updates, self._d0, self._steps = updates, d0 if d0 is None else converted(d0, shown), self._steps + 1
        self._working_dtype(look.batch.X, row_filter)  # so that it is the step with the refit that waits for it
        self._warn_once(row_filter.take_warnings())
        losses = (residuals.square() if task == "regression" else residuals).where(used, 0.0)
        mask = mask | ~labelled if look.batch.labels.mixed and not own_mask else mask
        return Step(mask.to(device).view_as(shown), shown, converted(losses.sum() / used.sum().clamp(min=1), shown))

    def _own_mask(self, residuals: Tensor, d0: Tensor | None, features: int) -> Tensor:
        """Return the mask of `mask_fn`, or under a schedule the paper's AdaHT."""
        if (schedule := self._options.schedule) is not None and d0 is not None:
            residuals = residuals.reshape(-1, len(d0))
            rows = len(residuals)
            size = features if self._options.is_sparse(features) else rows
            interval = schedule.interval(self._steps + 1, converted(d0, residuals), size)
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
            X: The head's inputs: `(rows, features)`, or `(batch, ..., features)` for tokens or patches.
            y: For each row, token or patch: a class number, shares of classes, 0/1 tags or real targets. A label of
                -100 and a NaN are no labels, and are `False` in the mask.
            rows: The numbers of the rows, or of the sequences or pictures. `suspects` needs them. With them a row
                also keeps its verdict when its features change, as under augmentation.

        Returns:
            `True` for the labels to keep, on the device of `X`. It is shaped like `y`, less the classes of shares.
        """
        row_filter, look, shape, device = self._look(X, y, rows, "mask")
        mask = row_filter.add(look).mask
        self._warn_once(row_filter.take_warnings())
        return _like_y((mask | ~look.batch.labels.labelled if look.batch.labels.mixed else mask).to(device), shape)

    def suspects(self, k: int | None = None) -> Tensor:
        """The rows judged wrong, worst first and at most `k` of them, in the numbers that were passed as `rows`.

        For tokens or patches, they are the sequences or pictures with any wrong label, ranked by their share of those.
        """
        if k is not None:
            check_integer("k", k, 0)
        if self._filter is None or self._filter.fit is None:
            raise RuntimeError("No labels have been judged yet: call suspects() after more steps, with no `mask_fn`.")
        if not self._filter.numbered:
            raise ValueError("`rows` is needed in `step` or `mask` to name suspects, got None. `fit` returns its own.")
        return self._filter.suspects.current()[0][:k].clone()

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
        layer = self._layer
        if layer is not None and isinstance(X, Tensor) and X.ndim == 2:
            heads.check_inputs(layer.in_features, X, X.device, layer.weight.device)
        about, is_reward = AboutRows(sample_weight), layer is not None and layer.out_features == 1
        if is_reward and self.task != "regression" and isinstance(y, Tensor) and y.numel() and (y == 1).all():
            with plain_numerics():
                data = read_dataset(X, y, sample_weight)
                differences = data.every_row.gather(data.every_row.pick(len(y)))
                result, said = cast(Any, fit_differences(differences, options, about, progress, Group()))
        else:
            result, said, data = run(X, y, options, about, task=self.task, progress=progress)
        with plain_numerics():
            outputs, features = result.weight.shape if layer is None else (layer.out_features, layer.in_features)
            names, classes = _outputs_of(result, outputs, data.rows.device)
            head = heads.head_from(result, outputs, classes if names is None else None)
            heads.check_shape(head[0], outputs, features)
            row_filter = StepFilter(
                cast(Task, result.task.replace("preference", "classification")), features, outputs, self._options
            )
            if self._options.schedule is None and (self.mask_fn is None or result.task != "regression"):
                row_filter.start_from(result, data, classes)
            self._assign(*head)
            count = int(result.present.sum())
            updates = Updates(stepped=count, revision=row_filter.revision)
            self._updates = updates.standing_in(head, count, len(row_filter.sample), row_filter)
        self._classes, self._task, self._filter, self._steps, self._d0 = names, row_filter.task, row_filter, 0, None
        self._columns, shares = [data.feature_names, text_names(y)], getattr(result, "_share_columns", None)
        self._share_order = shares and sorted(range(len(shares)), key=shares.__getitem__)
        warn(*said)
        self._check_options("fit", row_filter.task)
        return result

    def state_dict(self, keep_rows: bool = False) -> dict[str, Any]:
        """The head and what the trainer has learnt, as values that `torch.load(weights_only=True)` accepts.

        Args:
            keep_rows: Whether to save the stored rows, with their features and labels, so that steps go on exactly.
                Without them, batches are masked by the last fit until enough rows have come again.
        """
        updates, head = self._updates, self._current()
        with plain_numerics():
            if not keep_rows and head is not None:
                updates = updates.standing_in(head, updates.rows + updates.unstored, 0, self._filter)
            state = {"weight": self.weight, "bias": self.bias, "classes": self._classes, "steps": self._steps}
            state = storage.plain(
                state | {"d0": self._d0, "task": self._task, "columns": [*self._columns, self._share_order]},
                keep_device=True,
            )
            state |= {"updates": storage.without_float64(storage.plain(updates))}
            state |= {"filter": self._filter and self._filter.state(keep_rows)}
        return {"format_version": storage.FORMAT_VERSION, **state}

    @plain_numerics()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from where `state_dict` was called."""
        if not isinstance(state, dict) or not {"weight", "bias", "classes", "steps", "d0"} <= state.keys():
            found = list(state) if isinstance(state, dict) else type(state).__name__
            raise ValueError(f"`state` must come from RobustLinearTrainer.state_dict(), got {found}.")
        state = stored.trainer_state(state, self.task)
        if state["weight"] is None:
            self._own = None
        else:
            self._assign(state["weight"].clone(), state["bias"].clone())
        self._classes = np.array(classes) if isinstance(classes := on_host(state["classes"])[0], list) else classes
        self._steps, self._d0, self._task = state["steps"], state["d0"], state["task"]
        *self._columns, self._share_order = state["columns"]
        self._filter = state["filter"] and StepFilter.from_state(state["filter"], self._options)
        self._updates = cast(Updates, storage.restored(storage.with_float64(state["updates"])))

    def _look(self, X: Any, y: Any, rows: Any, call: str) -> tuple[StepFilter, Look, tuple[Any, ...], torch.device]:
        """Check and judge a batch. Also return the shapes of `y` and of the rows, and the batch's device.

        The first batch sets up the filter.
        """
        if self._filter is None:
            self._columns = [text_names(X), text_names(y)]
        X, y_given = in_column_order(X, self._columns[0]), in_column_order(y, self._columns[1], "y")
        batch, head, own = read_batch(X, y_given, rows, self._classes), self._current(), self._filter
        X, y, device = batch.X.to(working_device(batch.X.device)), batch.y, batch.X.device
        y = y[:, self._share_order] if self._share_order and len(self._share_order) == y.shape[1] else y
        features = own.features if own else (head[0] if head else X).shape[1]
        heads.check_inputs(features, X, *[device, self._layer.weight.device] if self._layer and call == "step" else [])
        if own is None:
            outputs = None if head is None else len(head[0])
            task = implied_task(y_given, self._task, self._options.schedule is not None)
            task = read_task(on_host(batch.as_given)[0], task, None, outputs)
            own = StepFilter(task, features, outputs or max(y.shape[1], 1 + (task == "classification")), self._options)
        if own.task != "regression" and call == "step":
            self._options.refuse_schedule()
        # A head of the trainer's own gains an output for each class that it meets.
        own.grows = own.task == "classification" and y.shape[1] == 1 and self.head is None and self._classes is None
        own.grows &= own.outputs > 1
        own.memory, own.watches_change = math.inf if self._memory is None else self._memory, self._memory is None
        own.purpose = self._purpose(call, own.task)
        own.waits = own.fit is None and self._updates.unstored > 0 and own.purpose != "nothing"
        numbers = None if batch.numbers is None else batch.numbers.to(X.device)
        look = own.look(X, y.to(X.device), numbers, batch.patches, finite=call == "step")
        self._filter, self._task = own, own.task
        self._check_options(call, own.task)
        return own, look, batch.shapes, device

    def _purpose(self, call: str, task: str) -> str:
        if call == "mask":
            return "mask"
        if task != "regression" and self._options.update == "fc":
            return "head"
        return "steps" if self.mask_fn is None and self._options.schedule is None else "nothing"

    def _working_dtype(self, X: Tensor, row_filter: StepFilter) -> torch.dtype:
        """Real targets need all of float32's digits, so under TF32 they get float64. Each refit looks again."""
        if self._dtype is None or self._dtype[0] != (X.dtype, X.device, row_filter.revision):
            dtype = working_dtype(X.dtype)
            exact = exact_dtype(dtype, X.device) if row_filter.task == "regression" else dtype
            self._dtype = (X.dtype, X.device, row_filter.revision), exact
        return self._dtype[1]

    def _check_options(self, call: str, task: str) -> None:
        unused = warnings.of_options(self._options, self.mask_fn is not None, self._memory is not None, call, task)
        self._warn_once(map(FitWarning, unused))

    def _warn_once(self, found: Iterable[FitWarning]) -> None:
        new = [own for own in found if str(own)[:60] not in self._told]  # their figures change, further on
        self._told.update(str(own)[:60] for own in new)
        warn(*new)

    def _current(self) -> Head | None:
        if (layer := self._layer) is None:
            return self._own
        weight = layer.weight.detach()
        return weight, weight.new_zeros(len(weight)) if layer.bias is None else layer.bias.detach()

    def _head_for(self, X: Tensor, outputs: int) -> Head:
        """Return the head in the precision and on the device of `X`, with zeros for any outputs that it lacks."""
        weight, bias = (converted(part, X) for part in self._current() or (X[:0], X[:0, 0]))
        lacking = outputs - len(bias)
        return (pad(weight, (0, 0, 0, lacking)), pad(bias, (0, lacking))) if lacking else (weight, bias)

    def _assign(self, weight: Tensor, bias: Tensor, like: Tensor | None = None) -> None:
        """Write the head. One of the trainer's own takes the device and precision of `like`."""
        if self._layer is not None:
            return heads.write_head(self._layer, weight, bias)
        weight, bias = (converted(part, weight if like is None else like) for part in (weight, bias))
        heads.refuse_overflow(weight, bias)
        self._own = weight.clone(memory_format=torch.contiguous_format), bias.clone()


def _like_y(values: Tensor, shapes: tuple[torch.Size, ...]) -> Tensor:
    """Return `(rows, columns)` values in the shape of `y`, or for shares of classes in that of the rows."""
    return values.view(shapes[values.numel() != shapes[0].numel()])


def _outputs_of(result: AnyResult, outputs: int, device: torch.device) -> tuple[Array | None, Tensor | None]:
    """Return the label of each output, unless those are their numbers, and each fitted class's output."""
    if not isinstance(result, ClassificationResult):
        return None, None
    names, places = on_host(result.classes)[0], torch.arange(len(result.classes), device=device)
    listed = names.tolist()
    if isinstance(names, Tensor) and listed[0] >= 0 and listed[-1] < max(outputs, 2):
        return None, names.long().to(device)
    return names, places
