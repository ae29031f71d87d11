"""What was learnt from the sample, and the verdicts that follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._loop import mask_at
from . import noise
from .basis import Basis
from .logistic import SoftLabels, probabilities
from .rounds import EVEN_ODDS, trust_rare
from .strays import likeness, stray_posterior, typicality

# A relabelled row tells the head little that the teacher did not know, and passes on its mistakes, so it counts less.
RELABELLED_WEIGHT = 0.3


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
    stray_weights: Tensor | None

    def judge(self, X: Tensor, y: Tensor, seed: int) -> Verdicts:
        standardised = self.columns.standardise(X)
        return self.verdicts(standardised, y, self.columns.logits(standardised, self.head), seed)

    def verdicts(self, standardised: Tensor, y: Tensor, logits: Tensor, seed: int) -> Verdicts:
        prior = probabilities(logits)
        posterior = trust_rare(noise.posterior(prior, self.transition, y), self.rare, y)
        stray = self._stray_chance(standardised, prior, y)
        confidence = (1 - stray) * posterior.gather(1, y[:, None])[:, 0] + stray / len(self.rare)
        mask = mask_at(1 - confidence, EVEN_ODDS, seed)
        suggested = posterior.lerp(prior, stray[:, None]).argmax(1)

        # A masked row comes back under the other labels it may have, unless it resembles none of the classes.
        resembles = likeness(standardised, self.centre, self.class_directions, suggested) >= self.least_likeness
        relabelled = ~mask & resembles & (stray < EVEN_ODDS) & (suggested != y)
        posterior.scatter_(1, y[:, None], posterior.gather(1, y[:, None]) * mask[:, None])
        posterior *= ((mask + RELABELLED_WEIGHT * relabelled.float()) * (1 - stray))[:, None]
        return Verdicts(mask, confidence, suggested, relabelled, *SoftLabels.of(posterior))

    def _stray_chance(self, standardised: Tensor, prior: Tensor, y: Tensor) -> Tensor:
        if self.stray_weights is None:
            return prior.new_zeros(len(y))
        typical = typicality(standardised, self.centre, self.class_directions, prior)
        chances = noise.label_chances(prior, self.transition, y)
        return stray_posterior(typical, self.stray_weights, chances, len(self.rare)) * ~self.rare[y]
