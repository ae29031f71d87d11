"""Fits the correction on the sample, and predicts each verified row without its own answer."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._rows.rows import row_slices
from ..labels.forms import one_hot
from ..sample import FOLDS, Sample
from ..split import MOST_VERIFIED
from .correction import AnswerModel, Beliefs, fit_process, floored
from .raking import Margins, fit_raking
from .selection import belief_in_fair_sample, like_a_random_draw, supported_margins


class Learnt(NamedTuple):
    model: AnswerModel
    posterior: Tensor  # (rows, classes): corrected, and for a verified row by the other rows' answers alone
    by_fold: Tensor  # (rows, folds, classes): corrected by the answers from outside each fold


def learn_from_answers(sample: Sample, rows: Beliefs, draws: Tensor, drawn: Tensor, fair: Tensor) -> Learnt:
    """`drawn` marks the sample's rows that were picked by chance alone, and `fair` those of the fair sample."""
    verified = sample.labels.verified[:, 0]
    answered = (verified >= 0).nonzero()[:, 0]
    answered = answered[draws[answered].argsort()[:MOST_VERIFIED]]
    population, known, answers = rows.take(drawn), rows.take(answered), verified[answered]
    random = like_a_random_draw(population, known, answers)
    belief = random.maximum(belief_in_fair_sample(verified[fair]))
    model, precision = fit_process(known, _residuals(known, answers, belief))

    folds = sample.folds[answered]
    held_out = [_without(model.coefficients, precision, folds == fold) for fold in range(FOLDS)]
    coefficients = torch.cat([model.coefficients, *held_out], 1)
    places = row_slices(len(verified), len(answered), verified.device)
    changes = torch.cat([model.kernel(rows.take(place)) @ coefficients for place in places])
    change, by_fold = changes.unflatten(1, (FOLDS + 1, -1)).split([1, FOLDS], 1)
    # A Gaussian process has its leave-one-out predictions in closed form.
    own_kernel = model.kernel(known)
    pull = (own_kernel * precision).sum(1) / precision.diagonal()
    change[answered, 0] -= pull[:, None] * model.coefficients

    corrected = floored(rows.posterior + change[:, 0])
    before, after = (Margins.of(part, population.given) for part in (floored(population.posterior), corrected[drawn]))
    margins = supported_margins(before, after, rows.take(fair), verified[fair], random)
    raking = fit_raking(corrected[drawn], population.given, margins)
    by_fold = torch.stack([raking.apply(floored(rows.posterior + part), rows.given) for part in by_fold.unbind(1)], 1)
    return Learnt(replace(model, raking=raking), raking.apply(corrected, rows.given), by_fold)


def _residuals(known: Beliefs, answers: Tensor, belief: Tensor) -> Tensor:
    """Return each answer less what was expected of it.

    As far as there is no `belief` that the rows were picked without regard to their answers, the answers' own margins
    are expected. A hundred answers of one class then hold no surprise, and teach nothing.
    """
    truth, expected = one_hot(answers, known.posterior.shape[1]), floored(known.posterior)
    margins = Margins.of(truth.lerp(expected, belief), known.given)
    return truth - fit_raking(expected, known.given, margins).apply(expected, known.given)


def _without(coefficients: Tensor, precision: Tensor, left_out: Tensor) -> Tensor:
    """Return the coefficients that the process would have without the answers that are `left_out`."""
    columns = precision[:, left_out]
    return coefficients - columns @ torch.linalg.solve_ex(columns[left_out], coefficients[left_out]).result
