"""P(class | features), out of sample: the rounds' scorers and a logistic head per fold, mixed by likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._loop.iteration import Monitor
from .._rows.rows import row_slices
from .ambiguity import ambiguous_odds
from .basis import Basis
from .discriminant import SIZES
from .evidence import Noise
from .logistic import Logistic
from .mixture import PULL, combine, fit_mixture
from .rounds import Rounds
from .sample import FOLDS

# A masked or unlabelled row tells a head little that the prior did not know, and passes on its mistakes.
RELABELLED_WEIGHT = 0.3
# The penalty is tuned on the folds that hold about this many logits.
TUNING_LOGITS = 2**19
# A head that only scores rows need not be fitted closely.
SCORING_TOLERANCE = 2e-3
# Errors that follow the features bend the likeliest boundary, but hardly move the classes' centres. So the Gaussian
# scorers get more weight than the likelihood gives them: up to this much, by how well they describe the classes.
GAUSSIAN_WEIGHT = 1.25
# They describe the classes well if their logits need scaling by no less than this.
WELL_CALIBRATED = 0.6
# About this share of the counted flips are anchors of another class. Left in, they would make the head too sure.
IMPURITY = 0.15
LOGISTIC = SIZES + 1


class Prior(NamedTuple):
    logits: Tensor  # of the sample's rows
    heads: Tensor  # (axes + 1, folds, outputs, classes), by the linear scorers alone
    blend: Tensor  # (4, outputs): the calibrated weights of the discriminants and the logistic head
    logistic: Tensor  # the folds' mean logistic head
    l2: float
    kept: float  # the share of labels
    noise: Noise  # as counted against `logits`, for the verdicts


def fit_prior(rounds: Rounds, monitor: Monitor) -> Prior:
    sample, gaussians = rounds.sample, rounds.discriminants.heads
    del rounds.posteriors, rounds.recorded
    alone = gaussian_weights(rounds.scores, rounds.weights, rounds.evidence)
    l2, logistic = _fit_logistic_heads(rounds, monitor)
    del rounds.targets
    scores = torch.cat([rounds.scores[:LOGISTIC], sample.held_out(logistic)[None], rounds.scores[LOGISTIC:]])
    rounds.scores = scores

    start = torch.cat([rounds.weights[:LOGISTIC], torch.ones_like(rounds.weights[:1]), rounds.weights[LOGISTIC:]]) / 2
    weights = fit_mixture(scores, start, rounds.evidence, pull=PULL).weights
    rounds.estimate_noise(weights)

    assert rounds.noise is not None
    kept, logits = rounds.kept_fraction, combine(weights, scores)
    # Verdicts trust the labels more than the rounds did, where a counted flip may well be overlap.
    doubt = (1 - rounds.noise.trust) ** 2
    odds = ambiguous_odds(rounds.noise.transition, logits.argmax(-1), sample.labels.given)
    noise = replace(rounds.noise, trust=1 - doubt, ambiguity=odds**doubt)

    blend = blend_heads(scores[: LOGISTIC + 1], alone, kept, rounds.evidence, sample.labels.flip_odds(noise))
    # Other rows have no neighbours' votes, so their head is scaled to be as sure as the sample's logits are.
    sureness = _mean_margin(logits) / _mean_margin(combine(blend, scores[: LOGISTIC + 1])).clamp(min=1e-3)
    heads = combine(blend * sureness, torch.cat([gaussians, logistic[None]]))
    return Prior(logits, heads, blend, logistic.mean(1), l2, kept, noise)


def _mean_margin(logits: Tensor) -> Tensor:
    return -logits.topk(2).values.diff().mean((0, 2))


def gaussian_weights(scores: Tensor, start: Tensor, evidence: Tensor) -> Tensor:
    """The likeliest weights on the two discriminants alone, and for the class sizes their sum."""
    weights = fit_mixture(scores[:LOGISTIC], start[:LOGISTIC] + 0.05, evidence).weights[:SIZES]
    return torch.cat([weights, weights.sum(0, keepdim=True)])


def blend_heads(scores: Tensor, gaussian: Tensor, kept: float, evidence: Tensor, flip_odds: Tensor | float) -> Tensor:
    """The likeliest weights on the linear scorers' held-out logits, plus more of the `gaussian` ones, calibrated."""
    scale = gaussian[SIZES].clamp(min=1e-6)
    extra = pad(gaussian / scale * GAUSSIAN_WEIGHT * (scale / WELL_CALIBRATED).clamp(max=1) ** 6 * kept, (0, 0, 0, 1))
    start = extra.new_tensor([0.0, 0.0, 0.0, 1.0])[:, None].expand_as(extra)
    weights = fit_mixture(scores, start, evidence, steps=8, pull=PULL).weights
    logits, wanted = combine(weights + extra, scores), combine(weights, scores)
    start = (wanted.std(-1).mean(0, keepdim=True) / logits.std(-1).mean(0, keepdim=True)).nan_to_num(1.0, 1.0)
    # The odds are a doubtful row's, and the calibration is over all the rows.
    evidence = evidence * flip_odds**0.5
    evidence = (evidence - IMPURITY * evidence.mean(-1, keepdim=True)).clamp_(min=0)
    return (weights + extra) * fit_mixture(logits[None], start, evidence).weights.clamp(min=0.01)


def _fit_logistic_heads(rounds: Rounds, monitor: Monitor) -> tuple[float, Tensor]:
    """One head per fold, with the penalty that best predicts the labels that each did not see."""
    sample, Z = rounds.sample, rounds.sample.Z
    row_weights = RELABELLED_WEIGHT + (1 - RELABELLED_WEIGHT) * rounds.kept.float()
    row_weights *= 1 - sample.own_fold[..., 0]
    targets = rounds.targets.mul_(row_weights[..., None])
    total = row_weights.sum(0).mean().clamp(min=1)

    def fit(folds: slice, l2: float, start: Tensor) -> Tensor:
        chosen = targets[:, folds].contiguous()

        def passes() -> Iterator[tuple[Tensor, Tensor]]:
            monitor.show("tuning the penalty")
            return ((Z[place], chosen[place]) for place in row_slices(len(Z), chosen[0].numel() // 2, Z.device))

        return Logistic(passes, Basis.unchanged(sample.basis.variances), total).fit(l2, start, SCORING_TOLERANCE)[0]

    tuned = min(FOLDS, max(1, TUNING_LOGITS // targets[:, 0].numel()))
    held = slice(sample.places[tuned - 1].stop)
    zeros = torch.zeros_like(rounds.discriminants.heads[0])
    heads, weights = zeros[:, :tuned], Z.new_tensor([[1.0], [0.0]]).expand(2, targets.shape[2])
    best = (-torch.inf, 1.0, heads)
    for step in range(12):
        l2 = len(Z) / targets.shape[-1] / 3**step
        heads = fit(slice(tuned), l2, heads)
        # The logits are rescaled first, so that a penalty is not blamed for shrinking them all alike.
        scores = torch.stack([sample.held_out(heads), rounds.scores[SIZES, held]])
        weights, log_likelihood = fit_mixture(scores, weights, rounds.evidence[held], steps=4)
        if not (fit_quality := float(log_likelihood.sum()) - (step - 2) ** 2) > best[0]:
            break
        best = (fit_quality, l2, heads)

    _, l2, heads = best
    # The other folds start from zero: a warm start would carry over the labels that they must not see.
    return l2, heads if tuned == FOLDS else torch.cat([heads, fit(slice(tuned, FOLDS), l2, zeros[:, tuned:])], 1)
