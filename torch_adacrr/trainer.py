"""The paper's loop as an object: residuals, mask, and then least squares or a gradient step on the kept rows."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ._core.checks import check_choice, check_side
from ._core.numerics import converted, plain_numerics, seeded, to_device
from ._core.warnings import FitWarning, warn
from ._filter import targets
from ._filter.row_filter import RowFilter
from ._fit import AboutRows, run
from ._inputs.arrays import Array, as_array, as_numbers, to_tensor
from ._inputs.dataset import read_dataset
from ._inputs.task import read_values
from ._inputs.votes import Votes
from ._loop.iteration import Progress
from ._loop.options import Options, Penalty, Solver, Task, UpdateName
from ._results import AnyResult, ClassificationResult, storage
from ._rows.rows import Rows
from ._trainer import classes, doubts, values
from ._trainer.head import Head, check_features, check_finite, head_from, write_head
from ._trainer.memory import Memory, read_memory
from .functional import adaht_mask
from .schedules import Schedule

__all__ = ["RobustLinearTrainer", "Step"]


@dataclass(frozen=True)
class Step:
    """What one step saw, before it moved the head.

    Attributes:
        mask: Shaped like `y`, and `True` for the rows that were used.
        residuals: Shaped like `y`: target minus prediction, or for classes the label's cross-entropy.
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
        lr: The GD step, on the gradient of the mean loss. `None` derives it from the data.
        task: As in `fit`, except that `step` takes all floats as regression, and integers of 0 and 1 on a head with
            one output as two classes.
        memory: About how many earlier kept rows an FC step on real targets still fits. `0` is the paper's step, and
            `math.inf` forgets none. `"auto"` tops a small batch up to 20 rows for each weight, and adds none to a
            large batch or under a schedule.

    The other arguments are those of `fit`. An option that does not apply to a call gets a `FitWarning`.
    """

    # These defaults also serve a trainer that an older version pickled.
    _memory_size: float | None = None
    _memories: tuple[Memory, ...] = ()
    _filter: RowFilter | None = None
    _fitted_rows = 0
    _told: frozenset[str] = frozenset()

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
    ) -> None:
        if head is not None and not isinstance(head, nn.Linear):
            raise TypeError(f"`head` must be an nn.Linear or None, got {type(head).__name__}.")
        check_choice("task", task, get_args(Task))
        self.head, self.task, self._memory_size = head, task, read_memory(memory)
        self._options = Options(update, solver, schedule, sparsity, l2, fit_intercept, lr, seed=seed)
        if head is not None and head.bias is None:
            self._options = replace(self._options, fit_intercept=False)
        self._own: Head | None = None
        self._classes: Array | None = None
        self._steps = 0
        self._d0: Tensor | None = None

    @property
    def weight(self) -> Tensor | None:
        """`(outputs, features)`, or `None` until there is a head."""
        return None if (head := self._current()) is None else head[0]

    @property
    def bias(self) -> Tensor | None:
        """`(outputs,)`, or `None` until there is a head."""
        return None if (head := self._current()) is None else head[1]

    @plain_numerics()
    def step(self, X: Any, y: Any) -> Step:
        """Mask this batch, and take one step on the rest.

        Real targets are masked by the current head's residuals. Class labels are masked by `mask`, and an FC step
        takes the head that is fitted to the rows so far. They are the numbers of the head's outputs, or after `fit`,
        the labels that it saw. A label of -100 is ignored.
        """
        data, head = read_dataset(X, y), self._current()
        rows, y = data.rows, data.y
        if isinstance(y, Votes) or self.task == "multilabel":
            raise ValueError("`y` must hold one class or real targets per row in `step`, got votes or tags. Use `fit`.")
        if head is not None:
            check_features(head[0], rows.features, rows.source.device)
        X = torch.cat([chunk for _, chunk in rows.chunks()])
        had_classes = self.task == "auto" and self._filter is not None and self._filter.task == "classification"
        real = bool(self._memories) or (not had_classes and classes.is_regression(y, self.task, head, self._classes))
        self._check_options("step", "regression" if real else "classification")
        if self._options.update == "gd" and not self._steps:
            self._warn_once(doubts.doubt_gradient_steps(X, rows, self._options, real))
        if real:
            given = read_values(y, rows.device, rows.group)[0]
            mask, residuals = self._step_on_values(X, given, rows)
            if self._options.schedule is None and self._options.fit_intercept:
                self._warn_once(itertools.chain(*map(doubts.doubt_ties, given.T, mask.T)))
            losses = residuals**2
        else:
            mask, losses = self._step_on_classes(X, classes.output_numbers(y, self._classes, head, X.device), rows)
            residuals = losses
        self._steps += 1
        loss, device = losses.where(mask, 0.0).sum() / mask.sum().clamp(min=1), rows.source.device
        residuals, loss = (to_device(part.to(rows.dtype), device) for part in (residuals, loss))
        return Step(mask.reshape(y.shape).to(device), residuals.reshape(y.shape), loss)

    def _step_on_values(self, X: Tensor, y: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """Take one iteration of AdaCRR for each output. The bias is the weight of a last feature of ones."""
        options, schedule, sparse = self._options, self._options.schedule, self._options.is_sparse(rows.features)
        if options.update == "fc":
            check_side(2 * (options.sparsity or 0) if sparse else rows.features, "features", "Use update='gd'.")
        rounding = torch.finfo(X.dtype).eps
        X, y = pad(X.double(), (0, 1), value=1.0), y.double()
        start, d0 = values.start(X, y, self._current(), self._d0, options)
        residuals = y - X @ start
        masks, memories, moved = [], [], start.clone()
        for output, (weights, residual) in enumerate(zip(start.T, residuals.T, strict=True)):
            memory = self._memories[output] if self._memories else Memory.empty(self._fitted_rows)
            memory = memory.to(X.device)
            if schedule is not None and d0 is not None:
                interval = schedule.interval(self._steps + 1, d0[output], rows.features if sparse else len(X))
                generator = seeded(options.seed + self._steps, X.device)
                mask = adaht_mask(residual, interval, gamma=schedule.gamma(len(X)), generator=generator)
            else:
                recalled, floor = self._memory_size != 0, rounding * (X @ weights).abs()
                mask, memory = values.automatic_mask(residual, floor, memory, recalled, options)

            if options.update == "gd":
                moved[:, output] = values.gradient_step(X, residual.where(mask, 0.0), weights, options, rows)
            elif sparse:
                moved[:, output] = values.sparse_step(X[mask], y[mask, output], weights, options)
            else:
                memory = memory.with_rows(X[mask], y[mask, output], weights, self._memory_size, options)
                # The system has the kept rows, the earlier ones, and a ridge that gives it full rank.
                A, b = memory.system(weights, self._memory_size, options)
                moved[:, output] += torch.linalg.lstsq(A, b, driver="gels").solution[:, 0]
                memory = memory.compressed()
            masks.append(mask)
            memories.append(memory)
        self._assign(moved[:-1].T, moved[-1], rows)
        self._memories, self._d0 = tuple(memories), d0
        return torch.stack(masks, 1), residuals

    def _step_on_classes(self, X: Tensor, labels: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """Return the mask, and each row's cross-entropy before the step."""
        self._options.refuse_schedule()
        head = classes.head_for(labels, X, self._current(), grow=self.head is None and self._classes is None)
        row_filter = self._filter_for("classification", rows.features, len(head[0]))
        row_filter.policy.follow_closely = self._options.update == "fc"
        mask = self._judge(row_filter, X, labels, None)[:, 0].to(X.device)
        losses, errors = classes.cross_entropy(X, labels, head)
        if self._options.update == "gd":
            head = classes.gradient_step(X, errors * mask[:, None], head, self._options, rows)
        # A head from `fit` or from an older state is not given up for one that has seen fewer rows.
        elif row_filter.fit and (row_filter.has_seen_all or row_filter.offered >= self._fitted_rows):
            head = head_from(row_filter.fit.result, len(head[0]), by_number=True)
        self._assign(*head, rows)
        return mask, losses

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
        X = to_tensor(as_numbers(X, "X"))
        y, head = as_array(y, "y"), self._current()
        if X.ndim != 2 or not y.ndim or len(y) != len(X) or not len(X):
            raise ValueError(
                f"`X` must be shaped (rows, features), with an entry of `y` for each row, got shapes {tuple(X.shape)} "
                f"and {tuple(y.shape)}."
            )
        y = to_tensor(as_numbers(y, "y")) if self._classes is None else classes.output_numbers(y, self._classes, head)
        if self._filter is None:
            outputs = targets.count_outputs(y) if head is None else len(head[0])
            task = targets.read_task(y, len(X), outputs, self.task, "y")
            self._check_options("mask", task)
            self._filter_for(task, X.shape[1] if head is None else head[0].shape[1], outputs)
        assert self._filter is not None
        numbers = None if rows is None else targets.as_numbers(to_tensor(as_numbers(rows, "rows")), len(X), "rows")
        mask = self._judge(self._filter, X, y, numbers).to(X.device)
        return mask.view(y.shape) if mask.numel() == y.numel() else mask[:, 0]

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

        It starts afresh: earlier steps and stored rows are forgotten. An error or Ctrl-C leaves all as it was.
        """
        options = replace(self._options, max_iter=max_iter)
        if self.head is not None and isinstance(X, Tensor) and X.ndim == 2:
            check_features(self.head.weight, X.shape[1], X.device)
        result, said = run(X, y, options, AboutRows(sample_weight), task=self.task, progress=progress)
        with plain_numerics():
            outputs = len(result.weight) if self.head is None else self.head.out_features
            self._assign(*head_from(result, outputs, by_number=outputs != len(result.weight)))
        numbered = not isinstance(result, ClassificationResult) or 1 < outputs != len(result.weight)
        self._classes = None if numbered else result.classes
        self._steps, self._d0, self._memories, self._filter = 0, None, (), None
        self._fitted_rows = int(result.present.sum())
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
            "fitted_rows": self._fitted_rows,
            "memories": [storage.without_float64(memory._asdict()) for memory in self._memories],
            "filter": self._filter and self._filter.state(),
        }
        return {"format_version": storage.FORMAT_VERSION, **storage.plain(state, keep_device=True)}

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
        self._classes = np.array(state["classes"]) if isinstance(state["classes"], list) else state["classes"]
        self._steps, self._d0 = state["steps"], state["d0"]
        # An older state does not say how many rows its head has seen. It is taken to be enough for each weight.
        self._fitted_rows = state.get("fitted_rows", 0 if self.weight is None else 20 * self.weight.shape[1])
        self._memories = tuple(Memory(**storage.with_float64(memory)) for memory in state.get("memories", ()))
        self._filter = state.get("filter") and RowFilter.from_state(state["filter"], self._options)

    def _filter_for(self, task: Task, features: int, outputs: int) -> RowFilter:
        if self._filter is None:
            self._filter = RowFilter(task, features, outputs, self._options)
        return self._filter

    def _judge(self, row_filter: RowFilter, X: Tensor, y: Tensor, numbers: np.ndarray | None) -> Tensor:
        if X.shape[1] != row_filter.features:
            raise ValueError(f"`X` must have {row_filter.features} features, as before, got {X.shape[1]}.")
        if self.head is None and y.numel() == len(X) and row_filter.task == "classification":
            row_filter.outputs = max(row_filter.outputs, targets.count_outputs(y))
        mask = torch.from_numpy(row_filter.mask(X, y, numbers))
        warn(*row_filter.take_doubts())
        return mask

    def _check_options(self, call: str, task: str) -> None:
        self._warn_once(doubts.unused_options(self._options, self._memory_size, call, task))

    def _warn_once(self, messages: Iterable[str]) -> None:
        new = [message for message in messages if message not in self._told]
        self._told |= set(new)
        warn(*map(FitWarning, new))

    def _current(self) -> Head | None:
        if self.head is None:
            return self._own
        weight = self.head.weight.detach()
        return weight, weight.new_zeros(len(weight)) if self.head.bias is None else self.head.bias.detach()

    def _assign(self, weight: Tensor, bias: Tensor, rows: Rows | None = None) -> None:
        """Write the head. One of the trainer's own takes the device and precision of `rows`."""
        if self.head is not None:
            return write_head(self.head, weight, bias)
        if rows is not None:
            like = to_device(torch.empty(0, dtype=rows.dtype, device=rows.device), rows.source.device)
            weight, bias = converted(weight, like), converted(bias, like)
        check_finite(weight, bias)
        self._own = weight.clone(memory_format=torch.contiguous_format), bias.clone()
