"""Other places to descend from, in case least squares led to the wrong group of rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.centre import densest_windows
from ..._core.numerics import CPU, seeded
from ..linear.design import Design
from ..linear.penalty import SHORT_ROWS_PER_FEATURE, is_short
from ..linear.updates import DenseUpdate
from ..special.targets import SUMMARY_ROWS
from .descent import Regression, State

# Concentration steps start from the densest windows of the residuals that hold these shares of the rows.
WINDOWS = (0.3, 0.1, 0.03)
# The rows of low leverage are this share of all.
CENTRAL_SHARE = 0.5
# They are worth a start if some row lies this many times as far out as they do.
FAR = 2.0
# Exact fits through random rows are tried this many times, with up to this many features. With more, none is clean.
SUBSETS = 256
SUBSET_FEATURES = 12
# A fit is plainly right if, over at least this many kept rows, no test of it fails by this many deviations.
TESTABLE_ROWS = 1000
TEST_DEVIATIONS = 4.5
# And if its noise has under this share of its predictions' variance. A fit between two lines looks Gaussian too.
PLAIN_NOISE = 0.04


class Start(NamedTuple):
    """Concentration steps from `theta`, each of which keeps about `share` of the `allowed` rows."""

    theta: Tensor | None  # `None` is least squares on the allowed rows
    allowed: Tensor
    share: float
    useful: Tensor  # per output


def dropped_rows_start(problem: Regression, best: State) -> Start:
    """Return a start among the rows that `best` dropped. They may follow another line, and be the larger group."""
    dropped = problem.usable() & ~best.mask
    enough = torch.maximum(best.kept / 2, 2 * best.parameters).clamp(min=2 * _fewest_rows(problem))
    return Start(None, dropped, 0.5, problem.count(dropped) > enough)


def other_starts(problem: Regression, best: State) -> list[Start]:
    """Return starts from the densest residuals, from the central rows, and from an exact fit through a few rows."""
    design, usable, starts = problem.design, problem.usable(), []
    rows, always = design.rows.total, torch.ones_like(best.kept, dtype=torch.bool)
    centres = densest_windows(problem.sorted_sample(problem.residuals(best)), WINDOWS) * design.intercept
    for share, centre in zip(WINDOWS, centres.split(1, dim=1), strict=True):
        distinct = (share == WINDOWS[0]) | (share * rows > 2 * best.parameters + 10) & design.intercept
        starts.append(Start(best.moved(centre).theta, usable, share, distinct & (share * rows > _fewest_rows(problem))))
    if isinstance(problem.update, DenseUpdate) and rows > 2 * design.features:
        starts += [Start(None, usable & rows, 0.5, always & far) for rows, far in _central_rows(design)]
        if design.features <= SUBSET_FEATURES:
            starts.append(Start(_best_exact_fit(problem, best), usable, WINDOWS[0], always))
    return starts


def plainly_right(problem: Regression, state: State) -> Tensor:
    """Whether the kept residuals are one Gaussian, whatever the fitted value, and no kept row is far out."""
    design, picked = problem.design, problem.design.rows.pick(2**14)
    residuals, fitted = problem.targets.voting(problem.residuals(state))[:, picked], problem.fitted(state)[:, picked]
    used = state.mask[:, picked] & ~residuals.isnan()
    rows = problem.count(used).clamp(min=1)

    def means(*values: Tensor) -> tuple[Tensor, ...]:
        return (problem.group.sum(torch.stack(values).where(used, design.zero).sum(2, keepdim=True)) / rows).unbind()

    squares = residuals**2
    size, variance, level = means(residuals.abs(), squares, fitted)
    error, signal = squares - variance, (fitted - level) ** 2
    product, error_spread, signal_mean, signal_square = means(error * signal, error**2, signal, signal**2)
    # Geary's ratio feels a narrow peak, and unlike kurtosis is not set off by a little junk inside the cut.
    peakedness = (size * variance.rsqrt() - math.sqrt(2 / math.pi)) ** 2 / (1 - 3 / math.pi)
    dependence = product**2 / (error_spread * (signal_square - signal_mean**2))
    right = (rows >= TESTABLE_ROWS) & ~(torch.maximum(peakedness, dependence) * rows > TEST_DEVIATIONS**2)
    right &= variance < PLAIN_NOISE * signal_mean
    if isinstance(problem.update, DenseUpdate):
        system = problem.update.equations(state.mask)
        mean_distance = (system.column_variances() * design.inverse_spread**2).sum(1, keepdim=True)
        near, usual, far = (design.usual_distances[len(design.usual_distances) * tenths // 10] for tenths in (1, 5, 9))
        # A few rows very far out raise the mean distance, and many a little way out skew the distances.
        right &= (mean_distance <= 1.25 * usual + 1) & (far.sqrt() - usual.sqrt() <= 2 * (usual.sqrt() - near.sqrt()))
    return right


def _fewest_rows(problem: Regression) -> int:
    """Return the smallest group worth looking for. With many features, a smaller one is tight only by overfitting."""
    design = problem.design
    return SHORT_ROWS_PER_FEATURE[0] * design.features * (is_short(design) and isinstance(problem.update, DenseUpdate))


def _central_rows(design: Design) -> Iterator[tuple[Tensor, Tensor]]:
    """Return two masks of the rows nearest the features' centre: by the sum over the columns, and by the worst column.

    Each comes with whether any row is far by that measure. In a wide, even embedding none is.
    A column's centre and spread are those of its shortest half, which far rows cannot move until they are half of all.
    """
    sampled = design.transform(
        design.rows.gather(design.rows.pick(max(256, min(SUMMARY_ROWS, 2**17 // design.features))))
    )
    ordered, half = sampled.T.sort().values, len(sampled) // 2
    widths, first = (ordered[:, half:] - ordered[:, : len(sampled) - half]).min(1)
    centre, inverse = ordered.gather(1, first[:, None])[:, 0] + widths / 2, (1 / widths).where(widths > 0, 0.0)
    inverse *= design.inverse_spread > 0

    def distances(X: Tensor) -> Tensor:
        squares = (X - centre).mul_(inverse).square_()
        return torch.stack([squares.sum(1), squares.amax(1)])

    limits = distances(sampled).sort().values[:, int(CENTRAL_SHARE * len(sampled)), None]
    every = torch.cat([limits[:, :0], *(distances(X) for _, X in design.chunks())], 1)
    return zip(every <= limits, design.group.sum((every > FAR**2 * limits).sum(1)) > 0, strict=True)


def _best_exact_fit(problem: Regression, best: State) -> Tensor:
    """Of the lines through a few random rows, the one with the least median residual."""
    design, picked = problem.design, problem.design.rows.pick(4 * SUBSETS)
    X = torch.nn.functional.pad(design.transform(design.rows.gather(picked)).double(), (0, 1), value=design.intercept)
    y = problem.group.concat(problem.targets.y[:, picked], dim=1)
    draws = torch.rand(SUBSETS, len(X), generator=seeded(0), device=CPU, dtype=torch.float32)
    # Rows are drawn by the rank of their residual, so their order and the user's seed play no part.
    ranked = (y - best.theta @ X.T).float().argsort(dim=1, stable=True)
    subsets = ranked[:, draws.topk(design.features + design.intercept).indices.to(X.device)]
    size = X.abs().mean(0).clamp(min=1e-30)
    A, b = X[subsets] / size, y.gather(1, subsets.flatten(1)).view_as(subsets)[..., None]
    ridge = 1e-12 * torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
    thetas = torch.linalg.solve_ex(A.mT @ A + ridge, A.mT @ b).result[..., 0] / size
    errors = (y[:, None] - thetas @ X.T).abs_().float().nan_to_num_(math.inf)
    medians = errors.topk((len(X) + subsets.shape[2] + 1) // 2, largest=False, sorted=False).values.amax(2)
    return thetas[torch.arange(len(y), device=X.device), medians.argmin(1)].nan_to_num(0.0, 0.0, 0.0)
