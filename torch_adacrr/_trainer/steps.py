"""One step of the trainer on one mini-batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._classes.head import batch as classes_batch
from .._core.checks import check_side
from .._core.numerics import to_device
from .._inputs.arrays import Array, is_text, to_tensor
from .._inputs.task import read_values
from .._loop.options import Options, Task
from .._regression import batch as regression_batch
from .._regression.solve import rounding_error
from .._rows.rows import Rows
from .head import Head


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


def is_regression(y: Array, task: Task, head: Head | None, classes: Array | None) -> bool:
    if task != "auto":
        return task == "regression"
    if classes is not None or is_text(y):
        return False
    return to_tensor(y[:0]).is_floating_point() or (head is not None and len(head[0]) == 1)


def regression_step(
    rows: Rows, y: Array, head: Head | None, options: Options, steps: int, d0: Tensor | None
) -> tuple[Head, Step, Tensor | None]:
    """Return the moved head, what the step saw, and the schedule's starting error."""
    targets, _ = read_values(y, rows.device, rows.group)
    if head is not None and targets.shape[1] != len(head[0]):
        raise ValueError(f"`y` must have the head's {len(head[0])} outputs, got {targets.shape[1]}.")
    weight, bias, mask, residuals, d0 = regression_batch.step_on_batch(
        rows, targets.double().T.contiguous(), rounding_error(targets.dtype), head, options, steps, d0
    )
    return *_for_caller(rows, y, (weight, bias), mask.T, residuals.T, residuals.T**2), d0


def class_step(
    rows: Rows, y: Array, head: Head | None, options: Options, steps: int, classes: Array | None
) -> tuple[Head, Step]:
    """Return the moved head and what the step saw. `classes` are the labels that `fit` saw, if it was called."""
    options.refuse_schedule()
    labels = _output_numbers(y, classes, rows.device)
    if head is None:
        outputs = max(int(labels.nan_to_num(0.0).max()) + 1, 2)
        check_side(outputs, "classes in `y`", "Number them from 0, or pass task='regression'.")
        zeros = torch.zeros(outputs, rows.features, dtype=rows.dtype, device=rows.device)
        head = zeros, zeros.new_zeros(outputs)
    for row in ((labels < 0) | (labels >= len(head[0])) | (labels != labels.long())).nonzero()[:1, 0].tolist():
        raise ValueError(f"`y` must hold one of the head's {len(head[0])} classes, got {y.reshape(-1)[row].item()!r}.")
    weight, bias, mask, losses = classes_batch.step_on_batch(rows, labels.long(), *head, options, steps)
    return _for_caller(rows, y, (weight, bias), mask, losses, losses)


def _output_numbers(y: Array, classes: Array | None, device: torch.device) -> Tensor:
    if y.shape[1:] not in ((), (1,)):
        raise ValueError(f"`y` must hold one label per row, got shape {tuple(y.shape)}. Or set task='regression'.")
    if classes is not None:
        numbers = {name: number for number, name in enumerate(classes.tolist())}
        return torch.tensor([numbers.get(name, -1) for name in y.reshape(-1).tolist()], device=device)
    if is_text(y):
        raise TypeError("`y` must hold the numbers of the head's outputs until `fit` has seen the classes, got text.")
    return to_tensor(y).to(device).reshape(-1).double()


def _for_caller(rows: Rows, y: Array, head: Head, mask: Tensor, residuals: Tensor, losses: Tensor) -> tuple[Head, Step]:
    """Return the head and the `Step` on the device of `X`, and in its precision."""
    loss, device = losses.where(mask, 0.0).sum() / mask.sum().clamp(min=1), rows.source.device
    weight, bias, residuals, loss = (to_device(part.to(rows.dtype), device) for part in (*head, residuals, loss))
    return (weight, bias), Step(mask.reshape(y.shape).to(device), residuals.reshape(y.shape), loss)
