"""The fit for class labels and tags, from checked rows and labels to a head and a verdict on each label."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.warnings import FitWarning
from .._loop.iteration import Entry, Monitor
from .._loop.options import Options
from .._rows.rows import Rows
from .answers.audit import LEAST_FAIR_ANSWERS, Audit, Counts, Guesses, take_audit
from .answers.chance import doubt_answers
from .answers.correction import Beliefs
from .answers.learn import learn_from_answers
from .head.blend import fit_blend
from .head.constrained import fit_constrained
from .head.folds import held_out_predictions
from .head.training import Training
from .labels.forms import NOT_VERIFIED, Labels, NoiseModel
from .labels.transition import unevenness
from .linear.discriminant import DISCRIMINANT, MEANS, SIZES
from .linear.logistic import probabilities
from .linear.mixture import fit_mixture
from .model import LabelModel, Verdicts
from .prior.outliers import fit_outliers
from .prior.rounds import Cleaned, Scoring, run_rounds
from .prior.scorers import Prior, fit_prior
from .prior.totals import Totals, find_totals
from .sample import FOLDS, Sample
from .split import Split

# People and models err on the rows that the features find hard too, and flips are counted on the easy ones. So a
# verdict takes a flip to be up to this many times as likely as was counted.
MOST_FLIP_ODDS = 6.0
# Those odds are reached once this share of the flips follow a pattern. Flips that are random are counted rightly.
PATTERNED_SHARE = 0.2
# Groups hide wrong labels once a fold holds this share of a label's rows. Two even groups stay below it.
CROWDED_SHARE = 0.6
# The odds fall to their square root once the fair sample has this many answers, which measure what they stand in for.
HALVING_ANSWERS = 20


class ClassFit(NamedTuple):
    weight: Tensor
    bias: Tensor
    verdicts: Verdicts
    model: LabelModel
    overlap: float  # the share of rows that the features alone would put in another class
    audit: Audit | None
    fair_reach: float
    converged: bool
    history: list[Entry]


class SampleFit(NamedTuple):
    model: LabelModel
    prior: Prior
    verdicts: Verdicts
    converged: bool
    history: list[Entry]
    doubts: list[FitWarning]
    audit: Audit | None = None


def fit_classes(
    rows: Rows,
    labels: Labels,
    groups: Tensor | None,
    draws: Tensor,
    row_weights: Tensor,
    class_weights: Tensor | None,
    options: Options,
    monitor: Monitor,
) -> ClassFit:
    """Fit the label model on a sample, judge every label out of sample, and fit the head to the verdicts.

    `draws` has a uniform number for each row. The lowest pick the sample, and the fair sample within it.
    """
    split = Split(rows, labels, groups, draws, options.seed, monitor)
    totals, counts = find_totals(split), Counts(*rows.group.sum(Counts.of(labels)).tolist())

    def fit_on_sample() -> SampleFit:
        cleaned = run_rounds(split.sample, totals, options.seed, monitor)
        found = fit_label_model(split.sample, totals, cleaned, monitor)
        if (split.sample.labels.verified >= 0).any():
            return add_answers(found, cleaned, split, totals, counts, monitor)
        return found

    found = rows.group.once(fit_on_sample, rows.device)
    monitor.doubts.extend(found.doubts + ([] if groups is None else _doubt_groups(split.sample)))
    verdicts = judge_all(split, found)

    training = Training(rows, labels, verdicts, row_weights, row_weights.new_ones(()), monitor)
    training = training.balanced() if class_weights is None else replace(training, class_weights=class_weights)
    basis, prior = split.sample.basis, found.prior
    if options.fixed_l2 is not None or options.is_sparse(rows.features) or not options.fit_intercept:
        basis, head, converged = fit_constrained(training, rows.gather(split.picked), prior.l2, options)
    else:
        head, converged = fit_blend(training, split, prior, found.verdicts, descend=options.update == "gd")
    weight, bias = basis.to_raw(head.flatten(1))
    overlap = float(1 - probabilities(prior.logits).amax(-1).mean())
    converged &= found.converged
    return ClassFit(
        weight, bias, verdicts, found.model, overlap, found.audit, split.fair_reach, converged, found.history
    )


def fit_label_model(sample: Sample, totals: Totals, cleaned: Cleaned, monitor: Monitor) -> SampleFit:
    """Fit the final prior and the noise to what the loop has cleaned, and then the outliers."""
    labels, basis, doubts = sample.labels, sample.basis, []
    prior = fit_prior(sample, totals, cleaned, monitor)
    X, chances = sample.columns(), probabilities(prior.logits)

    noise, outliers = prior.noise, None
    if not _beats_chance(cleaned.scoring):
        noise = labels.estimate_noise(chances, torch.zeros_like(totals.flips), None)
        if len(X) >= 4 * FOLDS * labels.classes:  # with fewer rows, nobody expects more
            doubts.append(FitWarning("The features predict held-out labels no better than chance: all were kept."))
    elif labels.given.shape[1] == 1:
        outliers = fit_outliers(X, chances[:, 0], cleaned.scoring.evidence[:, 0])
    head, odds = basis.to_columns(prior.heads.mean(1)), _flip_odds(noise, chances.sum(0))
    model = LabelModel(replace(basis, axes=None), head, noise, outliers, None, odds)
    verdicts = Verdicts.of(*model.posterior(X, chances, labels), labels, model.flip_factors(labels))
    return SampleFit(model, prior, verdicts, cleaned.converged, monitor.history, doubts)


def add_answers(
    found: SampleFit, cleaned: Cleaned, split: Split, totals: Totals, counts: Counts, monitor: Monitor
) -> SampleFit:
    """Correct the label model by the verified rows, and audit the outcome on the fair sample."""
    monitor.show("learning from the verified rows")
    sample, labels, fair = split.sample, split.sample.labels, split.draws <= split.fair_reach
    X, chances, answers = sample.columns(), probabilities(found.prior.logits), labels.verified[:, 0]
    before, outlier = found.model.posterior(X, chances, labels)
    beliefs = Beliefs(X, chances[:, 0], before[:, 0], labels.given[:, 0])
    doubts = doubt_answers(beliefs, answers)
    learnt = learn_from_answers(split, beliefs, fair)

    fair_answers = int((fair & (answers >= 0)).sum())
    assert found.model.flip_odds is not None
    odds = found.model.flip_odds ** (HALVING_ANSWERS / (HALVING_ANSWERS + fair_answers))
    model = replace(found.model, correction=learnt.model, flip_odds=odds)
    factors = model.flip_factors(labels)
    prior = _away_from_recorded(found.prior, fair_answers / (fair_answers + labels.classes))
    posterior, audit = learnt.posterior[:, None], None
    if fair_answers >= LEAST_FAIR_ANSWERS:
        unanswered = replace(labels, verified=torch.full_like(labels.verified, NOT_VERIFIED))
        suggested = Verdicts.of(posterior, outlier, unanswered, factors).suggested[:, 0]
        predicted = held_out_predictions(sample, totals, prior, cleaned, learnt, monitor)
        audit = take_audit(labels, Guesses(learnt.posterior, suggested, predicted), fair, split.drawn, counts)
    return found._replace(
        model=model,
        prior=prior,
        verdicts=Verdicts.of(posterior, outlier, labels, factors),
        doubts=found.doubts + doubts,
        audit=audit,
    )


def judge_all(split: Split, found: SampleFit) -> Verdicts:
    """Return the verdicts on this process's rows. A row outside the sample is judged by its fold's linear scorers."""
    verdicts = Verdicts(*(field.new_empty(split.rows.count, *field.shape[1:]) for field in found.verdicts))
    verdicts.write(split.picked, found.verdicts.take(split.own_places()))
    heads = split.sample.basis.to_columns(found.prior.heads)
    for chunk in split.outside("judging the labels", found.model.width):
        verdicts.write(chunk.rows, found.model.verdicts(chunk.X, chunk.held_out(heads), chunk.labels))
    return verdicts


def _away_from_recorded(prior: Prior, share: float) -> Prior:
    """Give a `share` of the class means' weight in the head to the discriminant. Answers cannot correct the former."""
    blend = prior.blend.clone()
    blend[DISCRIMINANT] += share * blend[MEANS]
    blend[MEANS] *= 1 - share
    return prior._replace(blend=blend)


def _beats_chance(scoring: Scoring) -> bool:
    """Return whether the scorers predict held-out labels better than the classes' sizes alone do.

    Useless features gain a little by luck, so each scorer's weight is charged as in Schwarz's criterion (BIC).
    """
    by_sizes = fit_mixture(scoring.scores[SIZES, None], torch.ones_like(scoring.weights[:1]), scoring.evidence, 3)
    scorers, rows = scoring.scores.shape[:2]
    return bool((scoring.log_likelihood - by_sizes.log_likelihood).sum() > scorers / 2 * math.log(rows))


def _flip_odds(noise: NoiseModel, sizes: Tensor) -> Tensor:
    """Return the factor on the odds of a flip in a verdict. Votes that meet other votes need none."""
    patterned = (unevenness(noise.transition, sizes) / PATTERNED_SHARE).clamp(max=1)
    return MOST_FLIP_ODDS ** (patterned * (1 - (noise.voters.met if noise.voters else 0.0)))


def _doubt_groups(sample: Sample) -> list[FitWarning]:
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
