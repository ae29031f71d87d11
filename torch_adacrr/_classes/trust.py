"""Overlap or noise: how far the counted flips are set aside, and the labels trusted instead.

Where classes overlap, some anchors are of another class, and their right labels are counted as flips. The likelihood
shows that, but it also takes errors that follow the features for overlap. So it is heeded at a price.
"""

import torch
from torch import Tensor

from .logistic import probabilities
from .mixture import LEAST_LIKELIHOOD, combine, fit_mixture

TRUSTS = (0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995)
# The price is waived by degrees, as the share of rows that Gaussian classes would misplace rises through this range.
LITTLE_OVERLAP, MUCH_OVERLAP = 0.13, 0.2
# A likelihood cannot tell missing tags from overlap, and tags are often missing.
MOST_WAIVED_FOR_TAGS = 0.5
# Other things equal, labels are right: the log prior odds of full trust against none.
BENEFIT_OF_DOUBT = 8.0


def likeliest_trust(
    scores: Tensor, weights: Tensor, noisy: Tensor, noiseless: Tensor, price: Tensor, overlap: Tensor
) -> Tensor:
    """Per output, from the evidence under the counted flips and under none. `weights` suit the former.

    `price` is the log-likelihood that full trust must gain, unless the classes `overlap` even without noise.
    """
    trusts, both, fits = scores.new_tensor(TRUSTS), torch.stack([noisy, noiseless]), []
    trusting = fit_mixture(scores, weights * 0.7, noisy.lerp(noiseless, 0.95), steps=4).weights
    for mixed in (weights, weights.lerp(trusting, 0.5), trusting):
        as_counted, as_given = torch.linalg.vecdot(both, probabilities(combine(mixed, scores)))[..., None]
        fits.append(as_counted.lerp(as_given, trusts).add_(LEAST_LIKELIHOOD).log_().sum(0))
    free = torch.stack(fits).amax(0) + BENEFIT_OF_DOUBT * trusts**2
    priced, waived = torch.stack([free - price[:, None] * trusts**2, free]).softmax(-1) @ trusts
    waiver = (overlap - LITTLE_OVERLAP) / (MUCH_OVERLAP - LITTLE_OVERLAP)
    return priced.lerp(waived, waiver.clamp(0, 1 if len(overlap) == 1 else MOST_WAIVED_FOR_TAGS))
