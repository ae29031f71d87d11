"""What was learnt from the sample, and the verdicts that follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._loop import mask_at
from . import noise
from .basis import Basis
from .logistic import SoftLabels, probabilities
from .rounds import EVEN_ODDS, doubt, trust_rare


class Verdicts(NamedTuple):
    mask: Tensor
    confidence: Tensor
    suggested: Tensor
    relabelled: Tensor
    soft_classes: Tensor
    soft_mass: Tensor

    def take(self, index: Tensor) -> "Verdicts":
        return Verdicts(*(field[index] for field in self))


@dataclass(frozen=True)
class Teacher:
    """Judges rows that it has not seen. All its weights act on standardised columns, with any bias last."""

    columns: Basis
    head: Tensor
    transition: Tensor
    rare: Tensor  # the classes whose labels are trusted
    centre: Tensor
    class_directions: Tensor
    least_likeness: Tensor

    def judge(self, X: Tensor, y: Tensor, seed: int) -> Verdicts:
        standardised = self.columns.standardise(X)
        return self.verdicts(standardised, y, self.columns.logits(standardised, self.head), seed)

    def verdicts(self, standardised: Tensor, y: Tensor, logits: Tensor, seed: int) -> Verdicts:
        posterior = trust_rare(noise.posterior(probabilities(logits), self.transition, y), self.rare, y)
        residuals = doubt(posterior, y)
        mask, suggested = mask_at(residuals, EVEN_ODDS, seed), posterior.argmax(1)
        # A masked row comes back under the other labels it may have, unless it resembles none of the classes.
        resembles = likeness(standardised, self.centre, self.class_directions, suggested) >= self.least_likeness
        relabelled = ~mask & resembles & (suggested != y)
        confidence = posterior.gather(1, y[:, None])
        posterior.scatter_(1, y[:, None], confidence * mask[:, None]).mul_((mask | relabelled)[:, None])
        return Verdicts(mask, confidence[:, 0], suggested, relabelled, *SoftLabels.of(posterior))


def likeness(standardised: Tensor, centre: Tensor, class_directions: Tensor, classes: Tensor) -> Tensor:
    """The cosine between each row and the mean of its class."""
    return torch.linalg.vecdot(torch.nn.functional.normalize(standardised - centre, dim=1), class_directions[classes])
