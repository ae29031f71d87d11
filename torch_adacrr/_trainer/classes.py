"""The parts of a step on class labels. A head with one output is the logit of class 1 against class 0."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.checks import check_side
from .._core.numerics import CPU, converted
from .._filter.targets import IGNORED_LABEL
from .._inputs.arrays import Array, is_text, to_tensor
from .._loop.options import Options, Task
from .._rows.curvature import curvature
from .._rows.rows import Rows
from .head import Head, largest_weights


def is_regression(y: Array, task: Task, head: Head | None, classes: Array | None) -> bool:
    if task != "auto":
        return task == "regression"
    if classes is not None or is_text(y):
        return False
    y = to_tensor(y)
    if y.is_floating_point() or head is None or len(head[0]) > 1:
        return y.is_floating_point()
    return not ((y == 0) | (y == 1) | (y.long() == IGNORED_LABEL)).all()


def output_numbers(y: Array, classes: Array | None, head: Head | None, device: torch.device = CPU) -> Tensor:
    """Return each label as the number of its output. `classes` are the labels that `fit` saw, if it was called."""
    if y.shape[1:] not in ((), (1,)):
        raise ValueError(f"`y` must hold one label per row, got shape {tuple(y.shape)}. Or set task='regression'.")
    if classes is not None:
        known = {IGNORED_LABEL: IGNORED_LABEL} | {name: number for number, name in enumerate(classes.tolist())}
        numbers = torch.tensor([known.get(name, -1) for name in y.reshape(-1).tolist()], device=device)
    elif is_text(y):
        raise TypeError("`y` must hold the numbers of the head's outputs until `fit` has seen the classes, got text.")
    else:
        numbers = to_tensor(y).to(device).reshape(-1)
    labels = numbers.long()
    wrong = ((labels < 0) & (labels != IGNORED_LABEL)) | (labels != numbers)
    if wrong.any():
        count = "" if head is None else f"{max(len(head[0]), 2)} "
        found = y.reshape(-1)[int(wrong.nonzero()[0])].item()
        raise ValueError(f"`y` must hold one of the head's {count}classes, got {found!r}.")
    return labels


def head_for(labels: Tensor, X: Tensor, head: Head | None, grow: bool) -> Head:
    """Return the head in the precision of `X`. With `grow`, it gains an output for each class that it has not met."""
    needed = int(labels.max()) + 1
    weight, bias = (
        (X.new_zeros(2, X.shape[1]), X.new_zeros(2)) if head is None else (converted(part, X) for part in head)
    )
    if needed <= max(len(weight), 2):
        return weight, bias
    if not grow or len(weight) == 1:
        outputs = max(len(weight), 2)
        raise ValueError(f"`y` must hold one of the head's {outputs} classes, got {int(labels[labels >= outputs][0])}.")
    check_side(needed, "classes in `y`", "Number them from 0, or pass task='regression'.")
    return pad(weight, (0, 0, 0, needed - len(weight))), pad(bias, (0, needed - len(weight)))


def cross_entropy(X: Tensor, labels: Tensor, head: Head) -> tuple[Tensor, Tensor]:
    """Return each row's loss, which is zero for an ignored row, and its gradient by each of the head's outputs."""
    logits = torch.addmm(head[1], X, head[0].T)
    logs = (pad(logits, (1, 0)) if logits.shape[1] == 1 else logits).log_softmax(1)
    given = torch.zeros_like(logs).scatter_(1, labels.clamp(min=0)[:, None], 1.0)
    return -logs.where(given > 0, 0.0).sum(1) * (labels >= 0), (logs.exp() - given)[:, -logits.shape[1] :]


def gradient_step(X: Tensor, errors: Tensor, head: Head, options: Options, rows: Rows) -> Head:
    """Return the head after one step on the mean loss. The `errors` of masked rows are zero."""
    l2 = options.fixed_l2 or 0.0
    # Cross-entropy curves at most half as much as squared error does.
    lr = options.lr or 1 / (curvature(rows, options.fit_intercept).to(X.dtype) / 2 + l2 / len(X))
    weight = head[0] - lr / len(X) * (errors.T @ X + l2 * head[0])
    if options.sparsity is not None:
        weight = weight * largest_weights(pad(weight, (0, 1)).T, X.square().sum(0), options.sparsity)[:-1].T
    return weight, head[1] - lr * errors.mean(0) * options.fit_intercept
