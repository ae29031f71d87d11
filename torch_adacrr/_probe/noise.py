"""The noise model: `P(given = j) = Σ_i P(true = i) T_ij`, with `P(true)` a softmax of mixed scores."""

from typing import NamedTuple

import torch
from torch import Tensor

from .logistic import probabilities

# A flip gets a rate of its own if its count stands this many standard deviations above the common rate.
FLIP_DEVIATIONS = 4.0
MIXING_STEPS = 8
# Mixing stops once a step would gain less log-likelihood than this.
MIXING_GAIN = 0.25
# Shares of the counted noise to try, and the log-likelihood that noise must gain to be believed.
NOISE_SHARES = (0.95, 0.9, 0.82, 0.74, 0.62, 0.5, 0.3, 0.1, 0.01)
NOISE_EVIDENCE = 2.0
# Classes overlap if, even with the counted noise allowed for, this share of rows is expected to be misclassified.
MUCH_OVERLAP = 0.13


class Mixture(NamedTuple):
    weights: Tensor
    prior: Tensor  # P(true class), from the features alone
    posterior: Tensor  # and with the given label too
    log_likelihood: float


def posterior(prior: Tensor, transition: Tensor, y: Tensor) -> Tensor:
    joint = prior * transition.T[y]
    return joint.div_(joint.sum(1, keepdim=True))


def label_chances(prior: Tensor, transition: Tensor, y: Tensor) -> Tensor:
    """How likely each given label is."""
    return torch.linalg.vecdot(prior, transition.T[y])


def mix(scores: Tensor, weights: Tensor, transition: Tensor, y: Tensor, stray: Tensor | None = None) -> Mixture:
    """The weights, none negative, on `(kinds, rows, classes)` scores that make the given labels most likely.

    `stray` is each row's chance of having been labelled at random.
    """
    chances = transition.T[y]
    if stray is not None:
        chances.mul_(1 - stray[:, None]).add_(stray[:, None] / len(transition))

    def at(weights: Tensor) -> Mixture:
        prior = probabilities(torch.tensordot(weights, scores, 1))
        joint = prior * chances
        likelihood = joint.sum(1, keepdim=True)
        return Mixture(weights, prior, joint.div_(likelihood), float(likelihood.log().sum(dtype=torch.float64)))

    best = at(weights)
    for _ in range(MIXING_STEPS):
        # Newton steps, with the outer product of the rows' gradients standing in for the Hessian.
        gradients = torch.einsum("krc,rc->kr", scores, best.posterior - best.prior).double()
        gradients *= ((best.weights > 0) | (gradients.sum(1) > 0))[:, None]
        information = gradients @ gradients.T
        information.diagonal().mul_(1.001).add_(1e-6)
        step = torch.linalg.solve_ex(information, gradients.sum(1)).result
        if not step @ gradients.sum(1) > 2 * MIXING_GAIN:
            break
        trials = (at((best.weights + step.float() / 3**shrink).clamp(min=0)) for shrink in range(6))
        better = next((trial for trial in trials if trial.log_likelihood > best.log_likelihood), None)
        if better is None:
            break
        best = better
    return best


def count_flips(prior: Tensor, y: Tensor, share: float) -> Tensor:
    """`(predicted, given)` counts over the surest `share` of each predicted class."""
    classes = prior.shape[1]
    sureness, predicted = prior.max(1)
    order = sureness.argsort(descending=True, stable=True)
    order = order[predicted[order].argsort(stable=True)]
    predicted, sizes = predicted[order], predicted.bincount(minlength=classes)
    rank = torch.arange(len(y), device=y.device) - (sizes.cumsum(0) - sizes)[predicted]
    counted = (rank < share * sizes[predicted]).long()
    counts = y.new_zeros(classes * classes).scatter_add_(0, predicted * classes + y[order], counted)
    return counts.view(classes, classes).float()


def estimate_transition(prior: Tensor, y: Tensor) -> Tensor:
    """One common flip rate, plus the flips that stand out. Only the surer half of each class is counted."""
    counts = count_flips(prior, y, 0.5)
    sizes = counts.sum(1, keepdim=True)
    flips = ~torch.eye(len(counts), dtype=torch.bool, device=counts.device)
    special = torch.zeros_like(flips)
    for _ in range(3):
        common = flips & ~special
        rate = ((counts * common).sum() + 0.5) / ((sizes * common).sum() + len(counts))
        special = flips & (counts > sizes * rate + FLIP_DEVIATIONS * (sizes * rate + 0.5).sqrt())
    transition = torch.where(special, counts / sizes.clamp(min=1), rate) * flips
    # A class must be its own likeliest label, or nothing would tie classes to their names.
    transition.diagonal().copy_(torch.maximum(1 - transition.sum(1), transition.amax(1)))
    return transition / transition.sum(1, keepdim=True)


def likeliest_noise(mixture: Mixture, transition: Tensor, y: Tensor) -> tuple[Mixture, Tensor]:
    """Scale the flips to the likeliest share: counting mistakes some of the classes' overlap for noise.

    Where they overlap much, the two are hard to tell apart, and next to no noise is assumed if the labels allow it.
    """
    identity = torch.eye(len(transition), dtype=transition.dtype, device=y.device)
    # Fewer flips mean other class sizes, so those get a score of their own.
    scores = torch.stack([mixture.prior.log(), mixture.prior.mean(0).log().expand_as(mixture.prior)])
    best = latest = (mixture._replace(weights=mixture.weights.new_tensor([1.0, 0.0])), transition)
    for share in NOISE_SHARES:
        milder = identity.lerp(transition, share)
        latest = (mix(scores, latest[0].weights, milder, y), milder)
        if latest[0].log_likelihood < best[0].log_likelihood - NOISE_EVIDENCE:
            return best
        best = latest if latest[0].log_likelihood > best[0].log_likelihood else best
    return latest if classes_overlap(mixture.prior) else best


def classes_overlap(prior: Tensor) -> bool:
    return bool(1 - prior.amax(1).mean() > MUCH_OVERLAP)
