"""The final prior: the rounds' scorers and a logistic head per fold, mixed by likelihood."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..._rows.rows import row_slices
from ..labels.forms import NoiseModel
from ..linear.basis import Basis
from ..linear.discriminant import SIZES
from ..linear.logistic import Logistic, probabilities
from ..linear.mixture import PULL, combine, fit_mixture
from ..sample import FOLDS, Sample
from .rounds import Cleaned, Scoring
from .totals import Totals

# A masked or unlabelled row tells a head little that the prior did not know, and passes on its mistakes.
RELABELLED_WEIGHT = 0.3
# The penalty is tuned on the folds that hold about this many logits.
TUNING_LOGITS = 2**19
# A head that only scores rows need not be fitted closely.
SCORING_TOLERANCE, SCORING_STEPS = 2e-3, 12
LOGISTIC = SIZES + 1


class Prior(NamedTuple):
    logits: Tensor  # (rows, outputs, classes): the sample's, by all the scorers
    heads: Tensor  # (axes + 1, folds, outputs, classes): by the linear scorers alone, for rows without neighbours
    blend: Tensor  # (4, outputs): the weights of the three discriminants and the logistic head in the user's head
    logistic: Tensor  # (axes + 1, folds, outputs, classes)
    l2: float
    noise: NoiseModel  # as counted against `logits`


def fit_prior(sample: Sample, totals: Totals, cleaned: Cleaned, monitor: Monitor) -> Prior:
    """Add a logistic head to the scorers, and find two mixes: of them all, and of the linear ones alone."""
    last, labels = cleaned.scoring, sample.labels
    row_weights = RELABELLED_WEIGHT + (1 - RELABELLED_WEIGHT) * cleaned.kept.float()
    l2, logistic = _tune_logistic(sample, cleaned.targets * row_weights[..., None], last, monitor)

    def with_logistic(others: Tensor, own: Tensor) -> Tensor:
        return torch.cat([others[:LOGISTIC], own[None], others[LOGISTIC:]])

    scores = with_logistic(last.scores, sample.held_out(logistic))
    start = with_logistic(last.weights, torch.ones_like(last.weights[0])) / 2
    evidence = sample.evidence(labels.likelihood(_discounted(last.noise, combine(last.weights, last.scores))))
    mix = fit_mixture(scores, start, evidence, pull=PULL).weights
    logits = combine(mix, scores)
    noise = _discounted(labels.estimate_noise(probabilities(logits), totals.flips, last.noise), logits)

    linear, logistic_alone = scores[: LOGISTIC + 1], torch.zeros_like(start[: LOGISTIC + 1])
    logistic_alone[LOGISTIC] = 1
    evidence = sample.evidence(labels.likelihood(noise))
    # With few sampled rows in a class the logistic head is poor, and a search that began at it would not get away.
    blend = fit_mixture(linear, mix[: LOGISTIC + 1], evidence, steps=8, pull=PULL, centre=logistic_alone).weights
    # Other rows have no neighbours' votes, so their head is scaled to be as sure as the sample's logits are.
    sureness = _mean_margin(logits) / _mean_margin(combine(blend, linear)).clamp(min=1e-3)
    heads = combine(blend * sureness, with_logistic(last.discriminants.heads, logistic))
    return Prior(logits, heads, blend, logistic, l2, noise)


def logistic_on(sample: Sample, targets: Tensor, monitor: Monitor, stage: str) -> Logistic:
    """Return the problem of fitting `(rows, heads, outputs, classes)` weighted soft labels on the sample's rows."""

    def passes() -> Iterator[tuple[Tensor, Tensor]]:
        monitor.show(stage)
        places = row_slices(len(targets), targets[0].numel() // 2, targets.device)
        return ((sample.Z[place], targets[place]) for place in places)

    total = targets.sum((0, -1)).mean().clamp(min=1)
    return Logistic(passes, Basis.unchanged(sample.basis.variances), total)


def _tune_logistic(sample: Sample, targets: Tensor, last: Scoring, monitor: Monitor) -> tuple[float, Tensor]:
    """Return the penalty that best predicts held-out labels, and each fold's head under it.

    The penalty starts at the mean size of a class, and is divided by three until the held-out likelihood falls.
    """
    tuned = min(FOLDS, max(1, TUNING_LOGITS // targets[:, 0].numel()))
    held, zeros = slice(sample.places[tuned - 1].stop), torch.zeros_like(last.discriminants.heads[0])
    problem = logistic_on(sample, targets[:, :tuned].contiguous(), monitor, "tuning the penalty")
    heads, weights = zeros[:, :tuned], targets.new_tensor([[1.0], [0.0]]).expand(2, targets.shape[2])
    best_quality, best_l2, best_heads = -torch.inf, 1.0, heads
    for step in range(12):
        l2 = len(targets) / targets.shape[-1] / 3**step
        heads = problem.fit(l2, heads, SCORING_TOLERANCE, steps=SCORING_STEPS)[0]
        # The logits are rescaled first, so that a penalty is not blamed for shrinking them all alike.
        scores = torch.stack([sample.held_out(heads), last.scores[SIZES, held]])
        weights, log_likelihood = fit_mixture(scores, weights, last.evidence[held], steps=4)
        # A weak prior on the step decides where there are too few rows to.
        quality = float(log_likelihood.sum()) - (step - 2) ** 2
        if not quality > best_quality:
            break
        best_quality, best_l2, best_heads = quality, l2, heads

    if tuned == FOLDS:
        return best_l2, best_heads
    # The other folds start from zero: a warm start would carry over the labels that they must not see.
    problem = logistic_on(sample, targets[:, tuned:].contiguous(), monitor, "fitting the folds' heads")
    others = problem.fit(best_l2, zeros[:, tuned:], SCORING_TOLERANCE, steps=SCORING_STEPS)[0]
    return best_l2, torch.cat([best_heads, others], 1)


def _discounted(noise: NoiseModel, logits: Tensor) -> NoiseModel:
    """Return the noise of class labels as it is, and that of tags with a share of their flips.

    A tag is often vague, and weak features make right tags look flipped. So the share is the correlation that the
    `logits` claim with the true tag.
    """
    if len(noise.transition) == 1:
        return noise
    variance, rate = torch.var_mean(probabilities(logits)[..., 1], 0, correction=0)
    correlation = (variance / (rate * (1 - rate)).clamp(min=1e-9)).sqrt().clamp(max=1)
    no_flips = torch.eye(2, dtype=logits.dtype, device=logits.device)
    return NoiseModel(no_flips.lerp(noise.transition, correlation[:, None, None]))


def _mean_margin(logits: Tensor) -> Tensor:
    """Return, per output, the mean gap between each row's two largest logits."""
    return -logits.topk(2).values.diff().mean((0, 2))
