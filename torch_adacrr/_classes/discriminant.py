"""Scorers that follow from sums over the rows: a shrunk linear discriminant, the class means, and the class sizes."""

from typing import NamedTuple

import torch
from torch import Tensor

# The pooled covariance is shrunk this far towards a sphere, as its small axes are poorly known.
SHRINKAGE = 0.2
# The covariance is kept along this many principal axes. Along the rest, only its diagonal counts.
COVARIANCE_AXES = 512
# Wrong labels alone move the classes' log sizes about this much, squared. Differences of that order are shrunk away.
SIZE_VARIANCE = 0.1
DISCRIMINANT, MEANS, SIZES = range(3)


class Discriminants(NamedTuple):
    heads: Tensor  # (3, axes + 1, folds, outputs, classes), in the order above
    precisions: Tensor  # (2, axes): about how much each axis counts in the first two's distances
    sizes: Tensor  # (2, folds, outputs, classes): the rows behind the means, by the posterior and as recorded
    reliability: Tensor  # (outputs,): the share of the recorded means' spread that is not the luck of few rows


def fit_discriminants(
    sums: Tensor, recorded_sums: Tensor, covariance: Tensor, variances: Tensor, rows: Tensor | int
) -> Discriminants:
    """From `weighted_sums` of shape `(axes + 1, folds, outputs, classes)`, and the `covariance` of all `rows`.

    `sums` are by the posterior. The class means go by the labels as recorded: where rows per class are few, the
    posterior is too rough to improve on those, and the mixture can then fall back on them.
    """
    sizes = torch.stack([sums[-1], recorded_sums[-1]]) + 1
    cleaned, recorded = sums[:-1] / sizes[0], recorded_sums[:-1] / sizes[1]
    weights, diagonal, sphere = _solve_pooled(cleaned, sums / rows, covariance, variances)
    discriminant = torch.cat([weights, (weights * cleaned).sum(0, keepdim=True) / -2])
    # A mean of few rows is longer by luck, which would count against its class. A tiny class keeps that handicap.
    dimensions = diagonal.sum() / sphere
    lengths = recorded.square().sum(0) / sphere - dimensions / sizes[MEANS].clamp(min=sizes[MEANS].mean() / 2)
    means = torch.cat([recorded / sphere, lengths[None] / -2])
    usual = sizes[0].square().sum(-1, keepdim=True) / sizes[0].sum(-1, keepdim=True)  # for a row, not for a class
    log_sizes = ((sums[-1] + 0.1) / usual).log()
    log_sizes *= log_sizes**2 / (log_sizes**2 + SIZE_VARIANCE + 3 / usual)
    heads = torch.stack([discriminant, means, torch.cat([torch.zeros_like(weights), log_sizes[None]])])

    precisions = 1 / torch.stack([diagonal.lerp(sphere, SHRINKAGE), sphere.expand_as(diagonal)])
    spread = (recorded.square().sum(0) * sizes[MEANS]).sum(-1) / sphere
    luck = dimensions * ((1 - 1 / sizes[MEANS]).sum(-1) - 1)
    return Discriminants(heads, precisions, sizes, (1 - luck / spread).nan_to_num(0.0).clamp(0.2, 1).mean(0))


def own_influence(fitted: Discriminants, weights: Tensor, Z: Tensor, masses: list[Tensor]) -> Tensor:
    """About how far rows raised their own mixed logits, by joining each class's means with these `masses`."""
    distances = ((fitted.precisions @ Z.square().T)[..., None] * weights[:SIZES, None])[:, :, None, :, None]
    shares = [mass / (sizes - mass).clamp_(min=1) for mass, sizes in zip(masses, fitted.sizes, strict=True)]
    return shares[0].mul_(distances[0]).addcmul_(shares[1], distances[1])


def _solve_pooled(means: Tensor, sums: Tensor, covariance: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The means times the inverse of the shrunk covariance within classes; its diagonal; and that diagonal's mean."""
    axes = len(covariance)
    leading = means[:axes].flatten(2).transpose(0, 1)
    # Tags share one covariance. With two classes, leaving their means in it changes only a discriminant's length.
    within = torch.baddbmm(covariance, leading, sums[:axes].flatten(2).permute(1, 2, 0), alpha=-(sums.shape[2] == 1))
    diagonal = torch.cat([within.diagonal(dim1=1, dim2=2).mean(0).clamp(min=0), variances[axes:]])
    sphere = diagonal.mean() + 1e-3 * variances.mean() + 1e-12
    within.mul_(1 - SHRINKAGE).diagonal(dim1=1, dim2=2).add_(SHRINKAGE * sphere)
    solved = torch.cholesky_solve(leading, torch.linalg.cholesky_ex(within).L).nan_to_num(0.0, 0.0, 0.0)
    rest = means[axes:] / diagonal[axes:, None, None, None].lerp(sphere, SHRINKAGE)
    return torch.cat([solved.transpose(0, 1).unflatten(2, sums.shape[2:]), rest]), diagonal, sphere
