"""The loop as an object: step by step on mini-batches, or all at once."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor, nn

from ._classes.head import batch as classes_batch
from ._core.checks import check_choice, check_side
from ._core.numerics import plain_numerics
from ._core.warnings import warn
from ._fit import AboutRows, run
from ._inputs.arrays import Array, is_text, to_tensor
from ._inputs.dataset import read_dataset
from ._inputs.task import read_values
from ._inputs.votes import Votes
from ._loop.iteration import Progress
from ._loop.options import Options, Penalty, Solver, Task, UpdateName
from ._regression import batch as regression_batch
from ._regression.solve import rounding_error
from ._results import AnyResult, ClassificationResult, storage
from ._rows.rows import Rows
from .schedules import Schedule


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
        head: An `nn.Linear` to update in place. Without one, the first batch sets the shapes.
        update: `"fc"` solves for the kept rows, and `"gd"` takes one gradient step on them.
        solver: `"lstsq"` solves each FC step of a regression with `torch.linalg.lstsq` on a copy of the kept rows.
            `"auto"` gives the same answer by the quickest safe way.
        lr: The GD step, on the gradient of the mean loss. `None` derives it from the data.
        task: As in `fit`, except that `step` takes all floats as regression.

    The other arguments are those of `fit`.
    """

    def __init__(
        self,
        head: nn.Linear | None = None,
        *,
        update: UpdateName = "fc",
        solver: Solver = "auto",
        schedule: Schedule | None = None,
        sparsity: int | None = None,
        l2: Penalty = 0.0,
        fit_intercept: bool = True,
        lr: float | None = None,
        seed: int = 0,
        task: Task = "auto",
    ) -> None:
        if head is not None and not isinstance(head, nn.Linear):
            raise TypeError(f"`head` must be an nn.Linear or None, got {type(head).__name__}.")
        check_choice("task", task, get_args(Task))
        self.head, self.task = head, task
        self._options = Options(update, solver, schedule, sparsity, l2, fit_intercept, lr, seed=seed)
        if head is not None and head.bias is None:
            self._options = replace(self._options, fit_intercept=False)
        self._own: tuple[Tensor, Tensor] | None = None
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

    def step(self, X: Any, y: Any) -> Step:
        """Mask this batch by the current head's residuals, and take one step on the rest.

        Class labels are the numbers of the head's outputs, or after `fit`, the labels that it saw.
        """
        with plain_numerics():
            data = read_dataset(X, y)
            rows, head, options, y = data.rows, self._current(), self._options, data.y
            if isinstance(y, Votes) or self.task == "multilabel":
                raise ValueError(
                    "`y` must hold one class or real targets per row in `step`, got votes or tags. Use `fit`."
                )
            if head is not None:
                self._check_fits(head[0], rows.features, rows.source.device)
            if self._is_regression(y, head):
                targets, _ = read_values(data.y, rows.device, rows.group)
                if head is not None and targets.shape[1] != len(head[0]):
                    raise ValueError(f"`y` must have the head's {len(head[0])} outputs, got {targets.shape[1]}.")
                weight, bias, mask, residuals, d0 = regression_batch.step_on_batch(
                    rows,
                    targets.double().T.contiguous(),
                    rounding_error(targets.dtype),
                    head,
                    options,
                    self._steps,
                    self._d0,
                )
                mask, residuals, losses = mask.T, residuals.T, residuals.T**2
            else:
                labels, head = self._read_labels(y, rows, head)
                weight, bias, mask, residuals = classes_batch.step_on_batch(rows, labels, *head, options, self._steps)
                losses, d0 = residuals, None
            self._assign(weight.to(rows.dtype).to(rows.source.device), bias.to(rows.dtype).to(rows.source.device))
            self._steps, self._d0 = self._steps + 1, d0
            loss = losses.where(mask, 0.0).sum() / mask.sum().clamp(min=1)
            parts = mask.reshape(y.shape), residuals.reshape(y.shape).to(rows.dtype), loss.to(rows.dtype)
            return Step(*(part.to(rows.source.device) for part in parts))

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        max_iter: int | None = None,
        progress: Progress = "auto",
    ) -> AnyResult:
        """Run the loop of `torch_adacrr.fit` and return its result.

        It starts afresh, and writes the head only at the end: an error or Ctrl-C leaves the head as it was.
        """
        options = replace(self._options, max_iter=max_iter)
        if self.head is not None and isinstance(X, Tensor) and X.ndim == 2:
            self._check_fits(self.head.weight, X.shape[1], X.device)
        result, doubts = run(X, y, options, AboutRows(sample_weight), task=self.task, progress=progress)
        with plain_numerics():
            self._assign(result.weight.clone(), result.bias.clone())
        self._classes = result.classes if isinstance(result, ClassificationResult) else None
        warn(*doubts)
        return result

    def state_dict(self) -> dict[str, Any]:
        """The head and the schedule's position, as values that `torch.load(weights_only=True)` accepts."""
        state = {
            "weight": self.weight,
            "bias": self.bias,
            "classes": self._classes,
            "steps": self._steps,
            "d0": self._d0,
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

    def _current(self) -> tuple[Tensor, Tensor] | None:
        if self.head is None:
            return self._own
        weight = self.head.weight.detach()
        return weight, weight.new_zeros(len(weight)) if self.head.bias is None else self.head.bias.detach()

    def _assign(self, weight: Tensor, bias: Tensor) -> None:
        if self.head is not None:
            if weight.shape != self.head.weight.shape:
                raise ValueError(
                    f"`head` must have {weight.shape[1]} inputs and {len(weight)} outputs (one per target or class), "
                    f"got {self.head.in_features} and {self.head.out_features}."
                )
            weight, bias = weight.to(self.head.weight), bias.to(self.head.weight)
        if not (weight.isfinite().all() and bias.isfinite().all()):
            raise FloatingPointError(
                f"The weights overflow {weight.dtype}, so the head was left as it was. Lower `lr`."
            )
        if self.head is None:
            self._own = weight.contiguous(), bias
            return
        self.head.weight.copy_(weight)
        if self.head.bias is not None:
            self.head.bias.copy_(bias)

    @staticmethod
    def _check_fits(weight: Tensor, features: int, device: torch.device) -> None:
        if weight.shape[1] != features:
            raise ValueError(f"`X` must have the head's {weight.shape[1]} features, got {features}.")
        if weight.device != device:
            raise ValueError(f"`X` and `head` must be on the same device, got {device} and {weight.device}.")

    def _is_regression(self, y: Array, head: tuple[Tensor, Tensor] | None) -> bool:
        if self.task != "auto":
            return self.task == "regression"
        if self._classes is not None or is_text(y):
            return False
        return to_tensor(y[:0]).is_floating_point() or (head is not None and len(head[0]) == 1)

    def _read_labels(
        self, y: Array, rows: Rows, head: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The output number of each label, and the head, made if this is the first batch."""
        self._options.refuse_schedule()
        if y.shape[1:] not in ((), (1,)):
            raise ValueError(f"`y` must hold one label per row, got shape {tuple(y.shape)}. Or set task='regression'.")
        if self._classes is not None:
            numbers = {name: number for number, name in enumerate(self._classes.tolist())}
            labels = torch.tensor([numbers.get(name, -1) for name in y.reshape(-1).tolist()], device=rows.device)
        elif is_text(y):
            raise TypeError(
                "`y` must hold the numbers of the head's outputs until `fit` has seen the classes, got text."
            )
        else:
            labels = to_tensor(y).to(rows.device).reshape(-1).double()
        if head is None:
            outputs = max(int(labels.nan_to_num(0.0).max()) + 1, 2)
            check_side(outputs, "classes in `y`", "Number them from 0, or pass task='regression'.")
            weight = torch.zeros(outputs, rows.features, dtype=rows.dtype, device=rows.device)
            head = weight, weight.new_zeros(outputs)
        unknown = ((labels < 0) | (labels >= len(head[0])) | (labels != labels.long())).nonzero()
        if len(unknown):
            found = y.reshape(-1)[int(unknown[0])].item()
            raise ValueError(f"`y` must hold one of the head's {len(head[0])} classes, got {found!r}.")
        return labels.long(), head
