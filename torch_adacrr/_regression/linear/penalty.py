"""Tunes the ridge: one eigendecomposition gives the held-out error of every penalty on a grid."""

import torch
from torch import Tensor

from .design import Design
from .equations import NormalEquations
from .gram import rotated

# A design is short with fewer rows per feature than half its features, or the nearest of these bounds. The penalty is
# then tuned from the first step, and by each row's own leverage. In a narrow table it would only hide outliers.
SHORT_ROWS_PER_FEATURE = (5, 40)
# A fit that interpolates cannot judge its rows, so this share of their degrees of freedom must be left over.
LEAST_SPARE = 0.05


def is_short(design: Design) -> bool:
    least, most = SHORT_ROWS_PER_FEATURE
    return design.rows.total < design.features * min(max(design.features / 2, least), most)


def unit_penalty(design: Design, system: NormalEquations) -> Tensor:
    """Return, on the system's scaled weights, a penalty of `design.rarity` on the standardised columns' weights."""
    return design.rarity if system.rotation is None else system.total * system.inverse_scale**2


def best_penalty(
    design: Design, system: NormalEquations, theta: Tensor, residuals: Tensor, mask: Tensor, kept: Tensor
) -> Tensor:
    """Return the multiple of `unit_penalty` with the least leave-one-out error, or zero for an exact fit.

    Unless the design is short, all rows are taken to have one leverage, which is generalised cross-validation.
    """
    gradient, squares = design.gradient(residuals, mask)
    metric = (system.varies / unit_penalty(design, system)).nan_to_num(0.0).sqrt()
    values, vectors = torch.linalg.eigh(system.correlation * metric[:, None] * metric[..., None], UPLO="U")
    real = values > system.damping * ((vectors * metric[..., None]).square().sum(1) + 1e-30)
    values = values.where(real, 1.0)[:, None]
    both = [system.scaled_gradient(gradient) * metric, (system.scaled_weights(theta) / metric).nan_to_num(0.0)]
    slope, weights = (torch.stack(both, 1) @ vectors).split(1, dim=1)

    grid = torch.nn.functional.pad(torch.logspace(-8, 4, 61, dtype=values.dtype, device=values.device), (1, 0))
    inverses = real[:, None] / (values + grid[:, None])  # (outputs, penalties, axes)
    steps, shift = (slope - grid[:, None] * weights) * inverses, system.intercept * gradient[:, -1:] / system.total
    spare = kept - int(system.intercept) - (values * inverses).sum(2)
    if is_short(design):
        errors, axes = torch.zeros_like(spare), vectors * metric[..., None]
        for place, X in design.chunks(2 * len(theta) * max(design.features, len(grid))):
            Z, own = system.scaled_rows(rotated(design, X)) @ axes.to(X), design.row_weights(mask[:, place], place)
            left = (residuals[:, place] - shift).where(own > 0, 0.0)[..., None] - Z @ steps.mT.to(Z)
            free = 1 - own[..., None] * (Z.square_() @ inverses.mT.to(Z) + system.intercept / system.total[..., None])
            # A row that a weight fits alone gives 0 / 0 at no penalty. The first penalty that frees it stands in.
            first = (free < 1e-3).sum(2, keepdim=True).clamp(max=len(grid) - 1)
            left = left.div_(free.clamp(min=1e-3))
            errors += (own[:, None] @ left.where(free >= 1e-3, left.gather(2, first)).square_())[:, 0]
        errors = design.group.sum(errors)
    else:
        rest = (squares - shift * gradient[:, -1:] - (real[:, None] * slope**2 / values).sum(2)).clamp(min=0)
        errors = (rest + (real[:, None] * (slope - values * steps) ** 2 / values).sum(2)) / spare**2
    return grid[errors.where(spare > (LEAST_SPARE * kept).clamp(min=0.5), torch.inf).argmin(1, keepdim=True)]
