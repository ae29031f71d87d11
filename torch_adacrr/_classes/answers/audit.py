"""What the fair sample shows of the given labels, the suggested labels and the head."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.intervals import LEAST_ANSWERS, Interval, share_interval
from ..._core.numerics import count_alike
from ..._core.record import Record
from ..labels.forms import NOT_VERIFIED, Labels, chance_of
from ..sample import FOLDS

# A few weights of the model were tuned on these same answers. Each is charged as Akaike's final prediction error does.
TUNED_WEIGHTS = 4


@dataclass(frozen=True, eq=False)
class Audit(Record):
    """What the verified rows of the fair sample show. The intervals hold however wrong the model is.

    Attributes:
        rows: How many verified rows belong to the fair sample. Copies of a row count once.
        noise: The share of the given labels that are wrong.
        remaining: The share of the `suggested` labels that are still wrong, over the rows that have a given label.
        accuracy: The head's accuracy against true labels, on new rows like these.
        unchecked: How many rows of the fair sample nobody has looked at. They widen the intervals until checked.
    """

    rows: int
    noise: Interval
    remaining: Interval
    accuracy: Interval
    unchecked: int = 0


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


def take_audit(labels: Labels, guesses: Guesses, fair: Tensor, drawn: Tensor, copies: Tensor, counts: Counts) -> Audit:
    """`labels` are the sample's. `fair` marks its fair sample, and `drawn` the rows that chance alone picked.

    Rows with the same number in `copies` are copies of each other.
    """
    given, answers = labels.given[:, 0], labels.verified[:, 0]
    labelled, skipped, unseen, total = given >= 0, answers < 0, answers == NOT_VERIFIED, max(counts.labelled, 1)

    # Rows that fill a good part of the data are a category, as in a table with few values, and no row's copies.
    each = torch.arange(len(copies), device=copies.device)
    copies = copies.where(LEAST_ANSWERS * count_alike(copies) <= len(copies), each + len(copies))

    def interval(outcomes: Tensor, guess: Tensor, rows: Tensor, population: float) -> Interval:
        """Copies are one piece of evidence, which weighs as much as they all do."""
        sets = (2 * copies + skipped)[rows].unique(return_inverse=True)[1]
        columns = torch.stack([torch.ones_like(guess), guess, outcomes.to(guess).masked_fill(skipped, torch.nan)], 1)
        sums = columns.new_zeros(len(sets), 3).index_add_(0, sets, columns[rows])
        sizes, guessed, seen = sums[sums[:, 0] > 0].T
        factor = max(1 - len(sizes) / population, 0) * (1 + 2 * TUNED_WEIGHTS / max(len(sizes), 1))
        mean_guess = guess[drawn & labelled].mean().nan_to_num()[None]
        return share_interval(seen / sizes, (guessed / sizes)[:, None], mean_guess, sizes, factor)

    def share_wrong(proposed: Tensor) -> Interval:
        return interval(proposed != answers, 1 - chance_of(guesses.posterior, proposed), fair & labelled, total)

    # What is known for certain bounds each share. A suggestion that a person has corrected is no longer wrong.
    unverified, known_wrong = 1 - counts.verified / total, counts.corrected / total
    noise = share_wrong(given)._within(known_wrong, known_wrong + unverified)
    mended = ((guesses.suggested != answers)[labelled & ~skipped]).float().mean().nan_to_num() * (1 - unverified)
    remaining = share_wrong(guesses.suggested)._within(0.0, unverified, shift=-float(mended))

    accuracy = interval(guesses.predicted == answers, torch.zeros_like(guesses.posterior[:, 0]), fair, math.inf)
    # The user's head learns from one more fold of answers than those tested. Errors fall at most as their root.
    accuracy = replace(accuracy, high=1 - (1 - accuracy.high) * math.sqrt(1 - 1 / FOLDS))
    return Audit(len(copies[fair & ~skipped].unique()), noise, remaining, accuracy, int((fair & unseen).sum()))
