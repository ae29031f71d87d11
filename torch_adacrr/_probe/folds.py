"""One logistic head per fold, with the penalty that best predicts the labels each did not see."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._loop import Monitor
from . import noise
from .logistic import Logistic, SoftLabels
from .sample import Sample

# The path starts at this penalty per row, and divides it by PATH_RATIO at each step.
FIRST_PENALTY = 0.3
PATH_RATIO = 3.0
PATH_STEPS = 12
# The path is followed on as many folds as fit in this many scores, and on at least one.
TUNING_SCORES = 2**19
# A head that only scores rows need not be fitted closely.
TOLERANCE = 1e-3


class FoldHeads(NamedTuple):
    l2: float
    heads: list[Tensor]
    logits: Tensor  # each row's, from the head that did not see it


def fit_fold_heads(sample: Sample, labels: list[SoftLabels], transition: Tensor, monitor: Monitor) -> FoldHeads:
    problems = [
        Logistic(functools.partial(sample.pieces, fold), soft, sample.basis, sample.intercept)
        for fold, soft in zip(sample.folds, labels, strict=True)
    ]

    def held_out(heads: list[Tensor]) -> Tensor:
        return torch.cat(
            [sample.basis.logits(sample.X[fold], head) for fold, head in zip(sample.folds, heads, strict=False)]
        )

    tuned = problems[: max(1, TUNING_SCORES // (len(sample.y) * sample.classes))]
    heads, sharpness = [sample.zero_head() for _ in tuned], sample.X.new_ones(1)
    best: tuple[float, float, list[Tensor]] = (-torch.inf, 1.0, heads)
    for step in range(PATH_STEPS):
        monitor.show("tuning the penalty")
        l2 = FIRST_PENALTY * len(sample.y) / PATH_RATIO**step
        heads = [problem.fit(l2, head, TOLERANCE)[0] for problem, head in zip(tuned, heads, strict=True)]
        # The logits are rescaled first, so that a penalty is not blamed for shrinking them all alike.
        logits = held_out(heads)
        mixture = noise.mix(logits[None], sharpness, transition, sample.y[: len(logits)])
        sharpness = mixture.weights.clamp(min=0.5)
        if mixture.log_likelihood > best[0] + noise.MIXING_GAIN:
            best = (mixture.log_likelihood, l2, heads)
        elif mixture.log_likelihood < best[0] - 1 or l2 < best[1] / PATH_RATIO**1.5:
            break

    _, l2, heads = best
    # The other folds start from zero: a warm start would carry over the labels that they must not see.
    heads = heads + [problem.fit(l2, sample.zero_head(), TOLERANCE)[0] for problem in problems[len(heads) :]]
    return FoldHeads(l2, heads, held_out(heads))
