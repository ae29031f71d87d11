"""Scorers that follow from sums over the rows: a shrunk linear discriminant, the class means, and the class sizes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .basis import Basis

# The pooled covariance is shrunk towards a sphere, as its small axes are poorly known: by this many times the axes for
# each row, and at most by the second number.
SHRINKAGE, MOST_SHRINKAGE = 5.0, 0.4
# The covariance is kept along this many principal axes. Along the rest, only its diagonal counts.
COVARIANCE_AXES = 512
# In the class means, a column counts twice if it parts the classes this many times as well as the average one does.
TELLING = 8.0


class Moments(NamedTuple):
    """What a covariance within classes is made from. Each is a mean over the same rows, which need not be all."""

    second: Tensor  # (folds, axes, axes): of z zᵀ, on the leading axes
    basis: Basis
    by_class: Tensor  # `weighted_sums` by soft label, over the number of rows
    rows: int  # about how many there are


def fit_discriminants(cleaned_sums: Tensor, recorded_sums: Tensor, moments: Moments) -> Tensor:
    """Return the three heads, stacked, from `weighted_sums` of shape `(axes + 1, folds, outputs, classes)`.

    The discriminant is `zᵀ Σ⁻¹ m − mᵀ Σ⁻¹ m / 2`, for the mean `m` of each class by soft label. The second head has a
    sphere for `Σ`, and the means by recorded label: where classes have few rows, soft labels cannot improve on those.
    """
    cleaned, recorded = (sums[:-1] / (sums[-1] + 1) for sums in (cleaned_sums, recorded_sums))
    weights, sphere = _solve_within_classes(cleaned, moments)
    discriminant = torch.cat([weights, (weights * cleaned).sum(0, keepdim=True) / -2])
    leaning = _by_telling_columns(recorded, recorded_sums[-1], moments.basis)
    means = torch.cat([leaning, (leaning * recorded).sum(0, keepdim=True) / -2]) / sphere
    sizes = torch.cat([torch.zeros_like(weights), (cleaned_sums[-1:].clamp(min=0) + 0.1).log()])
    sizes[-1] -= sizes[-1].amax(-1, keepdim=True)
    return torch.stack([discriminant, means, sizes])


def _by_telling_columns(means: Tensor, sizes: Tensor, basis: Basis) -> Tensor:
    """Return the means with more weight on the few columns that stand out, which standardising would drown."""
    assert basis.axes is not None
    columns = torch.tensordot(basis.axes, means, 1)
    between = (columns.square() * sizes).sum(-1, keepdim=True)
    return torch.tensordot(basis.axes.T, columns * (1 + between / (TELLING * between.mean(0) + 1e-12)), 1)


def _solve_within_classes(means: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
    """Return `Σ⁻¹ means`, and the mean of the diagonal of `Σ`."""
    axes, within = moments.second.shape[-1], moments.second.clone()
    leading = means[:axes].flatten(2).transpose(0, 1)  # (folds, axes, logits)
    # Tags share the covariance of all rows. With two classes, that changes only a discriminant's length.
    if means.shape[2] == 1:
        sums, shares = moments.by_class[:axes].flatten(2).transpose(0, 1), moments.by_class[-1]
        within -= sums / (shares + 1 / moments.rows) @ sums.mT
    diagonal = torch.cat([within.diagonal(dim1=1, dim2=2).mean(0).clamp(min=0), moments.basis.variances[axes:]])
    sphere = diagonal.mean() + 1e-3 * moments.basis.variances.mean() + 1e-12
    shrinkage = min(SHRINKAGE * len(diagonal) / moments.rows, MOST_SHRINKAGE)
    within.mul_(1 - shrinkage).diagonal(dim1=1, dim2=2).add_(shrinkage * sphere)
    solved = torch.cholesky_solve(leading, torch.linalg.cholesky_ex(within).L).nan_to_num(0.0, 0.0, 0.0)
    rest = means[axes:] / diagonal[axes:, None, None, None].lerp(sphere, shrinkage)
    return torch.cat([solved.transpose(0, 1).unflatten(2, means.shape[2:]), rest]), sphere
