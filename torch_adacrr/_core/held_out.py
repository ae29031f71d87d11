"""Predictions for rows by heads that did not see their labels, and how well those agree with the labels."""

import math

import torch
from torch import Tensor

from .intervals import Interval, Z
from .numerics import CPU, count_alike, seeded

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


def left_out(fitted: Tensor, residuals: Tensor, leverages: Tensor, mean: Tensor, shares: Tensor) -> Tensor:
    """Return each row's prediction by a ridge without it. `shares` are the rows' parts in the targets' `mean`.

    That mean is held still. Leaving a high target out lowers it, which would rank random targets backwards. It also
    stands in where the fit follows a row so closely that rounding hides what the others would say.
    """
    moved = (fitted + residuals - mean) * shares / (1 - shares) - residuals * leverages / (1 - leverages)
    return (fitted + moved).where(1 - leverages > torch.finfo(leverages.dtype).eps ** 0.4, mean)


def copies(hashes: Tensor, target_hashes: Tensor) -> Tensor:
    """Return how many rows each is left out with. Equal rows whose targets differ are a category, and no copies."""
    alike = count_alike(hashes)
    return alike.where(alike == count_alike(hashes + target_hashes), 1)


def accuracy(chances: Tensor, given: Tensor) -> tuple[Interval, float]:
    """Return that of `(rows, classes)` probabilities, and a constant's. `given` is negative where there is no label."""
    sizes = (given + 1).bincount(minlength=2)[1:]
    right, commonest, rows = torch.stack([(chances.argmax(1) == given).sum(), sizes.max(), sizes.sum()]).tolist()
    return Interval.of_share(right / max(rows, 1), rows), commonest / max(rows, 1)


def area_under_curve(chances: Tensor, given: Tensor) -> tuple[Interval, float]:
    """The same for `(rows, tags)`, as the mean AUC. By accuracy, a constant would win wherever tags are rare."""
    known, tagged = given >= 0, given == 1
    ordered = chances.where(known, torch.inf).T.contiguous()
    below, up_to = (torch.searchsorted(ordered.sort().values, ordered, right=right) for right in (False, True))
    ones, zeros = tagged.sum(0), (given == 0).sum(0)
    areas = (((below + up_to) * tagged.T).sum(1) - ones * ones) / (2 * ones * zeros)
    area, rows = torch.stack([areas.nanmean().nan_to_num(0.5), ones.minimum(zeros).sum()]).tolist()
    return Interval.of_share(area, min(rows, len(given))), 0.5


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
