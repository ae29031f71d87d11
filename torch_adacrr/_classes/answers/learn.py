"""Fits the correction on the sample, and predicts each verified row without its own answer."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._rows.rows import row_slices
from ..sample import FOLDS, Sample
from ..split import MOST_VERIFIED
from .correction import AnswerModel, Beliefs, fit_process, fit_raking, shifted


class Learnt(NamedTuple):
    model: AnswerModel
    posterior: Tensor  # (rows, classes): corrected, and for a verified row by the other rows' answers alone
    by_fold: Tensor  # (rows, folds, classes): corrected by the answers from outside each fold


def learn_from_answers(sample: Sample, rows: Beliefs, draws: Tensor, drawn: Tensor, fair: Tensor) -> Learnt:
    """`drawn` marks the sample's rows that were picked by chance alone, and `fair` those of the fair sample."""
    verified = sample.labels.verified[:, 0]
    answered = (verified >= 0).nonzero()[:, 0]
    answered = answered[draws[answered].argsort()[:MOST_VERIFIED]]
    model, precision = fit_process(rows.take(answered), verified[answered])

    folds = sample.folds[answered]
    held_out = [_without(model.coefficients, precision, folds == fold) for fold in range(FOLDS)]
    coefficients = torch.cat([model.coefficients, *held_out], 1)
    places = row_slices(len(verified), len(answered), verified.device)
    changes = torch.cat([model.kernel(rows.take(place)) @ coefficients for place in places])
    change, by_fold = changes.unflatten(1, (FOLDS + 1, -1)).split([1, FOLDS], 1)
    # A Gaussian process has its leave-one-out predictions in closed form.
    own_kernel = model.kernel(rows.take(answered))
    pull = (own_kernel * precision).sum(1) / precision.diagonal()
    change[answered, 0] -= pull[:, None] * model.coefficients

    corrected = shifted(rows.posterior, change[:, 0])
    model = fit_raking(model, rows.take(drawn), corrected[drawn], rows.take(fair), verified[fair])
    by_fold = torch.stack([model.raked(shifted(rows.posterior, part), rows.given) for part in by_fold.unbind(1)], 1)
    return Learnt(model, model.raked(corrected, rows.given), by_fold)


def _without(coefficients: Tensor, precision: Tensor, left_out: Tensor) -> Tensor:
    """Return the coefficients that the process would have without the answers that are `left_out`."""
    columns = precision[:, left_out]
    return coefficients - columns @ torch.linalg.solve_ex(columns[left_out], coefficients[left_out]).result
