"""What verified rows teach: P(true class | features, given label), as a kernel correction to the posterior.

It conditions on the features and the given label, so it stays valid when rows were picked by those, as suspects are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._core.record import Record
from .._rows.fingerprint import uniform_hash
from .basis import Basis
from .evidence import Labels, one_hot
from .logistic import Logistic, normalised, probabilities
from .mixture import PULL, fit_mixture
from .sample import FOLDS

# The correction is learnt from about this many verified rows at most. Any others are simply certain.
MOST_VERIFIED = 2000
# This much of the posterior is spread evenly, so that no class is impossible.
POSTERIOR_FLOOR = 0.01
# An outcome that is this many times rarer among the answers than expected is taken to be left unreported.
UNREPORTED = 5.0
PENALTIES = (1.0, 0.2)


@dataclass(frozen=True, eq=False)
class Points(Record):
    """Rows as the kernels see them."""

    directions: Tensor
    priors: Tensor
    given: Tensor

    @classmethod
    def of(cls, X: Tensor, prior: Tensor, given: Tensor) -> "Points":
        return cls(normalize(X, dim=1), prior.sqrt(), given)

    def kernels(self, other: "Points") -> Iterator[Tensor]:
        same = (self.given == other.given.T).float()
        cosine, likeness = self.directions @ other.directions.T, (self.priors @ other.priors.T).square_().square_()
        yield from (same + 1, cosine, cosine * same, likeness * (same + 1))


@dataclass(frozen=True, eq=False)
class Correction(Record):
    verified: Points
    coefficients: Tensor  # (verified rows, classes)
    weights: Tensor  # of the log posterior, then of each kernel
    confirmations: Tensor  # the share of right labels that were reported as such

    def apply(self, points: Points, posterior: Tensor) -> Tensor:
        logits = self.weights[0] * _floored(posterior).log()
        kernel = torch.zeros(len(logits), len(self.coefficients), dtype=logits.dtype, device=logits.device)
        for weight, part in zip(self.weights[1:], points.kernels(self.verified), strict=True):
            kernel.addcmul_(part, weight)
        corrected, given = (
            probabilities(logits.addmm_(kernel, self.coefficients)),
            one_hot(points.given[:, 0], logits.shape[1]),
        )
        # Corrections alone show what a wrong label should be, but not how often a label is right.
        before = (posterior * given).sum(1, keepdim=True)
        as_often_right = normalised(corrected * (1 - given)).mul_(1 - before).addcmul_(given, before)
        return as_often_right.lerp_(corrected, self.confirmations)


def fit_correction(X: Tensor, prior: Tensor, posterior: Tensor, labels: Labels) -> Correction:
    """From verified rows, with the `posterior` that each had before it was verified. Weights are cross-validated."""
    points, truth = Points.of(X, prior, labels.given), one_hot(labels.verified, labels.classes)
    posterior = _floored(posterior)
    rates, confirmations = _reporting_rates(posterior, labels.given, truth[:, 0])
    offset = (posterior * rates).log()[:, None]
    kernels = torch.stack(list(points.kernels(points)))
    values, vectors = torch.linalg.eigh(kernels.sum(0).double())
    roots = values.clamp(min=1e-4 * values[-1]).sqrt()
    features, to_coefficients = (vectors * roots).float(), (vectors / roots).float()

    # One head per fold, and a last one on all the rows.
    folds = labels.verified[:, 0].argsort(stable=True).argsort() % FOLDS
    own_fold = one_hot(folds, FOLDS + 1)[..., None]
    targets, basis = truth * (1 - own_fold), Basis.unchanged(roots.float().square() / len(X))
    trust = fit_mixture(offset[None], X.new_ones(1, 1), truth, pull=PULL).weights
    problem = Logistic(lambda: [(features, targets)], basis, len(X), intercept=False, offset=trust * offset)
    heads, candidates = X.new_zeros(len(X) + 1, FOLDS + 1, labels.classes), []
    for l2 in PENALTIES:
        heads = problem.fit(l2, heads, 1e-3)[0]
        coefficients = torch.tensordot(to_coefficients, heads[:-1], 1)
        held_out = (torch.tensordot(kernels, coefficients, 1) * own_fold).sum(2, keepdim=True)
        start = torch.cat([trust, trust.new_full((len(kernels), 1), 0.7)])
        weights, log_likelihood = fit_mixture(torch.cat([offset[None], held_out]), start, truth, pull=PULL)
        candidates.append(
            (float(log_likelihood), Correction(points, coefficients[:, -1], weights[:, 0], confirmations))
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def choose_to_verify(margins: Tensor, open_rows: Tensor, verified: int, offset: int, seed: int) -> Tensor:
    """The `open_rows` in order of use. They are drawn, not ranked, so that a batch is spread out.

    A row's chance grows as the margin between its two likeliest classes narrows. But the margins are not to be
    trusted until some rows are verified, so the first are a fair sample.
    """
    draws = uniform_hash(torch.arange(len(margins), device=margins.device) + offset, seed + verified + 1)
    waits = (-draws.log()).log() - 4 * verified / (verified + 10) * (1.01 - margins).log()
    return waits.where(open_rows, torch.inf).argsort(stable=True)[: int(open_rows.sum())].int()


def _reporting_rates(posterior: Tensor, given: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """How often each answer, and a confirmation, would have been passed on.

    Some people report only corrections, or only one class.
    """
    agrees = one_hot(given[:, 0], truth.shape[1])
    confirmed, corrected = (
        (UNREPORTED * (truth * outcome).sum() / (posterior * outcome).sum()).nan_to_num(1.0).clamp(1e-3, 1)
        for outcome in (agrees, 1 - agrees)
    )
    rates = corrected.lerp(confirmed, agrees)
    # A class with few rows may be missing from the answers by chance, hence the added row.
    return rates * (UNREPORTED * (truth.sum(0) + 1) / ((posterior * rates).sum(0) + 1)).clamp(max=1), confirmed


def _floored(posterior: Tensor) -> Tensor:
    return posterior * (1 - POSTERIOR_FLOOR) + POSTERIOR_FLOOR / posterior.shape[-1]
