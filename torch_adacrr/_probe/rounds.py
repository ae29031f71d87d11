"""The loop for class labels: score each row, mask, and feed what is now believed back into the scores."""

import torch
from torch import Tensor

from .._loop import Outcome, mask_at
from . import noise
from .logistic import probabilities
from .sample import Sample
from .scores import NEIGHBOURS, Discriminant, Neighbours

# A label is masked when it is more likely wrong than right.
EVEN_ODDS = 0.5
# The rounds end once the held-out log-likelihood per row gains less than this.
LEAST_GAIN = 1e-3
# The discriminant is sure of itself, and starts with less say than the votes.
FIRST_WEIGHTS = (0.1, *(0.5 for _ in NEIGHBOURS), 0.0)


class Rounds:
    """A `Problem` for the loop, run once per fold.

    Each fold keeps its own beliefs about every row, formed without that fold's labels. With shared beliefs a label
    would return to its row through the neighbours it had swayed, and after a few rounds wrong labels would look right.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.discriminant, self.neighbours = sample, Discriminant(sample), Neighbours(sample)
        self.beliefs = sample.X.new_zeros(len(sample.folds), len(sample.y), sample.classes)
        self.beliefs.scatter_(2, sample.y[:, None].expand(len(sample.folds), -1, 1), 1.0)
        for beliefs, fold in zip(self.beliefs, sample.folds, strict=True):
            beliefs[fold] = 0
        self.best: _Round | None = None

    def residuals(self) -> Tensor:
        sample = self.sample
        self.fold_scores = [self._score(beliefs) for beliefs in self.beliefs]
        held_out = torch.cat([scores[:, fold] for scores, fold in zip(self.fold_scores, sample.folds, strict=True)], 1)
        weights = held_out.new_tensor(FIRST_WEIGHTS) if self.best is None else self.best.mixture.weights
        transition = noise.estimate_transition(probabilities(torch.tensordot(weights, held_out, 1)), sample.y)
        self.latest = _Round(held_out, transition, noise.mix(held_out, weights, transition, sample.y))
        return doubt(trust_rare(self.latest.mixture.posterior, sample.rare, sample.y), sample.y)

    def select(self, residuals: Tensor) -> Tensor:
        return mask_at(residuals, EVEN_ODDS, self.sample.seed)

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        sample, mixture = self.sample, self.latest.mixture
        gain = mixture.log_likelihood - (-torch.inf if self.best is None else self.best.mixture.log_likelihood)
        if gain > 0:
            self.best = self.latest
            for beliefs, scores, fold in zip(self.beliefs, self.fold_scores, sample.folds, strict=True):
                prior = probabilities(torch.tensordot(mixture.weights, scores, 1))
                beliefs.copy_(trust_rare(noise.posterior(prior, self.best.transition, sample.y), sample.rare, sample.y))
                beliefs[fold] = prior[fold]
        self.fold_scores = []
        rows = len(sample.y)
        return Outcome(not gain >= LEAST_GAIN * rows, float(mask.float().mean()), -mixture.log_likelihood / rows)

    def _score(self, beliefs: Tensor) -> Tensor:
        class_sizes = (beliefs.sum(0) + 1).log().expand_as(beliefs)
        return torch.stack([self.discriminant.scores(beliefs), *self.neighbours.scores(beliefs), class_sizes])


class _Round:
    def __init__(self, scores: Tensor, transition: Tensor, mixture: noise.Mixture) -> None:
        self.scores, self.transition, self.mixture = scores, transition, mixture


def doubt(posterior: Tensor, y: Tensor) -> Tensor:
    """A row's residual: the probability that its label is wrong."""
    return 1 - posterior.gather(1, y[:, None])[:, 0]


def trust_rare(posterior: Tensor, rare: Tensor, y: Tensor) -> Tensor:
    """Make the labels of `rare` classes certain."""
    trusted = rare[y, None]
    return (posterior * ~trusted).scatter_add_(1, y[:, None], trusted.float())
