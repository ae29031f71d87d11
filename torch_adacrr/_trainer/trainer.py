"""The loop as an object: step by step on mini-batches, or all at once."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
from torch import Tensor, nn

from .._core.checks import check_choice
from .._core.numerics import plain_numerics
from .._core.warnings import warn
from .._fit import AboutRows, run
from .._inputs.arrays import Array
from .._inputs.dataset import read_dataset
from .._inputs.votes import Votes
from .._loop.iteration import Progress
from .._loop.options import Options, Penalty, Solver, Task, UpdateName
from .._results import AnyResult, ClassificationResult, storage
from ..schedules import Schedule
from .head import Head, check_features, check_finite, write_head
from .steps import Step, class_step, is_regression, regression_step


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
                check_features(head[0], rows.features, rows.source.device)
            if is_regression(y, self.task, head, self._classes):
                moved, step, d0 = regression_step(rows, y, head, options, self._steps, self._d0)
            else:
                (moved, step), d0 = class_step(rows, y, head, options, self._steps, self._classes), None
            self._assign(*moved)
            self._steps, self._d0 = self._steps + 1, d0
            return step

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
            check_features(self.head.weight, X.shape[1], X.device)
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

    def _current(self) -> Head | None:
        if self.head is None:
            return self._own
        weight = self.head.weight.detach()
        return weight, weight.new_zeros(len(weight)) if self.head.bias is None else self.head.bias.detach()

    def _assign(self, weight: Tensor, bias: Tensor) -> None:
        if self.head is None:
            check_finite(weight, bias)
            self._own = weight.contiguous(), bias
        else:
            write_head(self.head, weight, bias)
