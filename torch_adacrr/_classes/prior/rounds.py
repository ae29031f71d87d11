"""The class model: P(true class | row) ∝ prior × evidence, fitted on the sample in two rounds.

The prior mixes scorers that did not see the row's label. The evidence is how likely that label is under each class.
A round fits the scorers, counts the flips against them, and finds the mix and the scale of those flips that make the
held-out labels likeliest. The second round's discriminant learns from the first round's posterior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._loop.iteration import Monitor, Outcome
from ..labels.forms import Labels, NoiseModel, confidence
from ..labels.transition import scaled_flips
from ..linear.discriminant import LINEAR_SCORERS
from ..linear.logistic import normalised, probabilities
from ..linear.mixture import LEAST_LIKELIHOOD, combine, fit_mixture
from ..sample import Sample
from .scale import fit_mix_and_scale
from .totals import Totals

ROUNDS = 2
# Of the discriminant, the class means, the class sizes, and the two votes. The first is far too sure of itself.
FIRST_WEIGHTS = (0.05, 0.0, 0.0, 0.5, 0.5)
# The precision of the prior that holds the blend near its start, where few rows would let it wander.
BLEND_PULL = 10.0


class Prior(NamedTuple):
    """What the last round found."""

    chances: Tensor  # (rows, outputs, classes): P(class | features) for the sample's rows, by all the scorers
    blend: Tensor  # (3, outputs): the weights of the linear scorers where they stand alone
    heads: Tensor  # (axes + 1, folds, outputs, classes): each fold's linear scorers under those weights
    evening: Tensor  # (outputs, classes): the shift of the logits that is part of `chances`, but not of `heads`
    noise: NoiseModel  # with flips halfway, in log odds, between the counted and the likeliest
    scale: Tensor  # (outputs,): the odds of the likeliest flips over those of the counted ones
    useful: bool  # whether the features beat chance. If not, `noise` has no flips

    def evened_heads(self) -> Tensor:
        """Return the heads that stand in for `chances` on rows outside the sample, which have no neighbours."""
        return torch.cat([self.heads[:-1], self.heads[-1:] + self.evening])


def fit_prior(sample: Sample, labels: Labels, totals: Totals, rounds: int, monitor: Monitor) -> Prior:
    """Run the rounds on the sample's rows, with these `labels` for them."""
    shares = labels.shares()
    targets, possible = labels.or_verified(shares), sample.possible_classes(labels)
    # The neighbours and the class means read only recorded labels, so no label can come back to its row through them.
    votes, recorded = sample.neighbours.log_votes(targets), sample.sums(targets)
    weights, noise = shares.new_tensor(FIRST_WEIGHTS)[:, None].expand(-1, shares.shape[1]), None
    for later in map(bool, range(rounds)):
        heads = totals.discriminants(sample, sample.sums(targets) if later else recorded, recorded)
        scores = torch.stack([*sample.held_out(heads.movedim(0, 2)).unbind(1), *votes])
        counted, of_vote = labels.count_flips(probabilities(combine(weights, scores)), totals.flips)
        # The count runs high. Taking it as it is in the first round frees the search from "no label is wrong".
        weights, scale, likelihood = fit_mix_and_scale(scores, weights, labels, counted, possible, fit_scale=later)
        logits, shift = combine(weights, scores), evening(targets.sum(0) + 1)
        chances, useful = (
            probabilities(logits + shift),
            _beats_chance(labels.single(), logits, scaled_flips(counted, scale)),
        )
        # A head is little hurt by doubting a right label, so soft labels take more flips than the likeliest.
        flips = scaled_flips(of_vote, scale.sqrt() * useful)
        noise = labels.noise_model(flips, chances, noise)
        evidence = labels.likelihood(noise)
        targets = labels.or_verified(normalised(chances * evidence))
        monitor.record("rounds", _outcome(labels, targets, likelihood))

    assert noise is not None
    # With no neighbours to show how common each class is, the sizes start at full weight, as Bayes's rule has them.
    start = torch.cat([weights[: LINEAR_SCORERS - 1], torch.ones_like(weights[:1])])
    blend = fit_mixture(scores[:LINEAR_SCORERS], start, evidence * possible, pull=BLEND_PULL).weights
    return Prior(chances, blend, combine(blend, heads), shift, noise, scale, bool(useful))


def evening(sizes: Tensor) -> Tensor:
    """Return a shift of the logits that evens out modest differences in the classes' `sizes`, as wrong labels make.

    A rare class is hardly moved. As in Stein's estimator, the shrinkage grows with the number of classes. There is
    none for two classes, or for tags.
    """
    uneven = (sizes / sizes.mean(-1, keepdim=True)).log()
    return (2 / sizes.shape[-1] - 1) * uneven / (1 + uneven**2)


def _beats_chance(labels: Labels, logits: Tensor, transition: Tensor) -> Tensor:
    """Return whether the scorers predict held-out labels better than the labels' frequencies alone do.

    Useless features gain a little by luck, so each scorer's weight is charged as in Schwarz's criterion (BIC).
    """
    by_scorers = torch.linalg.vecdot(probabilities(logits), labels.likelihood(NoiseModel(transition)))
    by_chance = torch.linalg.vecdot(labels.shares(), normalised(labels.shares().sum(0)))
    gains = ((by_scorers + LEAST_LIKELIHOOD) / by_chance).log().where(labels.given >= 0, 0.0)
    return gains.sum() > len(FIRST_WEIGHTS) / 2 * math.log(len(logits))


def _outcome(labels: Labels, targets: Tensor, likelihood: Tensor) -> Outcome:
    totals = torch.stack([(confidence(targets, labels.given) > 0.5).sum(), -likelihood.sum()])
    return Outcome(False, *(totals / (labels.given >= 0).sum().clamp(min=1)).tolist())
