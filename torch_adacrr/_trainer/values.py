"""The parts of a step on real targets. `X` ends with a column of ones, and the weights with the bias."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import cut
from .._core.centre import better_centre
from .._core.numerics import converted
from .._loop.options import Options
from .._rows.curvature import curvature
from .._rows.rows import Rows
from .head import Head, largest_weights
from .memory import Memory, ridged

# A batch with fewer rows than this finds its cut together with the latest residuals.
CUT_ROWS = 512


def start(X: Tensor, y: Tensor, head: Head | None, d0: Tensor | None, options: Options) -> tuple[Tensor, Tensor | None]:
    """Return the `(features + 1, outputs)` weights to step from, and under a schedule the bound on their error."""
    if head is not None and y.shape[1] != len(head[0]):
        raise ValueError(f"`y` must have the head's {len(head[0])} outputs, got {y.shape[1]}.")
    weights = (
        X.new_zeros(X.shape[1], y.shape[1]) if head is None else converted(torch.cat([head[0].T, head[1][None]]), X)
    )
    if options.schedule is None or d0 is not None:
        return weights, None if d0 is None else converted(d0, X).flatten()
    bounds = []
    for output, finite in enumerate(y.isfinite().T):
        weights[:, output], bound = _first_weights(X[finite], y[finite, output], weights[:, output], head, options)
        bounds.append(bound)
    return weights, torch.stack(bounds)


def _first_weights(X: Tensor, y: Tensor, weights: Tensor, head: Head | None, options: Options) -> tuple[Tensor, Tensor]:
    """Return the paper's start for one output, and the schedule's `d0` or else the paper's estimate of it."""
    assert options.schedule is not None
    given, rows, features = options.schedule.d0, max(len(X), 2), X.shape[1] - 1
    residuals, from_least_squares = y - X @ weights, head is None and options.update == "fc"
    bound = residuals.norm() / math.sqrt(rows)  # all that is known where there are too many features to solve for
    if not options.is_sparse(features) and (given is None or from_least_squares):
        change = _solve(X, y, weights, replace(options, l2=0.0))
        bound = (X @ change).norm() / math.sqrt(rows)
        if from_least_squares:
            weights, size = weights + change, features + options.fit_intercept
            residuals, slack = y - X @ weights, 1 + 4 * math.sqrt(size * math.log(rows) / rows)
            bound = 2 * slack * math.sqrt(size) / rows * residuals.norm()
    if head is None and options.update == "fc" and options.fit_intercept and len(X):
        weights = weights + pad(_centre(residuals), (features, 0))
    return weights, bound if given is None else torch.full_like(bound, given)


def automatic_mask(
    residuals: Tensor, floor: Tensor, memory: Memory, recall: bool, options: Options
) -> tuple[Tensor, Memory]:
    """Keep the tightest group of residuals, as far out as least squares gains by it. This rule is ours, not AdaHT.

    With `recall`, the latest residuals join this batch's. Residuals of exactly zero play no part, as padding and tied
    targets give those.
    `floor` is the rounding error of each prediction. Without it an exact fit's residuals would be taken for padding.
    """
    count, pooled = len(residuals), residuals
    if recall and memory.residuals is not None:
        pooled = torch.cat([residuals, memory.residuals[: max(CUT_ROWS - count, 0)]])
    if options.fit_intercept and options.update == "fc":
        centre = _centre(pooled)
        pooled, memory = pooled - centre, memory.shifted(centre)
    pooled = torch.cat([pooled[:count].where(pooled[:count] != 0, floor), pooled[count:]])
    sizes = pooled.abs().masked_fill(pooled == 0, math.nan) / (unit := cut.typical_size(pooled))
    width = cut.best_cut(cut.log_variances(cut.histogram(sizes)))[0] * unit
    return pooled[:count].abs() < width, memory._replace(residuals=pooled[:CUT_ROWS].clone())


def gradient_step(X: Tensor, kept_residuals: Tensor, weights: Tensor, options: Options, rows: Rows) -> Tensor:
    """Return `w + lr · X_Sᵀ r_S / n`, with the paper's `lr = 1 / λ_max` unless it is given."""
    l2, gradient = options.fixed_l2 or 0.0, kept_residuals @ X
    gradient[:-1] -= l2 * weights[:-1]
    gradient[-1] *= options.fit_intercept
    lr = options.lr or 1 / (curvature(rows, options.fit_intercept) + l2 / len(X))
    moved = weights + lr / len(X) * gradient
    return (
        moved
        if options.sparsity is None
        else moved * largest_weights(moved, X[:, :-1].square().sum(0), options.sparsity)
    )


def sparse_step(X: Tensor, y: Tensor, weights: Tensor, options: Options) -> Tensor:
    """Take one round of subspace pursuit: solve on the support and the steepest columns, prune, and solve again."""
    assert options.sparsity is not None
    if not len(X):
        return weights
    centred = X[:, :-1] - X[:, :-1].mean(0) * options.fit_intercept
    variances = centred.square().sum(0)
    steepness = (((y - X @ weights) @ centred).square() / variances).nan_to_num(0.0, 0.0)
    promise = steepness.masked_fill(weights[:-1] != 0, math.inf)
    for count in (min(2 * options.sparsity, len(promise)), options.sparsity):
        columns = pad(promise.topk(count).indices, (0, 1), value=len(promise))
        solved = weights[columns] + _solve(X[:, columns], y, weights[columns], options)
        weights = torch.zeros_like(weights).index_copy_(0, columns, solved)
        promise = weights[:-1].square() * variances
    return weights


def _solve(X: Tensor, y: Tensor, weights: Tensor, options: Options) -> Tensor:
    """Return the change that takes the `weights` to least squares on these rows."""
    A, b = ridged(torch.cat([X, y[:, None]], 1), weights, len(X), 0.0, options)
    return torch.linalg.lstsq(A, b, driver="gels").solution[:, 0]


def _centre(residuals: Tensor) -> Tensor:
    """Return how far the tightest group of residuals lies from zero, as `(1,)`."""
    ordered = residuals.nan_to_num(math.inf, math.inf, math.inf).sort().values[None]
    unit, none = cut.typical_size(residuals), ordered.new_zeros(1, 1)
    return better_centre(ordered / unit, none, none)[0] * unit
