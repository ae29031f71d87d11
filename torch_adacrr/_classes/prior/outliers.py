"""Out-of-distribution rows. They belong to no class, so their labels are wrong, and as good as random."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.record import Record
from ..linear.logistic import LEAST_LIKELIHOOD, probabilities
from ..linear.mixture import ascend

# The prior's log odds that a row is an outlier, however atypical it is.
PRIOR_LOG_ODDS = -8.0
# An outlier must gain this many nats more than a flip. Under weak features, all labels look random.
PRICE = 0.02


@dataclass(frozen=True, eq=False)
class Outliers(Record):
    """Which rows are outliers. Before its label is seen, a row's log odds are linear in its `_measures`."""

    means: Tensor  # (classes, features)
    direction: Tensor  # in which the outliers lie, on the whole
    frequencies: Tensor
    weights: Tensor
    sharpness: Tensor  # the power of the prior, which need no longer account for the outliers' labels

    def posterior(self, X: Tensor, prior: Tensor, evidence: Tensor) -> Tensor:
        """Return each row's probability of being an outlier, given its label."""
        sharpened = probabilities(self.sharpness * prior.log())
        odds = (evidence @ self.frequencies) / (torch.linalg.vecdot(sharpened, evidence) + LEAST_LIKELIHOOD)
        return (_measures(X, self.means, self.direction, prior) @ self.weights + odds.log()).sigmoid()


def fit_outliers(X: Tensor, prior: Tensor, evidence: Tensor, price: float) -> Outliers:
    """Find the direction in which atypical rows cluster, and return the likeliest model given that direction."""
    # The means go by the prior. By the posterior, a row would look typical whenever its label was the predicted one.
    sizes = prior.sum(0)
    means, frequencies = prior.T @ X / (sizes[:, None] + 1), sizes / sizes.sum()
    measures, lengths = _measures(X, means, X[0], prior), X.norm(dim=1).clamp(min=1e-12)
    oddness = score = _standardised(measures[:, :2]).sum(1)
    # The direction is that of the oddest rows, and rows that lie in it count as odder.
    for threshold in (PRIOR_LOG_ODDS / 2, PRIOR_LOG_ODDS, PRIOR_LOG_ODDS, PRIOR_LOG_ODDS):
        direction = normalize((2 * score + threshold).sigmoid_() @ X, dim=0)
        measures[:, 2] = X @ direction / lengths
        score = oddness / 2 + 1.5 * _standardised(measures[:, 2])
    centre, spread = measures.mean(0), measures.std(0).clamp(min=1e-3)
    centre[-1], spread[-1] = 0.0, 1.0
    measures = (measures - centre) / spread
    log_prior = prior.log()
    by_chance = evidence @ frequencies * math.exp(-PRICE - price)

    def gradients(weights: Tensor) -> tuple[Tensor, Tensor]:
        """The last weight is the sharpness."""
        share, sharpened = (measures @ weights[:-1, 0]).sigmoid(), probabilities(weights[-1] * log_prior)
        joint = sharpened * evidence
        explained = joint.sum(1)
        likelihood = explained.lerp(by_chance, share) + LEAST_LIKELIHOOD
        sharper = torch.linalg.vecdot(joint.addcmul_(sharpened, explained[:, None], value=-1), log_prior)
        slopes = torch.cat([measures.T * ((by_chance - explained) * share), sharper[None]])
        return likelihood.log().sum()[None], (slopes * ((1 - share) / likelihood))[None]

    expected = X.new_tensor([0, 0, 0, PRIOR_LOG_ODDS, 1])[:, None]
    start = X.new_tensor([1, 1, 1, PRIOR_LOG_ODDS / 2, 1])[:, None]
    found = ascend(gradients, start, expected, pull=0.25, least=-torch.inf)[0][:, 0]
    weights = found[:-1] / spread
    weights[-1] -= weights @ centre
    return Outliers(means, direction, frequencies, weights, found[-1])


def _standardised(values: Tensor) -> Tensor:
    return (values - values.mean(0)) / values.std(0).clamp(min=1e-3)


def _measures(X: Tensor, means: Tensor, direction: Tensor, prior: Tensor) -> Tensor:
    """Return four numbers per row.

    They are its log distance from its likeliest class's mean, minus its cosine with that mean, its cosine with
    `direction`, and a one.
    """
    predicted, length = prior.argmax(1), X.norm(dim=1).clamp(min=1e-12)
    mean_lengths = means.norm(dim=1).clamp(min=1e-12)
    product, mean_length = torch.linalg.vecdot(X, means[predicted]), mean_lengths[predicted]
    distance = (length**2 - 2 * product + mean_length**2).clamp(min=0).sqrt().log1p()
    return torch.stack([distance, -product / length / mean_length, X @ direction / length, torch.ones_like(length)], 1)
