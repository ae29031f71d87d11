"""The fit for class labels and tags, from checked rows and labels to a head and a verdict on each label."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.warnings import FitWarning
from .._loop.iteration import Entry, Monitor, iterate
from .._loop.options import Options
from .._rows.rows import Rows, row_slices
from .discriminant import SIZES
from .evidence import Labels
from .head import Training, fit_blend, fit_constrained
from .logistic import probabilities
from .mixture import fit_mixture
from .model import LabelModel, Verdicts
from .outliers import fit_outliers
from .prior import Prior, fit_prior
from .review import MOST_VERIFIED, fit_correction
from .rounds import Rounds
from .sample import FOLDS, Sample, Totals
from .split import Split

# The features must explain the labels by this much log-likelihood before any label is doubted.
LEAST_EVIDENCE = 5.0


class ClassFit(NamedTuple):
    weight: Tensor
    bias: Tensor
    verdicts: Verdicts
    model: LabelModel
    overlap: float  # the share of rows that the features alone would put in another class
    converged: bool
    history: list[Entry]


class SampleFit(NamedTuple):
    model: LabelModel
    prior: Prior
    verdicts: Verdicts
    informed: bool
    overlap: float
    converged: bool
    history: list[Entry]


def fit_classes(
    rows: Rows,
    labels: Labels,
    groups: Tensor | None,
    row_weights: Tensor,
    class_weights: Tensor | None,
    options: Options,
    monitor: Monitor,
) -> ClassFit:
    """Fit the label model on a sample, judge every label out of sample, and fit the head to the posterior."""
    split = Split(rows, labels, groups, options.seed, monitor)
    totals = split.totals()
    found = rows.group.once(lambda: fit_label_model(split.sample, totals, options, monitor), rows.device)
    if not found.informed and rows.total >= 4 * FOLDS * labels.classes:  # with fewer rows, nobody expects more
        monitor.doubts.append(FitWarning("The features predict held-out labels no better than chance: all were kept."))
    verdicts = split.judge_all(found.model, found.prior.heads, found.verdicts)

    training = Training(rows, labels, verdicts, row_weights, row_weights.new_ones(()), monitor)
    training = training.balanced() if class_weights is None else replace(training, class_weights=class_weights)
    basis, prior = split.sample.basis, found.prior
    if options.fixed_l2 is not None or options.is_sparse(rows.features) or not options.fit_intercept:
        basis, head, converged = fit_constrained(training, split.gather_features(), prior.l2, options)
    else:
        head, converged = fit_blend(training, split, prior, found.model.noise, descend=options.update == "gd")
    weight, bias = basis.to_raw(head.flatten(1))
    return ClassFit(weight, bias, verdicts, found.model, found.overlap, converged and found.converged, found.history)


def fit_label_model(sample: Sample, totals: Totals, options: Options, monitor: Monitor) -> SampleFit:
    """Prior, then evidence, then the two refinements of their product: outliers, and what verified rows teach."""
    labels, basis = sample.labels, sample.basis
    rounds = Rounds(sample, totals, options.seed)
    converged = iterate(rounds, monitor, "rounds")
    prior = fit_prior(rounds, monitor)
    assert basis.axes is not None
    noise, evidence, chances = prior.noise, rounds.evidence, probabilities(prior.logits)

    by_sizes = fit_mixture(rounds.scores[SIZES, None], torch.ones_like(prior.blend[:1]), evidence, 3).log_likelihood
    informed = bool((rounds.log_likelihood - by_sizes).sum() > LEAST_EVIDENCE)
    del rounds
    if not informed:
        noise = labels.estimate_noise(chances, torch.zeros_like(totals.flips), None)

    model = LabelModel(replace(basis, axes=None), basis.to_columns(prior.heads.mean(1)), noise)
    X = sample.Z @ basis.axes.T
    if informed and labels.given.shape[1] == 1:
        model = replace(model, outliers=fit_outliers(X, chances[:, 0], evidence[:, 0]))
    checked = (labels.verified[:, 0] >= 0).nonzero()[:, 0]
    if len(checked):
        checked = checked[:: -(-len(checked) // MOST_VERIFIED)]
        posterior, _ = model.posterior(X[checked], chances[checked], labels.take(checked))
        correction = fit_correction(X[checked], chances[checked, 0], posterior[:, 0], labels.take(checked))
        model = replace(model, correction=correction)

    parts = [
        model.verdicts(X[at], prior.logits[at], labels.take(at)) for at in row_slices(len(X), model.width, X.device)
    ]
    verdicts = Verdicts.join(parts).take(sample.order.argsort())
    overlap = float(1 - chances.amax(-1).mean())
    return SampleFit(model, prior, verdicts, informed, overlap, converged, monitor.history)
