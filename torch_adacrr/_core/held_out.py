"""Predictions for rows by heads that did not see their labels, and how well those agree with the labels."""

import math
from typing import Any

import torch
from torch import Tensor

from .intervals import Interval, Z, wilson
from .numerics import CPU, seeded

MOST_ROWS, SCORED_OUTPUTS = 20_000, 16
# Leverages are estimated along random directions, enough of them to err by about this much.
LEVERAGE_ERROR, LEAST_PROBES = 0.02, 8


def probes(root: Tensor, rows: int) -> Tensor:
    """Return `root` with fewer rows, which give about the same lengths. Exact leverages would cost more than a fit."""
    axes = root.shape[-2]
    count = max(LEAST_PROBES, math.ceil(2 * (axes / rows / LEVERAGE_ERROR) ** 2))
    if count >= axes:
        return root
    return torch.randn(count, axes, generator=seeded(0), device=CPU, dtype=torch.float32).to(root) @ root / count**0.5


def left_out(fitted: Tensor, residuals: Tensor, leverages: Tensor, centred: Tensor, shares: Tensor) -> Tensor:
    """Return each row's prediction by a ridge without it. `shares` are the rows' parts in the targets' mean.

    That mean is held still. Leaving a high target out lowers it, which would rank random targets backwards.
    """
    leverages = leverages.clamp(max=1 - 1e-9)
    return fitted - residuals * leverages / (1 - leverages) + centred * shares / (1 - shares).clamp(min=1e-9)


def accuracy(chances: Tensor, given: Tensor) -> dict[str, Any]:
    """Score `(rows, outputs, classes)` probabilities. `given` is negative where there is no label."""
    labelled, cells = given >= 0, (given >= 0).sum().clamp(min=1)
    sizes = torch.zeros_like(chances[0]).scatter_add_(1, given.clamp(min=0).T.long(), labelled.T.to(chances))
    counts = torch.stack(
        [(chances.argmax(2) == given).sum() / cells, sizes.amax(1).sum() / cells, labelled.any(1).sum()]
    )
    right, constant, rows = counts.tolist()
    score = Interval(right, *(wilson(right, 1 / max(rows, 1), z) for z in (-Z, Z)))
    return {"held_out_score": score, "_constant_score": constant}


def scored(outputs: int) -> slice:
    return slice(None, None, -(-outputs // SCORED_OUTPUTS))


def rank_correlation(predicted: Tensor, y: Tensor) -> Interval:
    """Return Spearman's, averaged over the columns, with the interval of Fisher's transform."""
    correlations, rows = [], (known := y.isfinite()).any(1).sum()
    for output in range(y.shape[1]):
        first, second = (_ranks(part[known[:, output], output]) for part in (predicted, y))
        correlations.append(first @ second / (first.norm() * second.norm()).clamp(min=1e-30))
    mean, count = torch.stack([torch.stack(correlations).mean(), rows]).tolist()
    centre, reach = math.atanh(min(max(mean, -0.999999), 0.999999)), Z * math.sqrt(1.06 / max(count - 3, 0.01))
    return Interval(mean, min(math.tanh(centre - reach), mean), max(math.tanh(centre + reach), mean))


def _ranks(values: Tensor) -> Tensor:
    """Return centred ranks. Ties share theirs."""
    _, places, counts = values.unique(return_inverse=True, return_counts=True)
    return (counts.cumsum(0) - (counts + len(values)) / 2).double()[places]
