"""The paper's own parts of a step: its start, its plain gradient step, and its sparse step on one batch."""

import math

from torch import Tensor

from .._loop.options import Options
from .._regression.solve import scheduled_start
from .._rows.curvature import curvature
from .._rows.rows import Rows
from .head import Head, forward, pruned
from .least_squares import least_squares
from .losses import Loss


def start(X: Tensor, y: Tensor, head: Head, is_given: bool, options: Options) -> tuple[Head, Tensor]:
    """Return the head that a schedule starts from, and each output's `d0`. Both are found as in `fit`."""
    solved = not is_given and options.update == "fc"
    weight, bias, d0 = (part.to(X) for part in scheduled_start(X, y - forward(X, head), options, solved))
    return (head[0] + weight, head[1] + bias), d0


def gradient_step(X: Tensor, loss: Loss, mask: Tensor, head: Head, options: Options) -> Head:
    """Return `w + lr · X_Sᵀ r_S / n`, with `lr = 1 / λ_max` unless it is given."""
    l2, errors = options.fixed_l2 or 0.0, loss.errors(forward(X, head), mask)[0]
    lr = options.lr or 1 / (curvature(Rows.of(X), options.fit_intercept).to(X.dtype) + l2 / len(X))
    weight = pruned(head[0] + lr / len(X) * (errors.T @ X - l2 * head[0]), X.square().sum(0), options.sparsity)
    return weight, head[1] + lr * errors.mean(0) * options.fit_intercept


def sparse_step(X: Tensor, y: Tensor, mask: Tensor, head: Head, options: Options) -> Head:
    """Take one round of subspace pursuit: solve on the support and the steepest columns, prune, and solve again."""
    assert options.sparsity is not None
    centred = X - X.mean(0) * options.fit_intercept
    squares, residuals = centred.square().sum(0), (y - forward(X, head)).where(mask, 0.0)
    residuals -= mask * residuals.sum(0) / mask.sum(0).clamp(min=1) * options.fit_intercept
    promise = ((residuals.T @ centred).square() / squares).nan_to_num(0.0, 0.0).masked_fill(head[0] != 0, math.inf)
    for count in (min(2 * options.sparsity, X.shape[1]), options.sparsity):
        head = least_squares(X, y, mask, head, options, promise.topk(count).indices)
        promise = head[0].square() * squares
    return head
