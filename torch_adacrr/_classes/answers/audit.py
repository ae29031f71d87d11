"""What the fair sample shows of the given labels, the suggested labels and the head."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.record import Record
from ..labels.forms import Labels, confidence
from ..sample import FOLDS
from .intervals import Interval, share_interval

LEAST_FAIR_ANSWERS = 20


@dataclass(frozen=True, eq=False)
class Audit(Record):
    """What the verified rows of the fair sample show. The intervals hold however wrong the model is.

    Attributes:
        rows: How many verified rows belong to the fair sample.
        noise: The share of the given labels that are wrong.
        remaining: The share of the `suggested` labels that are still wrong, over the rows that have a given label.
        accuracy: The head's accuracy against true labels, on new rows like these.
    """

    rows: int
    noise: Interval
    remaining: Interval
    accuracy: Interval


class Counts(NamedTuple):
    """Of the rows with a given label, over all the processes."""

    labelled: int
    verified: int
    corrected: int

    @staticmethod
    def of(labels: Labels) -> Tensor:
        labelled = labels.given >= 0
        verified = labelled & (labels.verified >= 0)
        return torch.stack([labelled.sum(), verified.sum(), (verified & (labels.verified != labels.given)).sum()])


class Guesses(NamedTuple):
    """For each row of the sample, what the fit would say without that row's answer."""

    posterior: Tensor
    suggested: Tensor
    predicted: Tensor  # by a head that saw neither its label nor its answer


def take_audit(labels: Labels, guesses: Guesses, fair: Tensor, drawn: Tensor, counts: Counts) -> Audit:
    """`labels` are the sample's. `fair` marks its fair sample, and `drawn` the rows that chance alone picked."""
    given, answers = labels.given[:, 0], labels.verified[:, 0]
    labelled, skipped, total = given >= 0, answers < 0, max(counts.labelled, 1)

    def share_wrong(proposed: Tensor) -> Interval:
        doubt, rows = 1 - confidence(guesses.posterior, proposed), fair & labelled
        mean_doubt = float(doubt[drawn & labelled].mean().nan_to_num())
        return share_interval((proposed != answers)[rows], skipped[rows], doubt[rows], mean_doubt, total)

    # What is known for certain bounds each share. A suggestion that a person has corrected is no longer wrong.
    unverified, known_wrong = 1 - counts.verified / total, counts.corrected / total
    noise = share_wrong(given)._within(known_wrong, known_wrong + unverified)
    mended = ((guesses.suggested != answers)[labelled & ~skipped]).float().mean().nan_to_num() * (1 - unverified)
    remaining = share_wrong(guesses.suggested)._within(0.0, unverified, shift=-float(mended))

    right = (guesses.predicted == answers)[fair]
    usual = right[~skipped[fair]].float().mean()
    accuracy = share_interval(right, skipped[fair], usual.expand(len(right)), float(usual), math.inf)
    # The user's head learns from one more fold than those tested. Errors fall at most as the root of the rows.
    accuracy = replace(accuracy, high=1 - (1 - accuracy.high) * math.sqrt(1 - 1 / FOLDS))
    return Audit(int((fair & ~skipped).sum()), noise, remaining, accuracy)
