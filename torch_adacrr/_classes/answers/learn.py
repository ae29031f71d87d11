"""Fits the correction on the sample, and predicts each verified row without its own answer."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._rows.rows import row_slices
from ..labels.forms import one_hot
from ..linear.logistic import probabilities
from ..linear.mixture import fit_mixture
from ..sample import FOLDS
from ..split import MOST_VERIFIED, Split
from .correction import AnswerModel, Beliefs, Kernels, fit_process
from .raking import Margins, fit_raking
from .selection import like_a_random_draw, supported_margins

# Answers that can be believed nearly always show the posterior to be too sure, so its powers start here.
BELIEVED_POWERS = (0.5, 0.2)
# Between k likely classes, a change of probability is worth k times as much in a logit. At most this many are likely.
LIKELY_CLASSES = 6
# The precision of the prior that holds the powers, and the multiples of that figure, near their start.
PULL = 3.0


class Learnt(NamedTuple):
    model: AnswerModel
    posterior: Tensor  # (rows, classes): corrected, and for a verified row by the other rows' answers alone
    changes: Tensor  # (rows, folds, classes): the change to the logits by the answers from outside each fold
    believed: Tensor  # about how many answers were picked without regard to what they say


class Process(NamedTuple):
    """The correction before raking."""

    powers: Tensor
    weights: Tensor
    coefficients: Tensor
    precision: Tensor
    left_out: Tensor  # (answers, classes): the change to each answered row's logits by the other answers


def learn_from_answers(split: Split, rows: Beliefs, fair: Tensor) -> Learnt:
    """`rows` are the sample's, and `fair` marks those of the fair sample."""
    sample, draws, drawn = split.sample, split.draws, split.drawn
    verified = sample.labels.verified[:, 0]
    answered = (verified >= 0).nonzero()[:, 0]
    answered = answered[draws[answered].argsort()[:MOST_VERIFIED]]
    population, known, answers = rows.take(drawn), rows.take(answered), verified[answered]
    random, kernels = like_a_random_draw(population, known, answers), Kernels.of(known)
    belief = random.maximum(split.belief)
    process = _fit(kernels.each(known), known, answers, belief)

    held_out = [_without(process, sample.folds[answered] == fold) for fold in range(FOLDS)]
    coefficients = torch.cat([process.coefficients, *held_out], 1)
    places = row_slices(len(verified), len(answered), verified.device)
    changes = torch.cat([kernels.weighted(rows.take(place), process.weights) @ coefficients for place in places])
    changes = changes.unflatten(1, (FOLDS + 1, -1)).transpose(0, 1)
    changes[0, answered] = process.left_out
    corrected = probabilities(changes[0] + torch.tensordot(process.powers, rows.logs(), 1))

    before, after = (Margins.of(part, population.given) for part in (population.posterior, corrected[drawn]))
    margins = supported_margins(before, after, rows.take(fair), verified[fair], random)
    raking = fit_raking(corrected[drawn], population.given, margins)
    model = AnswerModel(kernels, process.coefficients, process.powers, process.weights, raking)
    return Learnt(model, raking.apply(corrected, rows.given), changes[1:].transpose(0, 1), belief * len(answers))


def _fit(kernels: Tensor, known: Beliefs, answers: Tensor, belief: Tensor) -> Process:
    """Fit the process, and weigh its leave-one-out predictions.

    As far as there is no `belief` that the rows were picked without regard to their answers, the answers' own margins
    are expected. A hundred answers of one class then hold no surprise, and teach nothing.
    """
    truth, logs = one_hot(answers, known.prior.shape[1]), known.logs()
    powers = belief.new_tensor([1.0, 0.0]).lerp(belief.new_tensor(BELIEVED_POWERS), belief)
    unpicked = probabilities(torch.tensordot(powers, logs, 1))
    margins = Margins.of(truth.lerp(unpicked, belief), known.given)
    expected = fit_raking(unpicked, known.given, margins).apply(unpicked, known.given)

    variances, precision = fit_process(kernels, truth - expected)
    coefficients, scales = precision @ (truth - expected), min(truth.shape[1], LIKELY_CLASSES) * variances
    own_pull = (kernels * precision).sum(2, keepdim=True) / precision.diagonal()[:, None]
    left_out = (kernels @ coefficients - own_pull * coefficients) * scales[:, None, None]

    picking = (expected / unpicked).clamp(min=1e-12).log()
    scores, start = torch.cat([logs, left_out, picking[None]]), torch.cat([powers, powers.new_ones(len(kernels) + 1)])
    weights = fit_mixture(scores[:, :, None], start[:, None], truth[:, None], PULL)[:, 0]
    multiples = weights[2:-1]
    return Process(weights[:2], multiples * scales, coefficients, precision, torch.tensordot(multiples, left_out, 1))


def _without(process: Process, left_out: Tensor) -> Tensor:
    """Return the coefficients that the process would have without the answers that are `left_out`."""
    columns, coefficients = process.precision[:, left_out], process.coefficients
    return coefficients - columns @ torch.linalg.solve_ex(columns[left_out], coefficients[left_out]).result
