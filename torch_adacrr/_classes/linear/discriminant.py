"""Scorers that follow from sums over the rows: a shrunk linear discriminant, the class means, and the class sizes."""

from typing import NamedTuple

import torch
from torch import Tensor

# The pooled covariance is shrunk this far towards a sphere, as its small axes are poorly known.
SHRINKAGE = 0.4
# The covariance is kept along this many principal axes. Along the rest, only its diagonal counts.
COVARIANCE_AXES = 512
# Wrong labels alone move the classes' log sizes about this much, squared. Differences of that order are shrunk away.
SIZE_VARIANCE = 0.1
DISCRIMINANT, MEANS, SIZES = range(3)


class Moments(NamedTuple):
    """What a covariance within classes is made from. Each is a mean over the same rows, which need not be all."""

    second: Tensor  # of z zᵀ, on the leading axes
    variances: Tensor  # of z², on every axis
    by_class: Tensor  # `weighted_sums` by soft label, over the number of rows


class Discriminants(NamedTuple):
    heads: Tensor  # (3, axes + 1, folds, outputs, classes), in the order above
    precisions: Tensor  # (2, axes): about how much each axis counts in the first two's distances
    sizes: Tensor  # (2, folds, outputs, classes): the rows behind the first two's means


def fit_discriminants(cleaned_sums: Tensor, recorded_sums: Tensor, moments: Moments) -> Discriminants:
    """Return the three heads, from `weighted_sums` of shape `(axes + 1, folds, outputs, classes)`.

    The discriminant is `zᵀ Σ⁻¹ m − mᵀ Σ⁻¹ m / 2`, for the mean `m` of each class by soft label. The second head has a
    sphere for `Σ`, and the means by recorded label: where classes have few rows, soft labels cannot improve on those.
    """
    sizes = torch.stack([cleaned_sums[-1], recorded_sums[-1]]) + 1
    cleaned, recorded = cleaned_sums[:-1] / sizes[DISCRIMINANT], recorded_sums[:-1] / sizes[MEANS]
    weights, diagonal, sphere = _solve_within_classes(cleaned, moments)
    discriminant = torch.cat([weights, (weights * cleaned).sum(0, keepdim=True) / -2])

    # A mean of few rows is longer by luck, which would count against its class. A tiny class keeps that handicap.
    luck = diagonal.sum() / sizes[MEANS].clamp(min=sizes[MEANS].mean() / 2)
    means = torch.cat([recorded, (recorded.square().sum(0) - luck)[None] / -2]) / sphere

    counts = sizes[DISCRIMINANT]
    usual = counts.square().sum(-1, keepdim=True) / counts.sum(-1, keepdim=True)  # the size of the average row's class
    log_sizes = ((cleaned_sums[-1] + 0.1) / usual).log()
    log_sizes *= log_sizes**2 / (log_sizes**2 + SIZE_VARIANCE + 3 / usual)

    heads = torch.stack([discriminant, means, torch.cat([torch.zeros_like(weights), log_sizes[None]])])
    return Discriminants(heads, 1 / torch.stack([diagonal.lerp(sphere, SHRINKAGE), sphere.expand_as(diagonal)]), sizes)


def own_influence(fitted: Discriminants, weights: Tensor, Z: Tensor, masses: list[Tensor]) -> Tensor:
    """Return about how far rows raised their own mixed logits, by joining the classes' means with these `masses`.

    A row `z` with mass `a` in a class of size `n` raises its logit for that class by `a / (n − a) × zᵀ Σ⁻¹ z`.
    """
    lengths = fitted.precisions @ Z.square().T  # (scorers, rows)
    terms = [
        (mass / (size - mass).clamp_(min=1)).mul_(length[:, None, None, None] * weight[:, None])
        for mass, size, length, weight in zip(masses, fitted.sizes, lengths, weights[:SIZES], strict=True)
    ]
    return terms[0].add_(terms[1])


def _solve_within_classes(means: Tensor, moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
    """Return `Σ⁻¹ means`, the diagonal of the unshrunk `Σ`, and that diagonal's mean."""
    axes, (folds, outputs, _) = len(moments.second), means.shape[1:]
    leading = means[:axes].flatten(2).transpose(0, 1)  # (folds, axes, logits)
    # Tags share the covariance of all rows. With two classes, that changes only a discriminant's length.
    within = moments.second.repeat(folds, 1, 1)
    if outputs == 1:
        # The mean of (z − m)(z − m)ᵀ is that of z zᵀ, less this product and its transpose.
        sums, shares = moments.by_class[:axes].flatten(2).transpose(0, 1), moments.by_class[-1]
        product = leading @ (sums - leading * shares / 2).mT
        within -= product + product.mT
    diagonal = torch.cat([within.diagonal(dim1=1, dim2=2).mean(0).clamp(min=0), moments.variances[axes:]])
    sphere = diagonal.mean() + 1e-3 * moments.variances.mean() + 1e-12
    within.mul_(1 - SHRINKAGE).diagonal(dim1=1, dim2=2).add_(SHRINKAGE * sphere)
    solved = torch.cholesky_solve(leading, torch.linalg.cholesky_ex(within).L).nan_to_num(0.0, 0.0, 0.0)
    rest = means[axes:] / diagonal[axes:, None, None, None].lerp(sphere, SHRINKAGE)
    return torch.cat([solved.transpose(0, 1).unflatten(2, means.shape[2:]), rest]), diagonal, sphere
