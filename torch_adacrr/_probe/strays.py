"""Rows that fit no class. Whatever label they were given is as good as random, and so is any that is suggested."""

import math

import torch
from torch import Tensor

from . import noise
from .minimise import minimise
from .sample import Sample

# Strays are believed in only if they explain the labels better by this much log-likelihood.
STRAY_EVIDENCE = 20.0
# The search starts with one row in twenty a stray, and more among the atypical.
FIRST_WEIGHTS = (-1.0, -1.0, -3.0)


def likeness(standardised: Tensor, centre: Tensor, class_directions: Tensor, classes: Tensor) -> Tensor:
    """The cosine between each row and the mean of its class in `classes`."""
    return torch.linalg.vecdot(torch.nn.functional.normalize(standardised - centre, dim=1), class_directions[classes])


def typicality(standardised: Tensor, centre: Tensor, class_directions: Tensor, prior: Tensor) -> Tensor:
    """Per row: its likeness to its predicted class, how sure that prediction is, and a one."""
    sureness, predicted = prior.max(1)
    alike = likeness(standardised, centre, class_directions, predicted)
    return torch.stack([alike, sureness, torch.ones_like(alike)], 1)


def find_strays(
    sample: Sample, class_directions: Tensor, mixture: noise.Mixture, transition: Tensor
) -> tuple[Tensor | None, Tensor]:
    """The strays' weights, and the prior, which may be surer once it no longer has to account for their labels."""
    prior, weights = mixture.prior, None
    for _ in range(2):
        if weights is not None:
            stray = (typicality(sample.X, sample.centre, class_directions, prior) @ weights).sigmoid()
            prior = noise.mix(prior.log()[None], prior.new_ones(1), transition, sample.y, stray).prior
        typical = typicality(sample.X, sample.centre, class_directions, prior)
        weights = fit_strays(typical, noise.label_chances(prior, transition, sample.y), sample.classes)
        if weights is None:
            return None, mixture.prior
    return weights, prior


def fit_strays(typical: Tensor, label_chances: Tensor, classes: int) -> Tensor | None:
    """Weights that make `sigmoid(typical @ weights)` the chance that a row is a stray, or `None` if none are.

    `label_chances` is how likely each given label is if its row is not a stray.
    """
    mean, spread = typical.mean(0), typical.std(0).clamp(min=1e-3)
    mean[-1], spread[-1] = 0.0, 1.0
    scaled = (typical - mean) / spread

    def objective(weights: Tensor) -> tuple[float, Tensor]:
        share = (scaled @ weights).sigmoid()
        likelihood = label_chances.lerp(torch.full_like(share, 1 / classes), share)
        slope = (1 / classes - label_chances) / likelihood * share * (1 - share)
        # A unit Gaussian prior on the two slopes keeps a handful of rows from carving out a corner.
        slopes = torch.nn.functional.pad(weights[:-1], (0, 1))
        loss = slopes.square().sum() / 2 - likelihood.log().sum(dtype=torch.float64)
        return float(loss) / len(scaled), (slopes - slope @ scaled) / len(scaled)

    weights, _ = minimise(objective, typical.new_tensor(FIRST_WEIGHTS), tolerance=1e-7, steps=50, memory=5)
    gain = -objective(weights)[0] * len(scaled) - float(label_chances.log().sum(dtype=torch.float64))
    if not math.isfinite(gain) or gain < STRAY_EVIDENCE or weights[:-1].sum() >= 0:
        return None
    weights = weights / spread
    weights[-1] -= weights @ mean
    return weights


def stray_posterior(typical: Tensor, weights: Tensor, label_chances: Tensor, classes: int) -> Tensor:
    return (typical @ weights - (classes * label_chances).log()).sigmoid()
