"""A head for each fold, fitted as the user's is but without that fold's fair rows. The audit tests these."""

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..head.recipe import Recipe
from ..linear.basis import weighted_sums
from ..linear.logistic import normalised
from ..prior.rounds import ROUNDS, Prior, fit_prior
from ..prior.scorers import STEPS, logistic_on
from ..prior.totals import Totals
from ..sample import FOLDS, Sample
from .correction import Beliefs
from .learn import Learnt


def held_out_predictions(
    sample: Sample, totals: Totals, prior: Prior, learnt: Learnt, fair: Tensor, monitor: Monitor
) -> Tensor:
    """Return each `fair` row's class by a head that saw neither its label nor its answer.

    Each fold's soft labels start from a prior that is fitted afresh without them. The fit's own prior would pass their
    answers on through the other rows. With as many features as rows, that flatters the head by over ten points.
    """
    # A fair row's copies, and the rest of its group, would give its label away too.
    labels, hidden = sample.labels, torch.zeros_like(fair).index_fill_(0, sample.groups[fair], True)[sample.groups]
    visible, evidence = 1 - sample.own_fold * hidden[:, None, None, None], labels.likelihood(prior.noise)

    def soft_labels(fold: int) -> tuple[Tensor, Tensor]:
        """Return them before and after the correction by the other folds' answers."""
        others = labels.without(hidden & (sample.folds == fold))
        blind = fit_prior(sample, others, totals, ROUNDS - 1, monitor.aside(ROUNDS)).chances
        posterior = normalised(blind * evidence)
        beliefs = Beliefs(sample.Z, blind[:, 0], posterior[:, 0], labels.given[:, 0])
        return posterior, labels.or_verified(learnt.model.changed_by(beliefs, learnt.changes[:, fold])[:, None])

    before, targets = (torch.stack(parts, 1) * visible for parts in zip(*map(soft_labels, range(FOLDS)), strict=True))
    cleaned = weighted_sums(sample.Z, targets)
    recorded = weighted_sums(sample.Z, labels.or_verified(labels.shares())[:, None] * visible)
    # The rows outside the sample are taken to be corrected as those inside were.
    change = cleaned - weighted_sums(sample.Z, before)
    outside = totals.cleaned + totals.cleaned[-1].sum() / cleaned[-1].sum() * change
    outside[-1].clamp_(min=0)
    recipe = Recipe.choose(sample, prior)
    discriminants = recipe.discriminants(sample, targets, cleaned + outside, recorded + totals.recorded)
    logistic = recipe.logistic(logistic_on(sample, targets, monitor), discriminants, None, steps=STEPS)

    def finished(fold: int) -> Tensor:
        """A bias for each class could learn the fold's own answers, so it too is fitted without them."""
        blind = prior._replace(evidence=prior.evidence.lerp(torch.ones_like(evidence), 1 - visible[:, fold]))
        return Recipe.choose(sample, blind).finish(discriminants[:, :, fold], logistic[:, fold])

    return sample.held_out(torch.stack([finished(fold) for fold in range(FOLDS)], 1))[:, 0].argmax(1)
