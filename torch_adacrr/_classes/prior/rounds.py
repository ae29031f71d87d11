"""The AdaCRR loop for class labels: score each row out of sample, mask its label or not, and refit the scorers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._loop.iteration import Monitor, Outcome, iterate, mask_at
from ..._rows.rows import row_slices
from ..labels.forms import NoiseModel, confidence
from ..linear.basis import apply_head, weighted_sums
from ..linear.discriminant import SIZES, Discriminants, own_influence
from ..linear.logistic import normalised, probabilities
from ..linear.mixture import combine, fit_mixture
from ..neighbours import VOTERS
from ..sample import FOLDS, Sample
from .totals import FIRST_WEIGHTS, Totals

# A label is masked when it is more likely wrong than right.
EVEN_ODDS = 0.5
# Where classes overlap, some counted flips are right labels. So the scorers learn as if flips were this much as likely.
LEARNING_ODDS = 0.5
# The rounds end once the held-out log-likelihood per label gains less than this.
LEAST_GAIN = 5e-3


class Scoring(NamedTuple):
    """The scorers of one round: the three discriminants, and then the votes of the neighbours."""

    discriminants: Discriminants
    scores: Tensor  # (scorers, rows, outputs, classes): each row's logits by its own fold's scorers
    weights: Tensor  # (scorers, outputs)
    noise: NoiseModel
    evidence: Tensor  # (rows, outputs, classes): the likelihood of what was recorded
    log_likelihood: Tensor  # (outputs,)


class Cleaned(NamedTuple):
    """What the rounds end with."""

    scoring: Scoring
    targets: Tensor  # (rows, folds, outputs, classes): each fold's soft labels, which are zero for its own rows
    kept: Tensor  # (rows, folds, outputs): whether the fold kept the label
    posteriors: Tensor  # shaped as `targets`: before any label was masked
    converged: bool

    def prior_by(self, fold: int) -> Tensor:
        """Return the prior that one fold gave to the other folds' unverified rows, without any label of its own."""
        return normalised(self.posteriors[:, fold] / self.scoring.evidence.clamp(min=1e-12))


def run_rounds(sample: Sample, totals: Totals, seed: int, monitor: Monitor) -> Cleaned:
    rounds = Rounds(sample, totals, seed)
    converged = iterate(rounds, monitor, "rounds")
    assert rounds.scoring is not None
    return Cleaned(rounds.scoring, rounds.targets, rounds.kept, rounds.posteriors, converged)


class Rounds:
    """A `Problem` for the loop. A label's residual is its probability of being wrong.

    Each fold keeps its own posterior for every row, formed without that fold's labels. With a shared one a label
    would return to its row through the neighbours it had swayed, and after a few rounds wrong labels would look right.
    """

    def __init__(self, sample: Sample, totals: Totals, seed: int) -> None:
        self.sample, self.totals, self.seed = sample, totals, seed
        labels = sample.labels
        self.recorded = labels.or_verified(labels.shares())[:, None]
        self.visible = 1 - sample.own_fold
        self.given = labels.given[:, None].where(self.visible[..., 0] > 0, -1)
        self.posteriors = self.targets = self.recorded * self.visible
        self.kept = self.given >= 0
        self.scoring: Scoring | None = None
        self.loss = torch.inf

    def residuals(self) -> Tensor:
        """Return `(rows, folds, outputs)`: each label's probability of being wrong, by the scorers of each fold."""
        self.scoring = score(self.sample, self.totals, self.targets, self.posteriors, self.scoring)
        self.posteriors = self._next_posteriors(self.scoring)
        return 1 - confidence(self.posteriors, self.given)

    def select(self, residuals: Tensor) -> Tensor:
        return mask_at(residuals.movedim(0, -1), EVEN_ODDS, self.seed).movedim(-1, 0)

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        """Make the next soft labels. A masked label gives up all its mass to the row's other classes."""
        assert self.scoring is not None
        # A fold's own rows stay out, or each would draw the mean of its likeliest class towards itself.
        self.targets = normalised(drop_masked(self.posteriors * self.visible, self.given, mask))
        labelled = self.given >= 0
        self.kept = mask & labelled
        totals = torch.stack([self.kept.sum(), -self.scoring.log_likelihood.sum() * (FOLDS - 1)])
        kept_fraction, loss = (totals / labelled.sum().clamp(min=1)).tolist()
        settled, self.loss = not loss < self.loss - LEAST_GAIN, loss
        return Outcome(settled, kept_fraction, loss)

    def _next_posteriors(self, scoring: Scoring) -> Tensor:
        """Return every row's posterior by every fold, with the row taken back out of the class means that it joined."""
        sample, weights = self.sample, scoring.weights
        head, updated = combine(weights[: SIZES + 1], scoring.discriminants.heads), torch.empty_like(self.posteriors)
        evidence = sample.labels.or_verified(scoring.evidence)
        for place in row_slices(len(updated), updated[0].numel() // 2, updated.device):
            Z, visible = sample.Z[place], self.visible[place]
            copies = sample.copies[place, None, None, None] * visible
            masses = [self.posteriors[place] * copies, self.recorded[place] * copies]
            logits = apply_head(Z, head).sub_(own_influence(scoring.discriminants, weights, Z, masses))
            votes = sample.neighbours.by_every_fold(self.posteriors, place)
            for weight, log_votes in zip(weights[SIZES + 1 :], votes, strict=True):
                logits.addcmul_(log_votes, weight[:, None])
            updated[place] = normalised(probabilities(logits).mul_(evidence[place, None].where(visible > 0, 1)))
        return updated


def score(sample: Sample, totals: Totals, targets: Tensor, posteriors: Tensor, last: Scoring | None) -> Scoring:
    """Refit the scorers, count the flips against them, and mix them to predict the labels that they did not see."""
    discriminants = totals.discriminants(sample, weighted_sums(sample.Z, targets))
    linear = sample.held_out(discriminants.heads.movedim(0, 2)).unbind(1)
    scores = torch.stack([*linear, *sample.neighbours.held_out(posteriors, sample.folds)])
    first = [*FIRST_WEIGHTS, *(1 / len(VOTERS) for _ in VOTERS)]
    start = last.weights if last else scores.new_tensor(first)[:, None].expand(-1, scores.shape[2])

    labels = sample.labels
    noise = labels.estimate_noise(probabilities(combine(start, scores)), totals.flips, last.noise if last else None)
    odds = torch.full_like(start[0], LEARNING_ODDS)
    evidence = sample.evidence(labels.likelihood(noise).mul_(labels.flip_factors(odds)))
    weights, log_likelihood = fit_mixture(scores, start, evidence, steps=4 if last else 8)
    # Counted more than once, the sizes would let large classes grow from round to round.
    weights[SIZES].clamp_(max=1)
    return Scoring(discriminants, scores, weights, noise, evidence, log_likelihood)


def drop_masked(masses: Tensor, given: Tensor, mask: Tensor) -> Tensor:
    """Take all the per-class `masses` off each label that was masked, in place."""
    label = given.clamp(min=0).expand_as(mask)[..., None]
    return masses.scatter_(-1, label, masses.gather(-1, label) * (mask | (given < 0))[..., None])
