"""Errors that follow the features fall on the ambiguous rows, so the flips counted on the anchors are too few.

A likelihood takes the missing ones for overlap. So they are extrapolated, from how much more often all the rows'
labels differ from the prediction than the anchors' do.
"""

import torch
from torch import Tensor

# A doubtful row lies about this many times as far from the anchors, in log odds of a flip, as the average row does.
EXTRAPOLATION = 3.0
MOST_ODDS = 10.0
# Anchors of clean labels flip about this often, as some are of another class. Far fewer flips are no sign of errors.
CLEAN_RATE = 0.02


def ambiguous_odds(transition: Tensor, predicted: Tensor, given: Tensor) -> Tensor:
    """Per output, by what factor the odds of a flip on a doubtful row exceed those in `transition`."""
    labelled = given >= 0
    as_anchor = 1 - transition.diagonal(dim1=1, dim2=2).T.gather(0, predicted)
    counted, overall = (torch.stack([as_anchor, predicted != given]) * labelled).sum(1) / labelled.sum(0).clamp(min=1)
    odds = (EXTRAPOLATION * (overall.logit(1e-6) - counted.logit(1e-6))).exp().clamp(1, MOST_ODDS)
    return odds ** (_unevenness(transition) * counted**2 / (counted**2 + CLEAN_RATE**2))


def _unevenness(transition: Tensor) -> Tensor:
    """0 if a wrong label is any other alike, as no error that follows the features is, and up to 1.

    With two classes there is no telling, so it is 1.
    """
    others = transition.shape[-1] - 1
    flips = transition - transition.diagonal(dim1=1, dim2=2).diag_embed()
    above_even = (flips - flips.sum(-1, keepdim=True) / others).clamp_(min=0).sum((1, 2)) / flips.sum((1, 2))
    return (5 * above_even + (others == 1)).nan_to_num(0.0).clamp(max=1)
