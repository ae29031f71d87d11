"""What the scorers take from all the rows, and not from the sample alone: sums by class, and the pattern of flips."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..labels.forms import NoiseModel
from ..labels.transition import anchors, estimate_transition, expected_counts
from ..linear.basis import weighted_sums
from ..linear.discriminant import COVARIANCE_AXES, Discriminants, Moments, fit_discriminants
from ..linear.logistic import normalised, probabilities
from ..linear.mixture import combine, fit_mixture
from ..sample import FOLDS, Sample
from ..split import Split

# The discriminants are too sure of themselves, so their weights start low.
FIRST_WEIGHTS = (0.05, 0.0, 0.0)


class Totals(NamedTuple):
    """The sums are `(axes + 1, folds, outputs, classes)`, and each fold has those of the other folds' rows."""

    recorded: Tensor  # of all the rows, by recorded label
    outside: Tensor  # of the rows outside the sample, by posterior
    flips: Tensor  # (outputs, classes, classes): the pattern of flips to expect

    def discriminants(self, sample: Sample, sums: Tensor) -> Discriminants:
        """Return each fold's discriminants, given the sample's own `sums` by soft label."""
        variances = sample.basis.variances
        moments = Moments(variances[:COVARIANCE_AXES].diag(), variances, sums / len(sample.Z))
        return fit_discriminants(sums + self.outside, self.recorded, moments)


def find_totals(split: Split) -> Totals:
    """Sum the rows by recorded label, and then clean the sums of those outside the sample by one step of EM."""
    sample, group = split.sample, split.rows.group
    recorded = sample.labels.or_verified(sample.labels.shares())
    own = weighted_sums(sample.Z, recorded[:, None] * (1 - sample.own_fold))
    by_fold = own.new_zeros(FOLDS, split.rows.features + 1, *own.shape[2:])
    for chunk in split.outside("summing the classes"):
        by_fold += chunk.sums(chunk.labels.or_verified(chunk.labels.shares()))
    outside = torch.zeros_like(own) if split.whole else _of_other_folds(split, by_fold)

    # At first, a wrong label is expected to be any other in proportion to that label's use.
    sizes = own[-1] + outside[-1]
    flips = normalised(sizes.sum(0))[:, None].expand(-1, sample.labels.classes, -1)
    # A label is never doubted unless each fold has rows of its class left to learn from.
    judged = sizes.amin(0) > FOLDS - 1.5
    totals = Totals(own + outside, outside, flips * (judged[:, None] & judged[..., None]))

    if split.whole:
        return totals
    return _em_pass(split, totals, *group.once(lambda: _calibrate(sample, totals, own), split.rows.device))


def _calibrate(sample: Sample, totals: Totals, sums: Tensor) -> tuple[Tensor, NoiseModel]:
    """Return each fold's mix of the discriminants, on the columns, and the noise. The sample's labels set both."""
    heads, labels = totals.discriminants(sample, sums).heads, sample.labels
    scores = torch.stack([sample.held_out(head) for head in heads])
    weights = scores.new_tensor(FIRST_WEIGHTS)[:, None].expand(-1, labels.given.shape[1])
    noise = labels.estimate_noise(probabilities(combine(weights, scores)), totals.flips, None)
    weights = fit_mixture(scores, weights, sample.evidence(labels.likelihood(noise)), steps=8).weights
    return sample.basis.to_columns(combine(weights, heads)), noise


def _em_pass(split: Split, totals: Totals, heads: Tensor, noise: NoiseModel) -> Totals:
    """Sum the outside rows by their posterior, and count their flips. A sample has too few for many classes."""
    given = split.labels.given
    sureness, predicted = heads.new_zeros(given.shape), torch.full_like(given, -1)
    by_fold = torch.zeros_like(heads.transpose(0, 1), memory_format=torch.contiguous_format)
    for chunk in split.outside("cleaning the classes' sums"):
        prior = probabilities(chunk.held_out(heads))
        sureness[chunk.rows], predicted[chunk.rows] = prior.max(-1)
        by_fold += chunk.sums(chunk.labels.or_verified(normalised(prior.mul_(chunk.labels.likelihood(noise)))))
    sure = anchors(sureness, predicted, (predicted >= 0) & (given >= 0)).float()
    counts = expected_counts(predicted.clamp(min=0)[..., None], sure[..., None], given, split.labels.classes)
    flips = estimate_transition(split.rows.group.sum(counts), totals.flips)
    return Totals(totals.recorded, _of_other_folds(split, by_fold), flips)


def _of_other_folds(split: Split, by_fold: Tensor) -> Tensor:
    """Turn this process's sums over each fold into all processes' sums over the other folds, on the axes."""
    sums = split.sample.basis.to_axes(split.rows.group.sum(by_fold).transpose(0, 1))
    return sums.sum(1, keepdim=True) - sums
