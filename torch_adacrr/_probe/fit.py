"""A data set in, a `ClassificationResult` out."""

import torch
from torch import Tensor

from .._checks import check_side
from .._data.dataset import Dataset
from .._data.rows import Rows
from .._data.targets import read_labels
from .._loop import Monitor
from .._options import Options
from .._results import ClassificationResult
from .._warnings import FitWarning
from .head import fit_head
from .logistic import SoftLabels
from .sample import sample_size
from .study import Study, study
from .teacher import Verdicts

# The rounds stop on their own well before this.
ROUND_LIMIT = 50
# With fewer rows than this per class, nobody expects wrong labels to be found, and no warning says so.
JUDGEABLE_ROWS_PER_CLASS = 20


def fit_classes(data: Dataset, options: Options, monitor: Monitor) -> ClassificationResult:
    rows, group = data.rows, data.rows.group
    options.refuse_schedule()
    check_side(rows.features, "features in `X`", "Project `X` onto fewer features.")
    y, classes, shape = read_labels(data.y, rows.device, group)

    picked = rows.pick(sample_size(len(classes), rows.features), options.seed)
    sampled, sampled_y = rows.gather(picked), group.concat(y[picked])
    monitor.limit = options.max_iter or ROUND_LIMIT
    found = group.once(
        lambda: study(sampled, sampled_y, len(classes), options.fit_intercept, options.seed, monitor), rows.device
    )
    if not found.informed and rows.total >= JUDGEABLE_ROWS_PER_CLASS * len(classes):
        monitor.doubts.append(FitWarning("The features predict held-out labels no better than chance: all were kept."))

    verdicts = _judge_all(rows, y, picked, found, options.seed)
    mass, mean_weight = verdicts.soft_mass, 1.0
    if data.weights is not None:
        mean_weight = float(group.sum(data.weights.sum())) / rows.total
        mass = mass * (data.weights / mean_weight).float()[:, None]
    labels = SoftLabels(verdicts.soft_classes, mass)
    weight, bias, converged = fit_head(rows, sampled, labels, mean_weight, found, options, monitor)
    weight, bias = weight.to(rows.dtype).contiguous(), bias.to(rows.dtype)

    masked_fraction = float(group.sum((~verdicts.mask).sum())) / rows.total
    return ClassificationResult(
        weight=weight,
        bias=bias,
        mask=data.expand(verdicts.mask, False).view(len(data.present), *shape),
        present=data.present,
        noise_fraction=max(found.noise_fraction, masked_fraction),
        converged=found.converged and converged,
        history=found.history,
        feature_names=data.feature_names,
        index=data.index,
        classes=classes,
        given_index=data.expand(y, -1),
        suggested_index=_suggest_for_absent(data, verdicts.suggested, weight, bias),
        confidence=data.expand(verdicts.confidence, 0.0).to(rows.dtype),
        relabelled=data.expand(verdicts.relabelled, False),
        transition=found.teacher.transition.to(rows.dtype),
    )


def _judge_all(rows: Rows, y: Tensor, picked: Tensor, found: Study, seed: int) -> Verdicts:
    """The study's own verdicts for its rows, and the teacher's for the rest."""
    verdicts = Verdicts(*(field.new_empty(rows.count, *field.shape[1:]) for field in found.verdicts))
    first = sum(rows.group.gather(len(picked))[: rows.group.rank])
    if len(picked) < rows.count:
        for place, chunk in rows.chunks(len(found.teacher.transition)):
            for field, values in zip(verdicts, found.teacher.judge(chunk, y[place], seed + place.start), strict=True):
                field[place] = values
    for field, values in zip(verdicts, found.verdicts, strict=True):
        field[picked] = values[first : first + len(picked)]
    return verdicts


def _suggest_for_absent(data: Dataset, suggested: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    suggested = data.expand(suggested, 0)
    if data.rows.present is not None:
        for place, chunk in Rows(data.rows.source).chunks(len(weight)):
            suggested[place] = suggested[place].where(data.present[place], torch.addmm(bias, chunk, weight.T).argmax(1))
    return suggested
