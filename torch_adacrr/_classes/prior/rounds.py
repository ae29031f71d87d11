"""The class model: P(true class | row) ∝ prior × evidence, fitted on the sample in two rounds.

The prior mixes scorers that did not see the row's label. The evidence is how likely that label is under each class.
A round fits the scorers, counts the flips against them less the classes' overlap, and finds the mix and the scale of
those flips that make the held-out labels likeliest. The second round's discriminant learns from the first's posterior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import CPU, seeded
from ..._loop.iteration import Monitor, Outcome
from ..labels.forms import Labels, NoiseModel, confidence, one_hot
from ..labels.transition import less_overlap, scaled_flips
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
    evidence: Tensor  # the same shape: how likely all else that is known of a row is under each class
    blend: Tensor  # (3, outputs): the weights of the linear scorers where they stand alone
    heads: Tensor  # (axes + 1, folds, outputs, classes): each fold's linear scorers under those weights
    offsets: Tensor  # (outputs, classes): the shift of the logits that is part of `chances`, but not of `heads`
    noise: NoiseModel  # with flips halfway, in log odds, between the counted and the likeliest
    scale: Tensor  # (outputs,): the odds of the likeliest flips over those that overlap leaves
    beyond_overlap: Tensor  # (outputs, classes, classes): the root of the share of a flip's odds that is no overlap
    sureness: Tensor  # the mean probability of a row's likeliest class
    useful: bool  # whether the features beat chance. If not, `noise` has no flips

    def balanced_heads(self) -> Tensor:
        """Return the heads that stand in for `chances` on rows outside the sample, which have no neighbours."""
        return torch.cat([self.heads[:-1], self.heads[-1:] + self.offsets])

    def following(self, posterior: Tensor, sample: Sample, totals: Totals) -> "Prior":
        """Refit the linear scorers to a `posterior` that answers have corrected, for the head to start from."""
        labels, both = sample.labels, (posterior, sample.labels.shares())
        heads = totals.discriminants(sample, *(sample.sums(labels.or_verified(part)) for part in both))
        # As evidence, a class that is drawn from each row's posterior fits a head by cross-entropy.
        luck = torch.rand(posterior.shape, generator=seeded(0), device=CPU, dtype=torch.float32).to(posterior.device)
        evidence = labels.or_verified(one_hot((posterior / -luck.log()).argmax(-1), labels.classes))
        blend, heads = _blended(heads, sample.held_out(heads.movedim(0, 2)).movedim(1, 0), self.blend, evidence)
        return self._replace(evidence=evidence, blend=blend, heads=heads)


def fit_prior(sample: Sample, labels: Labels, totals: Totals, rounds: int, monitor: Monitor) -> Prior:
    """Run the rounds on the sample's rows, with these `labels` for them."""
    shares = labels.shares()
    targets, possible = labels.or_verified(shares), sample.possible_classes(labels)
    # The neighbours and the class means read only recorded labels, so no label can come back to its row through them.
    votes, recorded = sample.neighbours.log_votes(targets), sample.sums(targets)
    weights, noise = shares.new_tensor(FIRST_WEIGHTS)[:, None].expand(-1, shares.shape[1]), None
    for later in map(bool, range(rounds)):
        cleaned = sample.sums(targets) if later else recorded
        heads = totals.discriminants(sample, cleaned, recorded)
        scores = torch.stack([*sample.held_out(heads.movedim(0, 2)).unbind(1), *votes])
        prior = probabilities(combine(weights, scores))
        most = counted = (counts := labels.count_flips(prior, totals.flips))[0]
        # The count runs high. Taking it as it is in the first round frees the search from "no label is wrong".
        if later and labels.classes > 2:  # classes are as wide as their recorded labels show, and no sharper
            wide = totals.discriminants(sample, cleaned, recorded, spread=recorded)
            most = less_overlap(counted, prior, probabilities(sample.held_out(wide[0] + wide[-1])), labels.given >= 0)
        weights, scale, likelihood = fit_mix_and_scale(scores, weights, labels, most, possible, fit_scale=later)
        logits, beyond = combine(weights, scores), (most / counted).nan_to_num(1.0).sqrt()
        sureness, beyond = probabilities(logits).amax(-1).mean(), beyond / beyond.diagonal(dim1=1, dim2=2)[..., None]
        shift = balancing_offsets(targets.sum(0) + 1, sureness)
        chances = probabilities(logits + shift)
        useful = _beats_chance(labels.single(), logits, scaled_flips(most, scale))
        # A head is little hurt by doubting a right label, so soft labels take more flips than the likeliest.
        noise = labels.noise_model(scaled_flips(counts[1] * beyond, scale.sqrt() * useful), chances, noise)
        targets = labels.or_verified(normalised(chances * labels.likelihood(noise)))
        monitor.record("rounds", _outcome(labels, targets, likelihood))

    assert noise is not None
    # The head's probabilities are calibrated with overlap left in the flips, or random errors would flatten them.
    evidence = labels.single().likelihood(NoiseModel(scaled_flips(counted, scale.sqrt() * useful))) * possible
    linear = _blended(heads, scores, weights, evidence)
    return Prior(chances, evidence, *linear, shift, noise, scale, beyond, sureness, bool(useful))


def _blended(heads: Tensor, scores: Tensor, start: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weights under which the linear scorers alone make the `evidence` likeliest, and their heads."""
    # With no neighbours to show how common each class is, the sizes start at full weight, as Bayes's rule has them.
    start = torch.cat([start[: LINEAR_SCORERS - 1], torch.ones_like(start[:1])])
    blend = fit_mixture(scores[:LINEAR_SCORERS], start, evidence, pull=BLEND_PULL).weights
    return blend, combine(blend, heads)


def balancing_offsets(sizes: Tensor, sureness: Tensor) -> Tensor:
    """Return a shift of the logits that evens out modest differences in the classes' `sizes`, as wrong labels make.

    A rare class is hardly moved. As in Stein's estimator, the shrinkage grows with the number of classes. There is
    none for two classes, and little if unsure features leave very uneven sizes as most of what is known.
    """
    uneven = (sizes / sizes.mean(-1, keepdim=True)).log()
    return sureness ** uneven.square().mean(-1, keepdim=True) * (2 / sizes.shape[-1] - 1) * uneven / (1 + uneven**2)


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
