"""The scorers' weights and the scale of the flips, fitted together by the likelihood of held-out labels."""

import torch
from torch import Tensor

from ..labels.forms import Labels, NoiseModel
from ..linear.logistic import probabilities
from ..linear.mixture import ascend, combine
from .price import Price

# This share of the labels may be anything at no price, so that a few wild rows buy no flips for the others.
WILD_SHARE = 0.01
# The precision of the Gaussian prior that holds the weights near their start, and the log of the scale near the
# second number. The count runs high, so the scale is expected well below one, but for separate clusters.
PULL, USUAL_LOG_SCALE = 0.25, -2.0
# So few numbers need only this many labelled rows times classes, or else this many rows.
CELLS, FEWEST_ROWS = 2**17, 2000


def fit_mix_and_scale(
    scores: Tensor, start: Tensor, labels: Labels, counted: Tensor, possible: Tensor, price: Price | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights of the `scores`, the scale of the `counted` flips, and each output's log-likelihood.

    Under a true class, a label's likelihood is `(right + scale × flipped) / (stays + scale × (1 − stays))`. The scale
    is near one where errors are random, and near zero where the labels are clean or their errors follow the features.
    With no `price` it stays at one. `possible` is zero for the classes that an answer rules out.
    """
    rows = int((labels.given >= 0).sum(0).min())
    every = slice(None, None, max(1, min(rows * labels.classes // CELLS, rows // FEWEST_ROWS)))
    scores, labels, possible = scores[:, every].contiguous(), labels.take(every), possible[every]
    stays, sizes = counted.diagonal(dim1=1, dim2=2), labels.shares().mean(0) * (price.nats if price else 0.0)
    right = stays * labels.shares().masked_fill(labels.given[..., None] < 0, 1.0)
    flipped = labels.likelihood(NoiseModel(counted)).sub_(right).clamp_(min=0).mul_(possible)
    right *= possible

    def gradients(trial: Tensor) -> tuple[Tensor, Tensor]:
        """The last of the `trial` weights is the log of the scale."""
        prior, scale = probabilities(combine(trial[:-1], scores)), trial[-1, :, None].exp()
        inverse_total = stays.lerp(torch.ones_like(stays), scale).reciprocal_()
        by_flip, kept = (flipped * prior).mul_(scale * inverse_total), stays * inverse_total
        joint = (right * prior).mul_(inverse_total).add_(by_flip)
        explained = joint.sum(-1, keepdim=True)
        likelihood = explained[..., 0] + WILD_SHARE / labels.classes
        by_scale = by_flip.addcmul_(joint, kept - 1).sum(-1) / likelihood - (sizes * kept * (1 - kept)).sum(-1)
        by_weight = torch.linalg.vecdot(scores, joint.addcmul_(prior, explained, value=-1)) / likelihood
        by_row = torch.cat([by_weight, by_scale[None] * (price is not None)]).permute(2, 0, 1)
        return likelihood.log().sum(0) - len(prior) * (sizes * (1 - kept)).sum(-1), by_row

    def search(weights: Tensor, log_scale: float) -> tuple[Tensor, Tensor]:
        least = _with_scale(torch.zeros_like(start), -torch.inf)
        centre = _with_scale(start, USUAL_LOG_SCALE * price.nearness if price else 0.0)
        return ascend(gradients, _with_scale(weights, log_scale), centre, PULL, least)

    found, likelihood = search(start, 0.0)
    if price is not None:  # sure scores with many flips, and unsure ones with few, are separate optima
        other, more = search(start / combine(start, scores).std(-1).mean(0).clamp(min=1), 2 * USUAL_LOG_SCALE)
        found, likelihood = other.where(more > likelihood, found), more.maximum(likelihood)
    return found[:-1], found[-1].exp().clamp(max=1), likelihood * every.step


def _with_scale(weights: Tensor, log_scale: float) -> Tensor:
    return torch.nn.functional.pad(weights, (0, 0, 0, 1), value=log_scale)
