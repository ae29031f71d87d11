"""The fit for class labels and tags, from checked rows and labels to a head and a verdict on each label."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import held_out
from .._core.intervals import LEAST_ANSWERS
from .._core.warnings import FitWarning
from .._loop.iteration import Entry, Monitor
from .._loop.options import Options
from .._rows.rows import Rows
from .answers.audit import Audit, Counts, Guesses, take_audit
from .answers.chance import warn_of_answers
from .answers.correction import Beliefs
from .answers.held_out import held_out_predictions
from .answers.learn import learn_from_answers
from .answers.surprises import Surprises
from .head.constrained import fit_constrained
from .head.default import fit_default
from .head.training import Training
from .labels.forms import NOT_VERIFIED, Labels
from .linear.mixture import combine
from .model import LabelModel, Verdicts
from .prior.outliers import fit_outliers
from .prior.rounds import ROUNDS, SOFT_POWER, Prior, fit_prior
from .prior.totals import Totals, clean_totals, find_totals
from .sample import FOLDS, Sample
from .split import Split

# A label is worth a look if it would be wrong were flips this many times as likely as counted. People and models err on
# the rows that the features find hard too, and flips are counted on the easy ones.
SUSPECT_ODDS = 10.0
# But before its row is seen, a label's odds of being wrong are at most the first, or with full trust in the counts the
# second. So a suspect needs evidence against its label, and not just features that say little.
MOST_ODDS = (0.5, 2.0)
# Groups hide wrong labels once a fold holds this share of a label's rows. Two even groups stay below it.
CROWDED_SHARE = 0.6
# The odds fall to their square root once this many answers are believed, which measure what they stand in for.
HALVING_ANSWERS = 20
NO_SIGNAL = (
    "The features predict held-out labels no better than chance, so they cast doubt on none. Check that the rows of "
    "`X` and `y` line up. If they do, it takes more rows or other features to tell which labels are wrong."
)


class ClassFit(NamedTuple):
    weight: Tensor
    bias: Tensor
    verdicts: Verdicts
    model: LabelModel
    overlap: float  # the share of rows that the features alone would put in another class
    audit: Audit | None
    surprises: Surprises | None
    audit_cutoff: float
    left_out: tuple[Tensor, Tensor]  # the sample's verified rows, and their posteriors without their own answers
    converged: bool
    history: list[Entry]
    held_out: dict[str, Any]  # the result's fields


class SampleFit(NamedTuple):
    model: LabelModel
    prior: Prior
    for_head: Prior  # the same, but with linear scorers that have learnt from the answers
    verdicts: Verdicts
    history: list[Entry]
    warnings: list[FitWarning]
    audit: Audit | None = None
    left_out: Tensor | None = None  # (rows, classes): the posterior, for a verified row without its own answer
    surprises: Surprises | None = None


def fit_classes(
    rows: Rows,
    labels: Labels,
    groups: Tensor | None,
    draws: Tensor,
    row_weights: Tensor,
    class_weights: Tensor | None,
    options: Options,
    monitor: Monitor,
    of_pairs: bool,
) -> ClassFit:
    """Fit the label model on a sample, judge every label out of sample, and fit the head to the verdicts.

    `draws` has a uniform number for each row. The lowest pick the sample, and the fair sample within it.
    """
    split = Split(rows, labels, groups, draws, options.seed, of_pairs, monitor)
    totals, counts = find_totals(split), Counts(*rows.group.sum(Counts.of(labels)).tolist())

    rounds = min(ROUNDS, monitor.limit)
    if not split.whole:
        first = rows.group.once(
            lambda: fit_prior(split.sample, split.sample.labels, totals, 1, monitor.aside(1)), rows.device
        )
        totals = clean_totals(split, totals, first.scorers.heads, first.noise)

    def fit_on_sample() -> SampleFit:
        prior = fit_prior(split.sample, split.sample.labels, totals, rounds, monitor)
        found = fit_label_model(split.sample, prior, monitor)
        if (split.sample.labels.verified >= 0).any():
            return add_answers(found, split, totals, counts, monitor)
        return found

    found = rows.group.once(fit_on_sample, rows.device)
    monitor.warnings.extend(found.warnings + ([] if groups is None else _warn_of_groups(split.sample)))
    verdicts = judge_all(split, found)

    training = Training(rows, labels, verdicts, row_weights, row_weights.new_ones(()), monitor)
    training = training.balanced() if class_weights is None else replace(training, class_weights=class_weights)
    basis, prior = split.sample.basis, found.for_head
    if options.fixed_l2 is not None or options.is_sparse(rows.features) or not options.fit_intercept:
        basis, head, converged = fit_constrained(training, split, prior, options)
    else:
        head, converged = fit_default(training, split, prior, found.verdicts, descend=options.update == "gd"), True
    weight, bias = basis.to_raw(head.flatten(1))
    converged &= rounds == ROUNDS
    answered = labels.verified[split.picked, 0] >= 0
    posterior = prior.chances[:, 0] if found.left_out is None else found.left_out
    left_out = split.picked[answered], posterior[split.own_places()[answered]]
    answers = found.audit, found.surprises, split.audit_cutoff, left_out
    overlap = float(1 - prior.chances.amax(-1).mean())
    return ClassFit(
        weight, bias, verdicts, found.model, overlap, *answers, converged, found.history, _held_out(split, found.prior)
    )


def _held_out(split: Split, prior: Prior) -> dict[str, Any]:
    heads, given = combine(prior.scorers.blend, prior.first), split.sample.labels.given
    heads[-1] *= not split.sample.of_pairs  # the classes' sizes would be the luck of the pairs' signs
    chances = split.sample.held_out(heads).softmax(2)
    if given.shape[1] == 1:
        score, constant = held_out.accuracy(chances[:, 0], given[:, 0])
    else:
        score, constant = held_out.area_under_curve(chances[..., 1], given)
    fields = {"held_out": chances[split.own_places()], "held_out_rows": split.picked}
    return fields | {"held_out_score": score, "_constant_score": constant}


def fit_label_model(sample: Sample, prior: Prior, monitor: Monitor) -> SampleFit:
    """Make the model that judges rows from what the rounds found, and judge the sample by it."""
    labels, basis, warnings = sample.labels, sample.basis, []
    X, noise, outliers = sample.columns(), prior.noise, None
    if not prior.useful:
        if len(X) >= 4 * FOLDS * labels.classes:  # with fewer rows, nobody expects more
            warnings.append(FitWarning(NO_SIGNAL))
    elif labels.given.shape[1] == 1:
        outliers = fit_outliers(X, prior.chances[:, 0], prior.evidence[:, 0], prior.price.nats)

    # Votes that meet other votes show how often annotators err, and need no allowance.
    alone = 1 - (noise.voters.met if noise.voters else 0.0)
    odds = _suspect_odds(prior) ** alone, prior.scale ** ((1 - SOFT_POWER) * alone)
    model = LabelModel(
        replace(basis, axes=None), basis.to_columns(prior.scorers.heads.mean(1)), noise, outliers, None, *odds
    )
    verdicts = model.verdicts_from(*model.posterior(X, prior.chances, labels), labels)
    return SampleFit(model, prior, prior, verdicts, monitor.history, warnings)


def _suspect_odds(prior: Prior) -> Tensor:
    """Return the `(outputs, classes, labels)` odds of a flip for the suspects, over those in the soft labels."""
    joint, scale = prior.chances.mean(0)[..., None] * prior.noise.transition, prior.scale[:, None]
    right = joint.diagonal(dim1=1, dim2=2)
    most = MOST_ODDS[0] + prior.price.trust * (MOST_ODDS[1] - MOST_ODDS[0])
    odds = most * right / (joint.sum(1) - right).clamp(min=1e-12)
    odds = odds.clamp(scale ** (1 - SOFT_POWER), SUSPECT_ODDS / scale**SOFT_POWER)
    return odds[:, None].expand_as(joint).contiguous()


def add_answers(found: SampleFit, split: Split, totals: Totals, counts: Counts, monitor: Monitor) -> SampleFit:
    """Correct the label model by the verified rows, and audit the outcome on the fair sample."""
    monitor.show("learning from the verified rows")
    sample, labels, fair = split.sample, split.sample.labels, split.draws <= split.audit_cutoff
    X, chances, answers = sample.columns(), found.prior.chances, labels.verified[:, 0]
    before, outlier = found.model.posterior(X, chances, labels)
    beliefs = Beliefs(X, chances[:, 0], before[:, 0], labels.given[:, 0])
    warnings = warn_of_answers(beliefs, answers)
    learnt = learn_from_answers(split, beliefs, fair)

    fair_answers, model = int((fair & (answers >= 0)).sum()), found.model
    assert model.flip_odds is not None and model.suggestion_odds is not None
    power = HALVING_ANSWERS / (HALVING_ANSWERS + learnt.believed.clamp(min=fair_answers))
    model = replace(
        model, correction=learnt.model, flip_odds=model.flip_odds**power, suggestion_odds=model.suggestion_odds**power
    )
    posterior, audit = learnt.posterior[:, None], None
    for_head = found.prior.following(posterior, sample, totals, monitor)
    if fair_answers >= LEAST_ANSWERS:
        unanswered = replace(labels, verified=torch.full_like(labels.verified, NOT_VERIFIED))
        suggested = model.verdicts_from(posterior, outlier, unanswered).suggested[:, 0].long()
        predicted = held_out_predictions(sample, totals, for_head, learnt, fair, monitor)
        audit = take_audit(
            labels, Guesses(learnt.posterior, suggested, predicted), fair, split.drawn, sample.copies, counts
        )
    return found._replace(
        model=model,
        for_head=for_head,
        verdicts=model.verdicts_from(posterior, outlier, labels),
        warnings=found.warnings + warnings,
        audit=audit,
        left_out=learnt.posterior,
        surprises=Surprises.of(labels, learnt),
    )


def judge_all(split: Split, found: SampleFit) -> Verdicts:
    """Return the verdicts on this process's rows. A row outside the sample is judged by its fold's linear scorers."""
    verdicts = Verdicts(*(field.new_empty(split.rows.count, *field.shape[1:]) for field in found.verdicts))
    verdicts.write(split.picked, found.verdicts.take(split.own_places()))
    heads = split.sample.basis.to_columns(found.prior.scorers.heads)
    for chunk in split.outside("judging the labels", found.model.width):
        verdicts.write(chunk.rows, found.model.verdicts(chunk.X, chunk.held_out(heads), chunk.labels))
    return verdicts


def _warn_of_groups(sample: Sample) -> list[FitWarning]:
    """Warn if most rows share their fold with most of their label's rows, which leaves little to judge them by."""
    by_fold = sample.own_fold[..., 0, 0].T @ sample.labels.shares()[:, 0]
    sizes = by_fold.sum(0)
    crowded = sizes[by_fold.amax(0) > CROWDED_SHARE * sizes].sum()
    if sample.labels.given.shape[1] > 1 or not 2 * crowded > sizes.sum():
        return []
    return [
        FitWarning(
            "Most rows of each label are in one of the `groups`. A row is judged only by other groups, so wrong labels "
            "stay hidden. Pass smaller groups, such as one for each set of near-copies."
        )
    ]
