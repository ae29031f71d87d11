"""The scorers' weights and the scale of the flips, fitted together by the likelihood of held-out labels."""

import torch
from torch import Tensor

from ..labels.forms import Labels, NoiseModel
from ..linear.logistic import probabilities
from ..linear.mixture import LEAST_LIKELIHOOD, ascend, combine

# The precision of the Gaussian prior that holds the weights near their start, and the log of the scale near the
# second number. The count runs high, so the scale is expected well below one.
PULL, USUAL_LOG_SCALE = 0.25, -2.0


def fit_mix_and_scale(
    scores: Tensor, start: Tensor, labels: Labels, counted: Tensor, possible: Tensor, fit_scale: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights of the `scores`, the scale of the `counted` flips, and each output's log-likelihood.

    Under a true class, a label's likelihood is `(right + scale × flipped) / (stays + scale × (1 − stays))`. The scale
    is near one where errors are random, and near zero where the labels are clean or their errors follow the features.
    Several votes count as the commonest of them. `possible` is zero for the classes that an answer rules out.
    """
    single = labels.single()
    stays = counted.diagonal(dim1=1, dim2=2)
    right = stays * single.shares().masked_fill(labels.given[..., None] < 0, 1.0)
    flipped = single.likelihood(NoiseModel(counted)).sub_(right).clamp_(min=0).mul_(possible)
    right *= possible

    def gradients(trial: Tensor) -> tuple[Tensor, Tensor]:
        """The last of the `trial` weights is the log of the scale."""
        prior, scale = probabilities(combine(trial[:-1], scores)), trial[-1, :, None].exp()
        inverse_total = stays.lerp(torch.ones_like(stays), scale).reciprocal_()
        by_flip = (flipped * prior).mul_(scale * inverse_total)
        joint = (right * prior).mul_(inverse_total).add_(by_flip)
        explained = joint.sum(-1, keepdim=True)
        by_scale = by_flip.addcmul_(joint, stays * inverse_total - 1).sum(-1) * fit_scale
        by_weight = torch.linalg.vecdot(scores, joint.addcmul_(prior, explained, value=-1))
        likelihood = explained[..., 0] + LEAST_LIKELIHOOD
        return likelihood.log().sum(0), torch.cat([by_weight, by_scale[None]]).div_(likelihood).permute(2, 0, 1)

    start = torch.cat([start, torch.zeros_like(start[:1])])
    least, centre = torch.zeros_like(start), start.clone()
    least[-1], centre[-1] = -torch.inf, USUAL_LOG_SCALE * fit_scale
    found, likelihood = ascend(gradients, start, centre, PULL, 8 if fit_scale else 5, least)
    return found[:-1], found[-1].exp().clamp(max=1), likelihood
