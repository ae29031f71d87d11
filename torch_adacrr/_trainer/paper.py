"""The paper's own parts of a step: its start, its plain gradient step, and its sparse step on one batch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core import cut
from .._core.centre import better_centre
from .._loop.options import Options
from .._rows.curvature import curvature
from .._rows.rows import Rows
from .head import Head, predict, pruned
from .least_squares import least_squares
from .losses import Loss


def start(X: Tensor, y: Tensor, head: Head, is_given: bool, options: Options) -> tuple[Head, Tensor]:
    """Return the head that a schedule starts from, and each output's `d0`: the schedule's, or the paper's estimate."""
    assert options.schedule is not None
    finite, from_least_squares = y.isfinite(), not is_given and options.update == "fc"
    rows, size = finite.sum(0).clamp(min=2).to(X.dtype), X.shape[1] + options.fit_intercept
    # This is all that is known where there are too many features to solve for.
    bound = (y - predict(X, head)).where(finite, 0.0).norm(dim=0) / rows.sqrt()
    if not options.is_sparse(X.shape[1]) and (options.schedule.d0 is None or from_least_squares):
        solved = least_squares(X, y, finite, head, replace(options, l2=0.0), None)
        bound = ((predict(X, solved) - predict(X, head)) * finite).norm(dim=0) / rows.sqrt()
        if from_least_squares:
            head, slack = solved, 1 + 4 * (size * rows.log() / rows).sqrt()
            bound = 2 * slack * math.sqrt(size) / rows * (y - predict(X, head)).where(finite, 0.0).norm(dim=0)
    if from_least_squares and options.fit_intercept:  # the clean rows need not lie round least squares' intercept
        residuals = (y - predict(X, head)).T
        unit, none = cut.typical_size(residuals), residuals.new_zeros(len(residuals), 1)
        ordered = residuals.nan_to_num(math.inf, math.inf, math.inf).sort().values
        head = head[0], head[1] + (better_centre(ordered / unit, none, none) * unit)[:, 0]
    return head, bound if options.schedule.d0 is None else torch.full_like(bound, options.schedule.d0)


def gradient_step(X: Tensor, loss: Loss, mask: Tensor, head: Head, options: Options) -> Head:
    """Return `w + lr · X_Sᵀ r_S / n`, with `lr = 1 / λ_max` unless it is given."""
    l2, errors = options.fixed_l2 or 0.0, loss.errors(predict(X, head), mask)
    lr = options.lr or 1 / (curvature(Rows.of(X), options.fit_intercept).to(X.dtype) + l2 / len(X))
    weight = pruned(head[0] + lr / len(X) * (errors.T @ X - l2 * head[0]), X.square().sum(0), options.sparsity)
    return weight, head[1] + lr * errors.mean(0) * options.fit_intercept


def sparse_step(X: Tensor, y: Tensor, mask: Tensor, head: Head, options: Options) -> Head:
    """Take one round of subspace pursuit: solve on the support and the steepest columns, prune, and solve again."""
    assert options.sparsity is not None
    centred = X - X.mean(0) * options.fit_intercept
    squares, residuals = centred.square().sum(0), (y - predict(X, head)).where(mask, 0.0)
    residuals -= mask * residuals.sum(0) / mask.sum(0).clamp(min=1) * options.fit_intercept
    promise = ((residuals.T @ centred).square() / squares).nan_to_num(0.0, 0.0).masked_fill(head[0] != 0, math.inf)
    for count in (min(2 * options.sparsity, X.shape[1]), options.sparsity):
        head = least_squares(X, y, mask, head, options, promise.topk(count).indices)
        promise = head[0].square() * squares
    return head
