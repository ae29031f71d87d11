"""A head for each fold, fitted as the user's is but without that fold's fair rows. The audit tests these."""

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..answers.correction import Beliefs
from ..answers.learn import Learnt
from ..linear.basis import weighted_sums
from ..linear.discriminant import Moments, fit_discriminants
from ..linear.logistic import normalised
from ..linear.mixture import combine
from ..prior.rounds import ROUNDS, Prior, balancing_offsets, fit_prior
from ..prior.totals import Totals
from ..sample import FOLDS, Sample
from .correction import STEPS, held_out_correction, logistic_on, penalty

# Only each row's likeliest class is read from these heads, and that settles early.
TOLERANCE = 1e-2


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
        blind = fit_prior(sample, others, totals, ROUNDS, monitor.aside(ROUNDS)).chances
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
    moments = Moments(
        _second_moments(sample, hidden), sample.basis.variances, cleaned / visible.sum(0).clamp(min=1), len(sample.Z)
    )
    start = combine(prior.blend, fit_discriminants(cleaned + outside, recorded + totals.recorded, moments))

    strength = held_out_correction(sample, prior, targets[:, 0], monitor)[0]
    corrected, _ = logistic_on(sample, targets, monitor).fit(
        penalty(sample), start, TOLERANCE, steps=STEPS, centre=start
    )
    heads = start.lerp(corrected, strength)
    heads[-1] += balancing_offsets((cleaned + outside)[-1] + 1e-3, prior.sureness)
    return sample.held_out(heads)[:, 0].argmax(1)


def _second_moments(sample: Sample, hidden: Tensor) -> Tensor:
    """Return each fold's mean of `z zᵀ` over all the rows but its own `hidden` ones."""
    leading = sample.Z[:, : sample.second.shape[-1]]
    parts = [leading[place][hidden[place]] for place in sample.places]
    whole = sample.basis.variances[: leading.shape[1]].diag() * len(leading)
    return torch.stack([(whole - rows.T @ rows) / max(len(leading) - len(rows), 1) for rows in parts])
