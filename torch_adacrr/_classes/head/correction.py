"""The logistic correction to the blend of the linear scorers, and how much of it to take."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._loop.iteration import Monitor
from ..._rows.rows import row_slices
from ..linear.basis import Basis, apply_head
from ..linear.logistic import Logistic, probabilities
from ..linear.mixture import LEAST_LIKELIHOOD
from ..prior.rounds import Prior
from ..sample import Sample

# The correction starts near its optimum, and its last digits change no prediction.
TOLERANCE, STEPS = 1e-3, 12
# The penalty on the correction, for each axis. It expects a move of the logits that is as large for any width.
PENALTY = 0.2
STRENGTHS = (0.0, 0.25, 0.5, 0.75, 1.0)


def penalty(sample: Sample) -> float:
    return PENALTY * sample.Z.shape[1]


def logistic_on(sample: Sample, targets: Tensor, monitor: Monitor, first: int = 0) -> Logistic:
    """Return the problem of fitting weighted soft labels on the sample's rows, from the `first` on."""
    Z, targets = sample.Z[first:], targets[first:]

    def passes() -> Iterator[tuple[Tensor, Tensor]]:
        monitor.show("fitting the head")
        places = row_slices(len(Z), targets.shape[1:].numel() // 2, Z.device)
        return ((Z[place], targets[place]) for place in places)

    total = (targets.sum() / targets.shape[1:-1].numel()).clamp(min=1)
    return Logistic(passes, Basis.unchanged(sample.basis.variances), total)


def held_out_correction(sample: Sample, prior: Prior, targets: Tensor, monitor: Monitor) -> tuple[Tensor, Tensor]:
    """Fit the correction without the first fold. Return how much of it to take, as `(outputs, 1)`, and the correction.

    With few rows in a class it only overfits, which that fold's labels show.
    """
    held, start = sample.places[0], prior.heads[:, 0]
    problem, l2 = logistic_on(sample, targets, monitor, held.stop), penalty(sample)
    move = problem.fit(l2, start, TOLERANCE, steps=STEPS, centre=start)[0] - start

    strengths, evidence = start.new_tensor(STRENGTHS), prior.evidence[held]
    logits = apply_head(sample.Z[held], start) + strengths[:, None, None, None] * apply_head(sample.Z[held], move)
    likelihoods = (torch.linalg.vecdot(probabilities(logits), evidence) + LEAST_LIKELIHOOD).log().sum(1)
    return (strengths @ likelihoods.softmax(0))[:, None], move
