"""What answers teach about the other rows: a Gaussian process on each answer less what was expected of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.record import Record
from ..linear.logistic import normalised
from .raking import Raking

# The prior's guess at the variance of each kernel and, last, of an answer's own noise. It counts as one answer.
VARIANCES = (0.15, 0.15, 0.15, 0.15, 0.5)
VARIANCE_STEPS = 4
# No class is ruled out: this much probability is the least that they have between them.
FLOOR = 0.003


class Beliefs(NamedTuple):
    """Some rows, and what was believed of them before any answer."""

    X: Tensor  # (rows, features), standardised
    prior: Tensor  # (rows, classes)
    posterior: Tensor  # (rows, classes)
    given: Tensor  # (rows,)

    def take(self, rows: Tensor | slice) -> "Beliefs":
        return Beliefs(*(field[rows] for field in self))


@dataclass(frozen=True, eq=False)
class AnswerModel(Record):
    """The correction. The first four fields have one row for each answer that it learnt from."""

    directions: Tensor
    root_priors: Tensor
    given: Tensor
    coefficients: Tensor  # (answers, classes)
    variances: Tensor  # of the four kernels
    raking: Raking

    def apply(self, rows: Beliefs) -> Tensor:
        """Return the corrected posterior of these rows."""
        return self.raking.apply(floored(rows.posterior + self.kernel(rows) @ self.coefficients), rows.given)

    def kernel(self, rows: Beliefs) -> Tensor:
        """Return `(rows, answers)` covariances: the sum of `_kernels` by their variances, in fewer operations."""
        same, cosine, likeness = self._similarities(rows)
        label, features, both, prior = self.variances
        shared = likeness.mul_(prior / 2).add_(label / 2)
        return torch.addcmul(shared, cosine, features).add_(shared.addcmul_(cosine, both).mul_(same))

    def _kernels(self, rows: Beliefs) -> Tensor:
        """Rows err alike if they have one given label, similar features, both of those, or a similar prior."""
        same, cosine, likeness = self._similarities(rows)
        return torch.stack([(same + 1) / 2, cosine, cosine * same, likeness * (same + 1) / 2])

    def _similarities(self, rows: Beliefs) -> tuple[Tensor, Tensor, Tensor]:
        # The floor keeps the fourth power from turning subnormal, which is slow.
        likeness = (rows.prior.sqrt() @ self.root_priors.T).clamp_(min=1e-4).square_().square_()
        return (rows.given[:, None] == self.given).float(), normalize(rows.X, dim=1) @ self.directions.T, likeness


def fit_process(answered: Beliefs, residuals: Tensor) -> tuple[AnswerModel, Tensor]:
    """Return the model before raking, and the inverse of the answers' covariance.

    The variances maximise the answers' marginal likelihood, by MacKay's fixed-point updates.
    """
    guess, ones = residuals.new_tensor(VARIANCES), torch.ones_like(residuals[0])
    known = normalize(answered.X, dim=1), answered.prior.sqrt(), answered.given
    model = AnswerModel(*known, residuals, guess[:-1], Raking(ones, ones[0]))
    own_noise = torch.eye(len(residuals), dtype=residuals.dtype, device=residuals.device)
    kernels = torch.cat([model._kernels(answered), own_noise[None]]).flatten(1)
    scaled = residuals / residuals.square().sum(1).mean().sqrt().clamp(min=1e-6)

    def inverse(variances: Tensor) -> Tensor:
        covariance = (variances @ kernels).view_as(own_noise).double()
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L).float()

    variances, precision = guess, inverse(guess)
    for _ in range(VARIANCE_STEPS):
        solved = precision @ scaled
        explained, freedom = kernels @ (solved @ solved.T).flatten(), kernels @ precision.flatten()
        variances = (variances.square() * explained + guess) / (variances * freedom + 1)
        precision = inverse(variances)
    return replace(model, coefficients=precision @ residuals, variances=variances[:-1]), precision


def floored(posterior: Tensor) -> Tensor:
    return normalised(posterior.clamp(min=FLOOR / posterior.shape[-1]))
