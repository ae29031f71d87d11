"""A head for each fold, fitted as the user's is but without that fold's labels and answers. The audit tests these."""

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..labels.forms import confidence
from ..linear.basis import weighted_sums
from ..linear.mixture import combine
from ..prior.scorers import RELABELLED_WEIGHT, Prior, logistic_on
from ..prior.totals import Totals
from ..sample import Sample

# Only each row's likeliest class is read from these heads, and that settles early.
TOLERANCE = 1e-2


def held_out_predictions(
    sample: Sample, totals: Totals, prior: Prior, before: Tensor, by_fold: Tensor, monitor: Monitor
) -> Tensor:
    """Return each row's class by its own fold's head.

    `before` is the posterior before any answer, and `by_fold` is `(rows, folds, classes)`: the posterior as corrected
    by the answers from outside each fold.
    """
    labels, visible = sample.labels, 1 - sample.own_fold
    targets = labels.or_verified(by_fold.transpose(0, 1)[:, :, None]).transpose(0, 1) * visible
    sums = weighted_sums(sample.Z, targets)
    # The rows outside the sample are taken to be corrected as those inside were.
    outside_per_inside = totals.outside[-1].sum() / sums[-1].sum()
    sums += outside_per_inside * (sums - weighted_sums(sample.Z, before[:, None] * visible))
    sums[-1] = sums[-1].maximum(-totals.outside[-1])
    discriminants = totals.discriminants(sample, sums).heads

    given = labels.given[:, None].expand(targets.shape[:3])
    weights = RELABELLED_WEIGHT + (1 - RELABELLED_WEIGHT) * confidence(targets, given)
    weights = weights.where(labels.verified[:, None] < 0, 1.0)
    problem = logistic_on(sample, targets * weights[..., None], monitor, "auditing the head")
    logistic = problem.fit(prior.l2, prior.logistic, TOLERANCE)[0]
    return sample.held_out(combine(prior.blend, torch.cat([discriminants, logistic[None]])))[:, 0].argmax(1)
