"""What the scorers take from the rows outside the sample: their sums by class, and the pattern of their flips."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..labels.forms import NoiseModel
from ..labels.transition import anchors, estimate_transition, expected_counts
from ..linear.discriminant import Moments, fit_discriminants
from ..linear.logistic import normalised, probabilities
from ..sample import FOLDS, Sample
from ..split import Split


class Totals(NamedTuple):
    """The sums are `(axes + 1, folds, outputs, classes)`, and each fold has those of the other folds' rows."""

    recorded: Tensor  # by recorded label
    cleaned: Tensor  # by soft label
    flips: Tensor  # (outputs, classes, classes): the pattern of flips to expect

    def discriminants(self, sample: Sample, cleaned: Tensor, recorded: Tensor) -> Tensor:
        """Return each fold's three linear scorers, given the sample's own sums."""
        moments = Moments(sample.second, sample.basis, cleaned / sample.training_rows[:, None, None], len(sample.Z))
        return fit_discriminants(cleaned + self.cleaned, recorded + self.recorded, moments)


def find_totals(split: Split) -> Totals:
    """Sum the rows outside the sample by their recorded labels, in one pass."""
    sample, labels = split.sample, split.sample.labels
    by_fold = sample.Z.new_zeros(FOLDS, split.rows.features + 1, labels.given.shape[1], labels.classes)
    for chunk in split.outside("summing the classes"):
        by_fold += chunk.sums(chunk.labels.or_verified(chunk.labels.shares()))
    outside = _of_other_folds(split, by_fold)

    # At first, a wrong label is expected to be any other in proportion to that label's use.
    sizes = torch.tensordot(1 - sample.own_fold[..., 0, 0].T, labels.or_verified(labels.shares()), 1) + outside[-1]
    flips = normalised(sizes.sum(0))[:, None].expand(-1, labels.classes, -1)
    # A label is never doubted unless each fold has rows of its class left to learn from.
    judged = sizes.amin(0) > FOLDS - 1.5
    return Totals(outside, outside, flips * (judged[:, None] & judged[..., None]))


def clean_totals(split: Split, totals: Totals, heads: Tensor, noise: NoiseModel) -> Totals:
    """Sum the outside rows by their posterior under each fold's head, and count their flips, in one pass.

    Among many classes, a sample has too few rows to show which flips occur.
    """
    given, heads = split.labels.given, split.sample.basis.to_columns(heads)
    sureness, predicted = heads.new_zeros(given.shape), torch.full_like(given, -1, dtype=torch.int16)
    by_fold = torch.zeros_like(heads.transpose(0, 1), memory_format=torch.contiguous_format)
    for chunk in split.outside("cleaning the classes' sums"):
        prior = probabilities(chunk.held_out(heads))
        largest, classes = prior.max(-1)
        sureness[chunk.rows], predicted[chunk.rows] = largest, classes.short()
        by_fold += chunk.sums(chunk.labels.or_verified(normalised(prior.mul_(chunk.labels.likelihood(noise)))))
    sure = anchors(sureness, predicted, (predicted >= 0) & (given >= 0)).float()
    counts = expected_counts(predicted.clamp(min=0)[..., None], sure[..., None], given, split.labels.classes)
    flips = estimate_transition(split.rows.group.sum(counts), totals.flips)
    return Totals(totals.recorded, _of_other_folds(split, by_fold), flips)


def _of_other_folds(split: Split, by_fold: Tensor) -> Tensor:
    """Turn this process's sums over each fold into all processes' sums over the other folds, on the axes."""
    sums = split.sample.basis.to_axes(split.rows.group.sum(by_fold).transpose(0, 1))
    return sums.sum(1, keepdim=True) - sums
