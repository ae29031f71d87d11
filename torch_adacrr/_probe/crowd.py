"""Errors that follow the features, as a crowd's do.

People mislabel the ambiguous rows. A likelihood reads that as overlap between the classes, and finds almost no noise.
The sign of it is a surplus: more errors among the surest rows than random flips or the clusters' own overlap explain.
Where there is one, the discriminant gets a say, because it follows the clusters more than the labels at their edges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import noise
from .logistic import probabilities

# Belief in such errors grows from none to full as the surplus grows through these ranges: as a share of the rows
# (well-made labels leave under 1%), and as a share of the counted noise (random flips leave under 10%).
SURPLUS_OF_ROWS = (0.008, 0.02)
SURPLUS_OF_NOISE = (0.1, 0.2)
# At full belief the mixed logits are stretched by this share, and the discriminant's are added with this weight.
SHARPENING = 0.3
SAY = 1.0
# A discriminant whose logits must be scaled below this to be calibrated describes the classes badly, and has less say.
WELL_CALIBRATED = 0.4


class Correction(NamedTuple):
    stretch: Tensor
    say: Tensor
    transition: Tensor


def correct_for_crowds(
    prior: Tensor, discriminant: Tensor, clusters: Tensor, counted: Tensor, likely: Tensor, y: Tensor
) -> Correction:
    """`counted` is the transition on the surest rows, and `likely` the part of it that the likelihood supports.

    `discriminant` holds held-out scores, and `clusters` those of a discriminant that assumes only the likely noise.
    """
    shares = prior.mean(0)
    counted_noise, likely_noise = (1 - shares @ transition.diagonal() for transition in (counted, likely))
    sureness = prior.amax(1)
    surer = sureness >= sureness.median()
    overlap = 1 - (probabilities(clusters).amax(1) * surer).sum() / surer.sum()
    surplus = counted_noise - likely_noise - overlap
    belief = torch.minimum(_ramp(surplus, *SURPLUS_OF_ROWS), _ramp(surplus / counted_noise, *SURPLUS_OF_NOISE))
    if noise.classes_overlap(prior):  # then a surplus alone may only mean weak features
        belief *= likely_noise > SURPLUS_OF_ROWS[0]

    calibration = noise.mix(discriminant[None], prior.new_full((1,), WELL_CALIBRATED), counted, y).weights[0]
    say = SAY * belief * (calibration / WELL_CALIBRATED).clamp(max=1) ** 2
    return Correction(1 + SHARPENING * belief, say, likely.lerp(counted, belief))


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
