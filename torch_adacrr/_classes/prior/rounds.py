"""The class model: P(true class | row) ∝ prior × evidence, fitted on the sample in three rounds.

The prior mixes scorers that did not see the row's label. The evidence is how likely that label is under each class.
A round fits the scorers to the last one's posterior, counts the flips against them, and finds the mix and the scale of
those flips that make the held-out labels likeliest, at a price for each flip. The last round adds a logistic head.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import CPU, seeded
from ..._loop.iteration import Monitor, Outcome
from ..labels.forms import Labels, NoiseModel, chance_of, one_hot
from ..labels.transition import scaled_flips
from ..linear.logistic import LEAST_LIKELIHOOD, normalised, probabilities
from ..linear.mixture import combine
from ..sample import Sample
from .price import Price
from .scale import fit_mix_and_scale
from .scorers import Scorers, is_costly
from .totals import Totals

ROUNDS = 3
# Of the discriminant, the class means, the class sizes, and the two votes. The first is far too sure of itself.
FIRST_WEIGHTS = (0.05, 0.0, 0.0, 0.5, 0.5)
# The logistic head takes only this power of the last round's prior, so that it can learn what that one missed.
PRIOR_POWER = 0.25
# A head is little hurt by doubting a right label. So in soft labels, the flips' scale is raised to this power.
SOFT_POWER = 1 / 3


class Prior(NamedTuple):
    """What the last round found."""

    chances: Tensor  # (rows, outputs, classes): P(class | features) for the sample's rows, by all the scorers
    evidence: Tensor  # the same shape: how likely all else that is known of a row is under each class
    scorers: Scorers  # the linear ones. They stand in for `chances` on rows that have no neighbours
    noise: NoiseModel  # of the soft labels, with flips between the counted and the likeliest
    scale: Tensor  # (outputs,): the odds of the likeliest flips over the counted ones
    not_random: Tensor  # (outputs,): the share of rows by which the counted flips exceed the likeliest
    price: Price
    useful: bool  # whether the features beat chance. If not, `noise` has no flips
    first: Tensor  # the first round's discriminants. Later ones learn soft labels, which held-out labels have shaped

    def following(self, posterior: Tensor, sample: Sample, totals: Totals, monitor: Monitor) -> "Prior":
        """Refit the linear scorers to a `posterior` that answers have corrected, for the head to start from."""
        labels, targets = sample.labels, sample.labels.or_verified(posterior)
        heads = totals.discriminants(sample, sample.sums(targets), sample.sums(labels.or_verified(labels.shares())))
        # As evidence, a class that is drawn from each row's posterior fits a head by cross-entropy.
        luck = torch.rand(posterior.shape, generator=seeded(0), device=CPU, dtype=torch.float32).to(posterior.device)
        evidence = labels.or_verified(one_hot((posterior / -luck.log()).argmax(-1), labels.classes))
        scorers = self.scorers.refitted(sample, heads, targets, evidence, monitor)
        return self._replace(evidence=evidence, scorers=scorers)


def fit_prior(sample: Sample, labels: Labels, totals: Totals, rounds: int, monitor: Monitor) -> Prior:
    """Run the rounds on the sample's rows, with these `labels` for them."""
    shares, single, possible = labels.shares(), labels.single(), sample.possible_classes(labels)
    targets, chances, evidence, price = labels.or_verified(shares), possible, possible, None
    # The neighbours and the class means read only recorded labels, so no label can come back to its row through them.
    votes, recorded = sample.neighbours.log_votes(targets), sample.sums(targets)
    weights, noise, scorers = shares.new_tensor(FIRST_WEIGHTS)[:, None].expand(-1, shares.shape[1]), None, None
    first = recorded
    for done in range(rounds):
        heads = totals.discriminants(sample, sample.sums(targets) if done else recorded, recorded)
        first = first if done else heads
        each = [*sample.held_out_each(heads), *votes]
        if done == ROUNDS - 1:
            hints = labels.or_verified(normalised(evidence * chances**PRIOR_POWER))
            blended = Scorers.blended(sample, heads, weights, evidence)
            scorers = blended.tuned(sample, hints, evidence, monitor)
            each.append(sample.held_out(scorers.heads))
            weights = torch.cat([weights, torch.ones_like(weights[:1])]) / 2
        scores = torch.stack(each)
        counted, of_vote = labels.count_flips(probabilities(combine(weights, scores)), totals.flips)
        # Scorers that learnt the recorded labels explain flips away, so the first round takes some on trust.
        if price is None:
            price = Price.of(sample, scores[0])
            counted, of_vote = (scaled_flips(part, weights.new_full((1,), price.trust)) for part in (counted, of_vote))
        charged = price if done else None
        weights, scale, likelihood = fit_mix_and_scale(scores, weights, single, counted, possible, charged)
        chances = probabilities(combine(weights, scores))
        useful = _beats_chance(single, chances, scaled_flips(counted, scale))
        noise = labels.noise_model(scaled_flips(of_vote, scale**SOFT_POWER * useful), chances, noise)
        targets = labels.or_verified(normalised(chances * labels.likelihood(noise)))
        likeliest = scaled_flips(counted, scale * useful)
        evidence = single.likelihood(NoiseModel(likeliest))
        # Votes that meet other votes tell more than the commonest of them does.
        evidence = (evidence.lerp(labels.likelihood(noise), noise.voters.met) if noise.voters else evidence) * possible
        monitor.record("rounds", _outcome(labels, targets, likelihood))

    assert noise and price
    not_random = torch.linalg.vecdot((likeliest - counted).diagonal(dim1=1, dim2=2), chances.mean(0))
    if scorers is None:
        scorers = Scorers.blended(sample, heads, weights, evidence)
    elif not is_costly(sample, scorers.heads):
        # The head is calibrated by these, so they must learn what it will. Only among few rows does that still move.
        heads = totals.discriminants(sample, sample.sums(targets), recorded)
        scorers = scorers.refitted(sample, heads, targets, evidence, monitor)
    return Prior(chances, evidence, scorers, noise, scale, not_random, price, bool(useful), first)


def _beats_chance(labels: Labels, chances: Tensor, transition: Tensor) -> Tensor:
    """Return whether the scorers predict held-out labels better than the labels' frequencies alone do.

    Useless features gain a little by luck, so each scorer's weight is charged as in Akaike's criterion.
    """
    by_scorers = torch.linalg.vecdot(chances, labels.likelihood(NoiseModel(transition)))
    by_chance = torch.linalg.vecdot(labels.shares(), normalised(labels.shares().sum(0)))
    gains = ((by_scorers + LEAST_LIKELIHOOD) / by_chance).log().where(labels.given >= 0, 0.0)
    return gains.sum() > len(FIRST_WEIGHTS)


def _outcome(labels: Labels, targets: Tensor, likelihood: Tensor) -> Outcome:
    totals = torch.stack([(chance_of(targets, labels.given) > 0.5).sum(), -likelihood.sum()])
    return Outcome(False, *(totals / (labels.given >= 0).sum().clamp(min=1)).tolist())
