"""What answers teach about the other rows: a Gaussian process on each answer less the posterior.

People answer what they know, so answers show which rows differ, but not how common each answer is. The corrected
posterior is therefore raked: rescaled until the classes' shares, and the share of right labels, are what they were
before. Only the fair sample may move those shares.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.record import Record
from ..labels.forms import one_hot
from ..linear.logistic import normalised

# The prior's guess at the variance of each kernel and, last, of an answer's own noise. It counts as one answer.
VARIANCES = (0.15, 0.15, 0.15, 0.15, 0.5)
VARIANCE_STEPS = 4
# No class is ruled out: this much probability is the least that they have between them.
FLOOR = 0.003
# The shares move half of the way that the fair sample shows once it has this many answers.
HALF_MOVE_ANSWERS = 10
RAKING_STEPS = 12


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
    class_factors: Tensor
    right_factor: Tensor

    def apply(self, rows: Beliefs) -> Tensor:
        """Return the corrected posterior of these rows."""
        return self.raked(shifted(rows.posterior, self.kernel(rows) @ self.coefficients), rows.given)

    def kernel(self, rows: Beliefs) -> Tensor:
        """Return `(rows, answers)` covariances: the sum of `_kernels` by their variances, in fewer operations."""
        same, cosine, likeness = self._similarities(rows)
        label, features, both, prior = self.variances
        shared = likeness.mul_(prior / 2).add_(label / 2)
        return torch.addcmul(shared, cosine, features).add_(shared.addcmul_(cosine, both).mul_(same))

    def raked(self, posterior: Tensor, given: Tensor) -> Tensor:
        right = one_hot(given, posterior.shape[1]).mul_(self.right_factor - 1).add_(1)
        return normalised(right.mul_(self.class_factors).mul_(posterior))

    def _kernels(self, rows: Beliefs) -> Tensor:
        """Rows err alike if they have one given label, similar features, both of those, or a similar prior."""
        same, cosine, likeness = self._similarities(rows)
        return torch.stack([(same + 1) / 2, cosine, cosine * same, likeness * (same + 1) / 2])

    def _similarities(self, rows: Beliefs) -> tuple[Tensor, Tensor, Tensor]:
        # The floor keeps the fourth power from turning subnormal, which is slow.
        likeness = (rows.prior.sqrt() @ self.root_priors.T).clamp_(min=1e-4).square_().square_()
        return rows.given[:, None] == self.given, normalize(rows.X, dim=1) @ self.directions.T, likeness


def fit_process(answered: Beliefs, answers: Tensor) -> tuple[AnswerModel, Tensor]:
    """Return the model before raking, and the inverse of the answers' covariance.

    The variances maximise the answers' marginal likelihood, by MacKay's fixed-point updates.
    """
    residuals = one_hot(answers, answered.prior.shape[1]) - answered.posterior
    guess, ones = residuals.new_tensor(VARIANCES), torch.ones_like(residuals[0])
    known = normalize(answered.X, dim=1), answered.prior.sqrt(), answered.given
    model = AnswerModel(*known, residuals, guess[:-1], ones, ones[0])
    own_noise = torch.eye(len(answers), dtype=residuals.dtype, device=answers.device)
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


def shifted(posterior: Tensor, change: Tensor) -> Tensor:
    return normalised((posterior + change).clamp_(min=FLOOR / posterior.shape[-1]))


def fit_raking(model: AnswerModel, before: Beliefs, after: Tensor, fair: Beliefs, answers: Tensor) -> AnswerModel:
    """Return the model with the factors that hold the shares.

    `before` is a uniform sample of the rows, and `after` its corrected posterior. `answers` are those of the `fair`
    rows, and negative where one was skipped.
    """
    classes = after.shape[1]
    is_given = one_hot(before.given, classes)

    def shares(posterior: Tensor) -> tuple[Tensor, Tensor]:
        return posterior.mean(0), torch.linalg.vecdot(posterior, is_given).mean()

    (sizes, right), (new_sizes, new_right) = shares(shifted(before.posterior, after.new_zeros(()))), shares(after)
    size_change, right_change = new_sizes - sizes, new_right - right
    along_sizes = size_change.expand_as(fair.posterior) / size_change.square().sum().clamp(min=1e-12)
    along_right = one_hot(fair.given, classes) * right_change / right_change.square().clamp(min=1e-12)
    sizes = sizes + size_change * _share_confirmed(along_sizes, fair.posterior, answers)
    right = right + right_change * _share_confirmed(along_right, fair.posterior, answers)

    labelled, tiny = is_given.sum(1).mean(), 1e-9
    for _ in range(RAKING_STEPS):
        now = shares(model.raked(after, before.given))[1]
        odds_ratio = (right + tiny) / (now + tiny) * ((labelled - now).abs() + tiny) / ((labelled - right).abs() + tiny)
        model = replace(model, right_factor=model.right_factor * odds_ratio)
        now = model.raked(after, before.given).mean(0)
        model = replace(model, class_factors=model.class_factors * (sizes + tiny) / (now + tiny))
    return model


def _share_confirmed(progress: Tensor, posterior: Tensor, answers: Tensor) -> Tensor:
    """Return how much of a change the fair sample bears out, from 0 to 1.

    `progress` is `(fair rows, classes)`: how far along the change each possible answer lies. A skipped row counts as
    the answer that lies least far.
    """
    seen = progress.gather(1, answers.clamp(min=0)[:, None])[:, 0].where(answers >= 0, progress.amin(1))
    beyond_expected = (seen - torch.linalg.vecdot(progress, posterior)).sum() / max(len(answers), 1)
    return beyond_expected.clamp(0, 1) * len(answers) / (len(answers) + HALF_MOVE_ANSWERS)
