"""A head for each fold, fitted as the user's is but without that fold's labels and answers. The audit tests these."""

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..answers.correction import Beliefs
from ..answers.learn import Learnt
from ..labels.forms import confidence
from ..linear.basis import weighted_sums
from ..linear.logistic import normalised
from ..linear.mixture import combine
from ..prior.rounds import Cleaned
from ..prior.scorers import RELABELLED_WEIGHT, Prior, logistic_on
from ..prior.totals import Totals
from ..sample import FOLDS, Sample

# Only each row's likeliest class is read from these heads, and that settles early.
TOLERANCE = 1e-2


def held_out_predictions(
    sample: Sample, totals: Totals, prior: Prior, cleaned: Cleaned, learnt: Learnt, monitor: Monitor
) -> Tensor:
    """Return each row's class by its own fold's head."""
    labels, visible = sample.labels, 1 - sample.own_fold
    evidence = labels.likelihood(prior.noise)
    folds = [_soft_labels(sample, cleaned.prior_by(fold), evidence, learnt, fold) for fold in range(FOLDS)]
    before, targets = (torch.stack(parts, 1) * visible for parts in zip(*folds, strict=True))
    sums = weighted_sums(sample.Z, targets)
    # The rows outside the sample are taken to be corrected as those inside were.
    outside_per_inside = totals.outside[-1].sum() / sums[-1].sum()
    sums += outside_per_inside * (sums - weighted_sums(sample.Z, before))
    sums[-1] = sums[-1].maximum(-totals.outside[-1])
    discriminants = totals.discriminants(sample, sums).heads

    given = labels.given[:, None].expand(targets.shape[:3])
    weights = RELABELLED_WEIGHT + (1 - RELABELLED_WEIGHT) * confidence(targets, given)
    weights = weights.where(labels.verified[:, None] < 0, 1.0)
    problem = logistic_on(sample, targets * weights[..., None], monitor, "auditing the head")
    logistic = problem.fit(prior.l2, prior.logistic, TOLERANCE)[0]
    return sample.held_out(combine(prior.blend, torch.cat([discriminants, logistic[None]])))[:, 0].argmax(1)


def _soft_labels(sample: Sample, prior: Tensor, evidence: Tensor, learnt: Learnt, fold: int) -> tuple[Tensor, Tensor]:
    """Return one fold's soft labels, before and after the correction by the other folds' answers.

    They start from that fold's own `prior`. The final one has seen the fold's labels and answers, and would pass them
    on through the other rows: with as many features as rows, that flatters the head by over ten points.
    """
    labels, posterior = sample.labels, normalised(prior * evidence)
    beliefs = Beliefs(sample.Z, prior[:, 0], posterior[:, 0], labels.given[:, 0])
    return posterior, labels.or_verified(learnt.model.changed_by(beliefs, learnt.changes[:, fold])[:, None])
