"""Weights on several scorers' held-out logits, chosen to make what was recorded most likely."""

from collections.abc import Callable

import torch
from torch import Tensor

from .logistic import forward_errors, probabilities

# A search ends after this many steps, or once the next is expected to gain less than this many nats.
MOST_STEPS, SETTLED_GAIN = 40, 0.1


def combine(weights: Tensor, scores: Tensor) -> Tensor:
    """Return the weighted sum of `(scorers, ..., outputs, classes)` logits or heads."""
    if weights.shape[1] == 1:
        return torch.tensordot(weights[:, 0], scores, 1)
    return torch.einsum("ko,k...oc->...oc", weights, scores).contiguous()


def fit_mixture(scores: Tensor, start: Tensor, evidence: Tensor, pull: float) -> Tensor:
    """Return the weights `w ≥ 0` that maximise `Σ_rows log Σ_classes softmax(Σ_k w_k scores_k) × evidence`.

    `scores` is `(scorers, rows, outputs, classes)`. `pull` is the precision of a Gaussian prior round their `start`.
    """

    def gradients(weights: Tensor) -> tuple[Tensor, Tensor]:
        likelihood, errors = forward_errors(probabilities(combine(weights, scores)), evidence)
        return likelihood.log().sum((0, 2)), -torch.linalg.vecdot(scores, errors).permute(2, 0, 1)

    return ascend(gradients, start, start, pull, least=0.0)[0]


def ascend(
    gradients: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    centre: Tensor,
    pull: float,
    least: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """Return the `(weights, outputs)` that maximise each output's log-likelihood, and those maxima.

    `gradients` gives the log-likelihoods, and their `(outputs, weights, rows)` gradients by row.
    The steps are Newton's. The Hessian starts as the gradients' outer product, and BFGS corrects it.
    """

    def evaluate(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (total, by_row), moved = gradients(weights), weights - centre
        return total - pull / 2 * moved.square().sum(0), by_row.sum(-1) - pull * moved.T, by_row

    weights, (best, slope, by_row) = start, evaluate(start)
    identity = torch.eye(len(start), dtype=start.dtype, device=start.device)
    curvature, reach = torch.baddbmm(pull * identity, by_row, by_row.mT), torch.full_like(best, torch.inf)
    for _ in range(MOST_STEPS):
        free = (weights > least).T | (slope > 0)
        step = torch.linalg.solve_ex(curvature.where(free[:, None] & free[..., None], identity), slope * free).result
        step = (step * (reach / step.norm(dim=1)).clamp(max=1)[:, None]).nan_to_num_(0.0, 0.0, 0.0)
        if (torch.linalg.vecdot(step, slope) < SETTLED_GAIN).all():
            break
        trial = (weights + step.T).clamp_(min=least)
        total, found, _ = evaluate(trial)
        curvature = _corrected(curvature, (trial - weights).T[..., None], (slope - found)[..., None])
        better = total > best
        weights = trial.where(better, weights)
        best = total.where(better, best)
        slope = found.where(better[:, None], slope)
        reach = (step.norm(dim=1) / 2).masked_fill_(better, torch.inf)
    return weights, best


def _corrected(curvature: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """Return the BFGS update for a `change` of the gradient, with Powell's damping, which keeps it positive."""
    expected = curvature @ move
    guessed = move.mT @ expected + 1e-12
    change = expected.lerp(change, 0.8 * guessed / (guessed - move.mT @ change).clamp(min=0.8 * guessed))
    return curvature + change @ change.mT / (move.mT @ change + 1e-12) - expected @ expected.mT / guessed
