"""How a head is made from soft labels: the user's, and each of those that the audit tests.

It starts as the logistic head that held-out labels favour. Errors that follow the features mislead that head, and
held-out labels cannot show it, as they share the errors. So it moves towards the discriminant, which such errors
mislead less, as far as that costs little if the labels are right after all. Last, it is calibrated.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linear.basis import weighted_sums
from ..linear.discriminant import COVARIANCE_AXES, Moments, fit_discriminants
from ..linear.logistic import Logistic, forward_errors, normalised, probabilities
from ..linear.minimise import minimise
from ..linear.mixture import combine
from ..prior.rounds import Prior
from ..prior.scorers import TOLERANCE
from ..sample import Sample

# The head may give up this much held-out accuracy for each counted flip that is not a random one, up to the second.
BUDGET, MOST_BUDGET = 0.25, 0.01
# The discriminant takes features for Gaussian, as the counts do. With this trust in them, it may be the whole head.
FULL_TRUST = 0.25
SHARES = tuple(eighths / 8 for eighths in range(9))
# The precision of the prior that holds the log of the calibration's factor near zero.
FACTOR_PULL = 5.0


class Recipe(NamedTuple):
    blend: Tensor  # (3, outputs): the discriminants' weights in the centre that the logistic head is drawn towards
    l2: Tensor  # (outputs, 1): the penalty on its distance from there
    weights: Tensor  # (4, outputs): theirs in the finished head, and the logistic head's
    bias: Tensor  # (outputs, classes)

    @classmethod
    def choose(cls, sample: Sample, prior: Prior) -> "Recipe":
        """Choose it by the held-out logits of the folds' heads."""
        scorers, evidence = prior.scorers, prior.evidence
        # Wrong labels distort the classes' sizes most. So those are left to the logistic head and the calibration.
        robust = pad(scorers.blend[:2], (0, 0, 0, 1))
        start, end = sample.held_out_each(torch.stack([scorers.heads, combine(robust, scorers.discriminants)]))
        agrees = evidence == evidence.amax(-1, keepdim=True)
        budget = (BUDGET * prior.not_random).clamp(max=MOST_BUDGET) * (~agrees).any(-1).sum(0)
        right = torch.stack([agrees.gather(2, start.lerp(end, at).argmax(2, True)).sum((0, 2)) for at in SHARES])
        # The half keeps a tie from passing under a budget of about zero.
        share = (start.new_tensor(SHARES)[:, None] * (right[0] - right + 0.5 < budget)).amax(0, keepdim=True)
        share = share.clamp(max=prior.price.trust / FULL_TRUST)
        factor, bias = _calibrate(start.lerp(end, share.T), evidence, budget[:, None])
        return cls(scorers.blend, scorers.l2, torch.cat([robust * share, 1 - share]) * factor.T, bias)

    def discriminants(self, sample: Sample, targets: Tensor, cleaned: Tensor, recorded: Tensor) -> Tensor:
        """The means come from the sums, and the covariance from `(rows, heads, outputs, classes)` soft labels."""
        weights, leading = targets.sum(-1).mean(-1), sample.Z[:, :COVARIANCE_AXES]
        rows = weights.sum(0).clamp(min=1e-3)[:, None, None]
        second = torch.stack([(leading.T * own) @ leading for own in weights.T]) / rows
        moments = Moments(second, sample.basis, weighted_sums(sample.Z, targets) / rows, len(sample.Z))
        return fit_discriminants(cleaned, recorded, moments)

    def logistic(self, problem: Logistic, discriminants: Tensor, start: Tensor | None, **options: Any) -> Tensor:
        """Fit the logistic heads, from `start` or from their centre. The `options` are those of `Logistic.fit`."""
        centre = combine(self.blend, discriminants)
        return problem.fit(self.l2, centre if start is None else start, TOLERANCE, centre=centre, **options)[0]

    def finish(self, discriminants: Tensor, logistic: Tensor) -> Tensor:
        heads = combine(self.weights, torch.cat([discriminants, logistic[None]]))
        heads[-1] += self.bias
        return heads


def _calibrate(logits: Tensor, evidence: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `(outputs, 1)` factor on held-out logits, and the bias, that make the `evidence` likeliest.

    A class's probabilities then add up to its size, but for `slack` rows for each unit of bias. A rare one has less.
    """
    sizes = normalised(probabilities(logits).mul_(evidence)).sum(0)
    pull = pad(1 + slack * (sizes / sizes.mean(1, keepdim=True)).clamp(max=1), (1, 0), value=FACTOR_PULL)
    size = (pad(sizes, (1, 0), value=len(logits) / 2) + pull).rsqrt()

    def objective(x: Tensor) -> tuple[Tensor, Tensor]:
        found = x.view_as(size) * size
        scaled = logits * found[:, :1].exp()
        likelihood, errors = forward_errors(probabilities(scaled + found[:, 1:]), evidence)
        slopes = torch.cat([(errors * scaled).sum((0, 2))[:, None], errors.sum(0)], 1) + pull * found
        return (pull * found**2).sum() / 2 - likelihood.log().sum(), (slopes * size).flatten()

    found = minimise(objective, size.new_zeros(size.numel()), 0.1 / logits[..., 0].numel(), 20)[0].view_as(size) * size
    return found[:, :1].exp(), found[:, 1:]
