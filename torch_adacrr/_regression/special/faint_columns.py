"""Columns that vary far less than nearly all the others, as a few do in some embeddings.

Least squares gives them huge weights, which overflow in half precision and magnify any rounding of the features. A
penalty on standardised columns does not help, and the tuned one may be zero. So these weights get a prior of their own.
"""

import torch
from torch import Tensor

from ..._core.scales import floored
from ..linear.design import Design
from ..linear.equations import NormalEquations

# A faint column is only in other units if its t² is over this, plus this share of the rows. Its weight then stands.
CHANCE, NEEDED_SHARE = 16.0, 0.01


def shrink_faint_columns(design: Design, system: NormalEquations, theta: Tensor, noise: Tensor) -> Tensor:
    """Return the coefficients under a prior that a faint column's weight is of the usual size at its floored scale."""
    spread = design.spread.where(design.spread > 0, system.column_variances().mean(0).sqrt())
    floor = floored(spread * design.scale) / design.scale
    faint = (floor > 1.001 * spread).nonzero()[:, 0]
    if not len(faint):
        return theta

    # Each faint weight is measured in its own standard errors, since their scales may differ by any factor.
    loadings = system.to_columns(system.inverse_root)[..., faint]
    errors = loadings.norm(dim=1) * noise.sqrt()
    t = (theta[:, faint] / errors).nan_to_num(0.0, 0.0, 0.0)
    idle = (t**2 < CHANCE + NEEDED_SHARE * system.total) & (errors > 0)
    loadings = torch.nn.functional.normalize(loadings, dim=1, eps=1e-300) * idle[:, None]
    usual = (theta[:, :-1] * spread).square().mean(1, keepdim=True)
    prior = (usual / (floor[faint] * errors) ** 2).where(idle, 1.0)
    pull = torch.linalg.solve_ex(loadings.mT @ loadings + (prior + 1e-10).diag_embed(), t[..., None]).result

    # The other weights take over what the faint columns explained.
    step = -(system.inverse_root.mT @ loadings @ pull)[..., 0] * noise.sqrt()
    shrunk = system.advance(theta, torch.zeros_like(theta), step)
    shrunk[:, faint] = (prior * pull[..., 0] * errors).where(idle, shrunk[:, faint])
    return shrunk
