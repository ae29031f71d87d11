"""The usual head: the prior's blend of the discriminants and a logistic head, refitted to every row's soft label."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linear.basis import Basis, apply_head, class_sums, weighted_sums
from ..linear.discriminant import COVARIANCE_AXES, Moments, fit_discriminants
from ..linear.logistic import LEAST_LOG, Logistic, probabilities
from ..linear.mixture import combine
from ..model import Verdicts
from ..prior.scorers import SCORING_TOLERANCE, Prior, logistic_on
from ..split import Split
from .training import Training

TOLERANCE = 5e-4
# A Newton step is solved by at most this many steps on the sample.
INNER_STEPS = 10
# The penalty on that step, over a row's mean squared length. One row can then move its own logits by at most ten.
DAMPING = 0.1


def fit_blend(training: Training, split: Split, prior: Prior, sampled: Verdicts, descend: bool) -> tuple[Tensor, bool]:
    """Return the head on the sample's axes, and whether it converged. `sampled` are the sample's verdicts.

    The parts are fitted as the folds' were, so that the blend that was found for those holds. So weights that only
    change the classes' sizes are taken out, and come back as a shift of the bias. That is their effect on a calibrated
    head, without the variance of leaning on a few rows.
    """
    sample, rows = split.sample, training.rows
    mean_weights = training.class_sizes(training.row_weights) / training.class_sizes(1.0)
    even = replace(training, class_weights=1 / mean_weights)

    weights = (sampled.weight * split.of_sample(even.row_weights)[:, None])[..., None] * even.class_weights
    targets = sampled.soft_labels(slice(None), sample.labels.classes) * weights
    on_sample = logistic_on(sample, targets, training.monitor, "fitting the head")
    logistic, converged = rows.group.once(
        lambda: on_sample.fit(prior.l2, prior.logistic.mean(1), TOLERANCE, descend=descend), rows.device
    )
    discriminants, gradient = _sum_all_rows(even, sample.basis, logistic)
    if not split.whole:
        on_all = even.logistic(sample.basis)
        logistic = _newton_step(on_sample, on_all, prior.l2, logistic, gradient)
        logistic = _newton_step(on_sample, on_all, prior.l2, logistic, on_all.loss_and_gradient(logistic)[1])

    head = combine(prior.blend, torch.cat([discriminants, logistic[None]]))
    head[-1] += (mean_weights * training.class_weights).log().clamp(min=LEAST_LOG)
    return head, converged


def _sum_all_rows(training: Training, basis: Basis, logistic: Tensor) -> tuple[Tensor, Tensor]:
    """Return the three discriminants of all the rows, and the gradient of the `logistic` head's loss, in one pass."""
    assert basis.axes is not None
    group, head = training.rows.group, basis.to_columns(logistic)
    leading = basis.axes[:, :COVARIANCE_AXES]
    sums, gram = head.new_zeros(len(head), 3, *head.shape[1:]), head.new_zeros(len(leading), len(leading))
    for place, X, soft_labels, weights in training.chunks(basis):
        labels, targets = training.labels.take(place), soft_labels.mul_(weights)
        totals = targets.sum(-1, keepdim=True)
        errors = (probabilities(apply_head(X, head)) * totals - targets) * training.verdicts.weight[place, :, None]
        sums[:, 0] += class_sums(X, targets)
        sums[:, 1] += class_sums(X, labels.or_verified(labels.shares()).mul_(weights))
        sums[:, 2] += weighted_sums(X, errors)
        _add_gram(gram, X.mul_(totals.mean(1).sqrt()))
    cleaned, recorded, gradient = basis.to_axes(group.sum(sums)).split(1, dim=1)
    gram, count = group.sum(gram), cleaned[-1].sum(-1).mean()
    second = leading.T @ (gram.triu() + gram.triu(1).T) @ leading / count
    heads = fit_discriminants(cleaned, recorded, Moments(second, basis.variances, cleaned / count)).heads
    return heads[:, :, 0], gradient[:, 0]


def _add_gram(gram: Tensor, X: Tensor) -> None:
    """Add `XᵀX` to the upper triangle of `gram`, by three bands of rows. That saves a third of the work."""
    band = -(-len(gram) // 3)
    for start in range(0, len(gram), band):
        gram[start : start + band, start:] += X[:, start : start + band].T @ X[:, start:]


def _newton_step(on_sample: Logistic, on_all: Logistic, l2: float, head: Tensor, gradient: Tensor) -> Tensor:
    """Move the head towards the optimum of all the rows, given their `gradient`, with the curvature of the sample.

    The sample's objective is tilted to have that gradient at `head`, and minimised (Shamir, Srebro and Zhang 2014).
    The move is damped, because a few rows of a class say little of how its loss curves.
    """

    def step() -> Tensor:
        pull, damping = l2 * head, DAMPING * float(on_sample.basis.variances.sum())
        pull[-1] = 0
        own = on_sample.loss_and_gradient(head)[1]
        tilt = (gradient + pull) / on_all.total_weight - (own + pull) / on_sample.total_weight
        return on_sample.fit(l2, head, SCORING_TOLERANCE, steps=INNER_STEPS, tilt=tilt, damping=damping)[0]

    return on_all.group.once(step, head.device)
