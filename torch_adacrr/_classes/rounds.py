"""The loop for class labels: score each row out of sample, mask its label or not, and refit the scorers."""

from dataclasses import replace

import torch
from torch import Tensor

from .._loop.iteration import Outcome, mask_at
from .._rows.rows import row_slices
from .basis import apply_head, weighted_sums
from .discriminant import COVARIANCE_AXES, SIZES, fit_discriminants, own_influence
from .evidence import Noise
from .logistic import normalised, probabilities
from .mixture import combine, fit_mixture
from .sample import FOLDS, Sample, Totals
from .trust import likeliest_trust

# A label is masked when it is more likely wrong than right.
EVEN_ODDS = 0.5
# The rounds end once the held-out log-likelihood per label gains less than this.
LEAST_GAIN = 1e-3
# In the overlap, classes count alike once they have well over this many rows.
SMALL_CLASS = 100


class Rounds:
    """A `Problem` for the loop. A label's residual is its probability of being wrong.

    Each fold keeps its own posterior for every row, formed without that fold's labels. With a shared one a label
    would return to its row through the neighbours it had swayed, and after a few rounds wrong labels would look right.
    """

    def __init__(self, sample: Sample, totals: Totals, seed: int) -> None:
        self.sample, self.totals, self.seed = sample, totals, seed
        labels = sample.labels
        self.recorded = labels.or_verified(labels.shares())[:, None]
        self.posteriors = self.recorded * (1 - sample.own_fold)
        self.targets = torch.empty_like(self.posteriors)
        self.sums = weighted_sums(sample.Z, self.posteriors)
        self.given = labels.given[:, None].where(sample.own_fold[..., 0] == 0, -1)
        # The discriminants are sure of themselves, so they start with less weight than the neighbours' votes.
        self.weights = sample.Z.new_tensor([0.05, 0.0, 0.0, 0.5, 0.5])[:, None].repeat(1, labels.given.shape[1])
        self.noise: Noise | None = None
        self.loss, self.overlap = torch.inf, torch.full_like(self.weights[0], torch.nan)

    def residuals(self) -> Tensor:
        """`(rows, folds, outputs)`: by each fold's scorers, mixed to predict the labels that they did not see."""
        sample = self.sample
        variances = sample.basis.variances
        covariance = variances[:COVARIANCE_AXES].diag()
        self.discriminants = fit_discriminants(self.sums, self.totals.sums, covariance, variances, len(sample.Z))
        linear = sample.held_out(self.discriminants.heads.permute(1, 2, 0, 3, 4)).unbind(1)
        self.scores = torch.stack([*linear, *sample.neighbours.held_out(self.posteriors, sample.folds)])
        self.estimate_noise(self.weights)
        self.weights, self.log_likelihood = fit_mixture(
            self.scores, self.weights, self.evidence, steps=8 if self.loss == torch.inf else 4
        )

        # Counted more than once, the sizes would let large classes grow from round to round.
        self.weights[SIZES].clamp_(max=1)
        # The last round's targets are spent, and lend their memory.
        head, updated = combine(self.weights[: SIZES + 1], self.discriminants.heads), self.targets
        for place in row_slices(len(updated), updated[0].numel(), updated.device):
            visible = self.evidence[place, None].where(sample.own_fold[place] == 0, 1.0)
            updated[place] = normalised(probabilities(self._logits(place, head)).mul_(visible))
        self.posteriors, self.targets = updated, self.posteriors
        return 1 - confidence(updated, self.given)

    def select(self, residuals: Tensor) -> Tensor:
        return mask_at(residuals.movedim(0, -1), EVEN_ODDS, self.seed).movedim(-1, 0)

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        """A masked label gives up all its mass to the row's other classes."""
        Z, labelled = self.sample.Z, self.given >= 0
        # A fold's own rows stay out, or each would draw the mean of its likeliest class towards itself.
        self.targets = normalised(drop_masked(self.targets.copy_(self.posteriors), self.given, mask))
        self.targets *= 1 - self.sample.own_fold
        self.sums = weighted_sums(Z, self.targets)
        self.kept = mask & labelled
        totals = torch.stack([self.kept.sum(), -self.log_likelihood.sum() * (FOLDS - 1)])
        kept_fraction, loss = (totals / labelled.sum().clamp(min=1)).tolist()
        settled, self.loss, self.kept_fraction = not loss < self.loss - LEAST_GAIN, loss, kept_fraction
        return Outcome(settled, kept_fraction, loss)

    def estimate_noise(self, weights: Tensor) -> None:
        """And with it the `evidence`, under the prior that these `weights` make of the scores."""
        labels, prior = self.sample.labels, probabilities(combine(weights, self.scores))
        counted = labels.estimate_noise(prior, self.totals.flips, self.noise)
        noisy = labels.noisy_likelihood(counted)
        noiseless = labels.noiseless_likelihood(noisy)
        labelled = (labels.given >= 0).sum(0).float()
        # The anchors are impure where a class has few rows for each axis of the features.
        price = labelled * (labelled / labels.classes / self.sample.Z.shape[1]) ** 2
        # Labels that were never cleaned, or are trusted, blur the classes. So the least overlap after cleaning counts.
        if self.noise is not None:
            self.overlap = self.overlap.fmin(self._gaussian_overlap())
        trust = likeliest_trust(self.scores, weights, noisy, noiseless, price, self.overlap.nan_to_num(0.0))
        self.noise = replace(counted, trust=trust)
        self.evidence = labels.or_verified(noisy.lerp_(noiseless, self.noise.trust[:, None]))

    def _gaussian_overlap(self) -> Tensor:
        """The share of rows that the discriminant expects to misplace, once its means' luck is allowed for."""
        logits = self.scores[0] * self.discriminants.reliability[:, None] + self.scores[SIZES]
        chances = probabilities(logits)
        sizes, placed = chances.sum(0), (chances * (chances == chances.amax(-1, keepdim=True))).sum(0)
        return ((sizes - placed) / (sizes + SMALL_CLASS)).sum(-1) / (sizes / (sizes + SMALL_CLASS)).sum(-1)

    def _logits(self, place: slice, head: Tensor) -> Tensor:
        """Some rows' mixed logits by every fold, each row taken back out of the class means that it joined."""
        sample = self.sample
        Z, copies = sample.Z[place], sample.copies[place, None, None, None] * (1 - sample.own_fold[place])
        masses = [self.posteriors[place] * copies, self.recorded[place] * copies]
        logits = apply_head(Z, head).sub_(own_influence(self.discriminants, self.weights, Z, masses))
        votes = sample.neighbours.by_every_fold(self.posteriors, place)
        for weight, log_votes in zip(self.weights[SIZES + 1 :], votes, strict=True):
            logits.addcmul_(log_votes, weight[:, None])
        return logits


def confidence(posterior: Tensor, given: Tensor) -> Tensor:
    """The probability that the given label is right, and zero where there is none."""
    return posterior.gather(-1, given.clamp(min=0)[..., None])[..., 0] * (given >= 0)


def drop_masked(masses: Tensor, given: Tensor, mask: Tensor) -> Tensor:
    """Take all the per-class `masses` off each label that was masked, in place."""
    kept = (mask | (given < 0))[..., None].float()
    return masses.scatter_reduce_(-1, given.clamp(min=0).expand_as(mask)[..., None], kept, "prod")
