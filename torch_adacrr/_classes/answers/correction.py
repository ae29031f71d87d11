"""What answers teach about the other rows: a correction to their log posterior.

    corrected ∝ posterior^a × prior^b × exp(Σ_kernels w_k K_k(row, answered rows) · coefficients) × raking factors

The coefficients are those of a Gaussian process on each answer less what was expected of it. The process has its
leave-one-out predictions in closed form, and `a`, `b` and `w` make those most likely.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.record import Record
from ..linear.logistic import probabilities
from .raking import Raking

# No class is ruled out: this share of a probability is spread evenly before its logarithm is taken.
FLOOR = 0.01
# The prior's guess at the variance of each kernel and, last, of an answer's own noise. It counts as one answer.
VARIANCES = (0.15, 0.15, 0.15, 0.15, 0.5)
VARIANCE_STEPS = 4


class Beliefs(NamedTuple):
    """Some rows, and what was believed of them before any answer."""

    X: Tensor  # (rows, features), standardised
    prior: Tensor  # (rows, classes)
    posterior: Tensor  # (rows, classes)
    given: Tensor  # (rows,)

    def take(self, rows: Tensor | slice) -> "Beliefs":
        return Beliefs(*(field[rows] for field in self))

    def logs(self) -> Tensor:
        """Return the log posterior and the log prior, as `(2, rows, classes)`."""
        return torch.stack([self.posterior, self.prior]).mul_(1 - FLOOR).add_(FLOOR / self.prior.shape[1]).log_()


@dataclass(frozen=True, eq=False)
class Kernels(Record):
    """The answered rows, as the kernels see them."""

    directions: Tensor
    root_priors: Tensor
    given: Tensor

    @classmethod
    def of(cls, rows: Beliefs) -> "Kernels":
        return cls(normalize(rows.X, dim=1), rows.prior.sqrt(), rows.given)

    def each(self, rows: Beliefs) -> Tensor:
        """Return `(4, rows, answers)`. Rows err alike if they share a label, features, both of those, or a prior."""
        same, cosine, likeness = self._similarities(rows)
        return torch.stack([(same + 1) / 2, cosine, cosine * same, likeness * (same + 1) / 2])

    def weighted(self, rows: Beliefs, weights: Tensor) -> Tensor:
        """Return the sum of `each` under these weights, in fewer operations."""
        same, cosine, likeness = self._similarities(rows)
        label, features, both, prior = weights
        shared = likeness.mul_(prior / 2).add_(label / 2)
        return torch.addcmul(shared, cosine, features).add_(shared.addcmul_(cosine, both).mul_(same))

    def _similarities(self, rows: Beliefs) -> tuple[Tensor, Tensor, Tensor]:
        # The floor keeps the fourth power from turning subnormal, which is slow.
        likeness = (rows.prior.sqrt() @ self.root_priors.T).clamp_(min=1e-4).square_().square_()
        return (rows.given[:, None] == self.given).float(), normalize(rows.X, dim=1) @ self.directions.T, likeness


@dataclass(frozen=True, eq=False)
class AnswerModel(Record):
    kernels: Kernels
    coefficients: Tensor  # (answers, classes)
    powers: Tensor  # a and b
    weights: Tensor  # w
    raking: Raking

    def apply(self, rows: Beliefs) -> Tensor:
        """Return the corrected posterior of these rows."""
        return self.changed_by(rows, self.kernels.weighted(rows, self.weights) @ self.coefficients)

    def changed_by(self, rows: Beliefs, change: Tensor) -> Tensor:
        """Return the corrected posterior, given the process's `change` to the logits."""
        return self.raking.apply(probabilities(torch.tensordot(self.powers, rows.logs(), 1) + change), rows.given)


def fit_process(kernels: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Return the variances of the `(kernels, answers, answers)` kernels, and the inverse of the answers' covariance.

    The variances maximise the marginal likelihood of the `residuals`, by MacKay's fixed-point updates.
    """
    own_noise = torch.eye(len(residuals), dtype=residuals.dtype, device=residuals.device)
    parts, guess = torch.cat([kernels, own_noise[None]]).flatten(1), residuals.new_tensor(VARIANCES)
    scaled = residuals / residuals.square().sum(1).mean().sqrt().clamp(min=1e-6)

    def inverse(variances: Tensor) -> Tensor:
        covariance = (variances @ parts).view_as(own_noise).double()
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L).float()

    variances, precision = guess, inverse(guess)
    for _ in range(VARIANCE_STEPS):
        solved = precision @ scaled
        explained, freedom = parts @ (solved @ solved.T).flatten(), parts @ precision.flatten()
        variances = (variances.square() * explained + guess) / (variances * freedom + 1)
        precision = inverse(variances)
    return variances[:-1], precision
