"""Weights on several scorers' held-out logits, chosen to make what was recorded most likely."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .logistic import probabilities

# Added to each row's likelihood, so that a label which no scorer can explain does not set the weights.
LEAST_LIKELIHOOD = 1e-5
# A step may lose this share of the log-likelihood. Near the optimum, rounding would otherwise decide if it is taken.
ROUNDING = 1e-5


class Mixture(NamedTuple):
    weights: Tensor  # (scorers, outputs)
    log_likelihood: Tensor  # (outputs,)


def combine(weights: Tensor, scores: Tensor) -> Tensor:
    """Return the weighted sum of `(scorers, ..., outputs, classes)` logits or heads."""
    if weights.shape[1] == 1:
        return torch.tensordot(weights[:, 0], scores, 1)
    return torch.einsum("ko,k...oc->...oc", weights, scores).contiguous()


def fit_mixture(scores: Tensor, start: Tensor, evidence: Tensor, steps: int = 5, pull: float = 0.0) -> Mixture:
    """Return the weights `w ≥ 0` that maximise `Σ_rows log Σ_classes softmax(Σ_k w_k scores_k) × evidence`.

    `scores` is `(scorers, rows, outputs, classes)`. `pull` is the precision of a Gaussian prior round their `start`.
    """

    def gradients(weights: Tensor) -> tuple[Tensor, Tensor]:
        prior = probabilities(combine(weights, scores))
        joint = prior * evidence
        explained = joint.sum(-1, keepdim=True)
        likelihood = explained + LEAST_LIKELIHOOD
        change = joint.addcmul_(prior, explained, value=-1).div_(likelihood)
        return likelihood.log().sum((0, 2)), torch.linalg.vecdot(scores, change).permute(2, 0, 1)

    return ascend(gradients, start, start, pull, steps, least=0.0)


def ascend(
    gradients: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    centre: Tensor,
    pull: float,
    steps: int,
    least: Tensor | float,
) -> Mixture:
    """Maximise each output's log-likelihood, given with its `(outputs, weights, rows)` gradients by row.

    The steps are Newton's, with the gradients' outer product for the Hessian, and are cut back on the device.
    """
    weights = trial = start
    best, step = torch.full_like(start[0], -torch.inf), torch.zeros_like(start)
    damping = (pull or 1.0) * torch.eye(len(start), dtype=start.dtype, device=start.device)
    for _ in range(steps):
        total, by_row = gradients(trial)
        slope = by_row.sum(-1)
        if pull:
            moved = trial - centre
            total, slope = total.sub_(moved.square().sum(0), alpha=pull / 2), slope.sub_(moved.T, alpha=pull)
        free = (trial > least).T | (slope > 0)
        by_row = by_row * free[..., None]
        newton = torch.linalg.solve_ex(torch.baddbmm(damping, by_row, by_row.mT), slope * free).result.T
        better = total > best * (1 + ROUNDING)
        weights, best, step = trial.where(better, weights), total.where(better, best), newton.where(better, step / 3)
        trial = (weights + step).clamp_(min=least)
    return Mixture(weights, best)
