"""Overlap or noise: how far the counted flips are set aside, and the labels trusted instead.

Where classes overlap, some anchors are of another class, and their right labels are counted as flips. The likelihood
shows that, but it also takes errors that follow the features for overlap. So it is heeded at a price.
"""

import torch
from torch import Tensor

from .logistic import probabilities
from .mixture import LEAST_LIKELIHOOD, combine, fit_mixture

TRUSTS = (0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995)
# Gaussian classes overlap much if they would misplace this share of the rows.
MUCH_OVERLAP = 0.16
# Other things equal, labels are right: the log prior odds of full trust against none.
BENEFIT_OF_DOUBT = 4.0


def price_of_trust(labelled: Tensor, rows_per_axis: Tensor, overlap: Tensor | float) -> Tensor:
    """Per output, the log-likelihood that full trust must gain.

    It is low where a class has few rows for each axis of the features, and zero where Gaussian classes would `overlap`
    much even without noise. In both, the anchors are impure.
    """
    return labelled * rows_per_axis**2 * (1 - (overlap / MUCH_OVERLAP) ** 8 * torch.ones_like(labelled)).clamp(min=0)


def likeliest_trust(scores: Tensor, weights: Tensor, noisy: Tensor, noiseless: Tensor, price: Tensor) -> Tensor:
    """Per output, from the evidence under the counted flips and under none. `weights` suit the former."""
    trusts, both, fits = scores.new_tensor(TRUSTS), torch.stack([noisy, noiseless]), []
    trusting = fit_mixture(scores, weights * 0.7, noisy.lerp(noiseless, 0.95), steps=4).weights
    for mixed in (weights, weights.lerp(trusting, 0.5), trusting):
        as_counted, as_given = torch.linalg.vecdot(both, probabilities(combine(mixed, scores)))[..., None]
        fits.append(as_counted.lerp(as_given, trusts).add_(LEAST_LIKELIHOOD).log_().sum(0))
    return (torch.stack(fits).amax(0) + (BENEFIT_OF_DOUBT - price[:, None]) * trusts**2).softmax(-1) @ trusts
