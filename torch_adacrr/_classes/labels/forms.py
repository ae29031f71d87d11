"""Single labels and shares of votes, and the model of how they go wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from ..._core.record import Record
from .tables import VoterTables
from .transition import anchors, estimate_transition, tabulate

# In `Labels.verified`: nobody looked at the row, or someone did and could not tell.
NOT_VERIFIED, COULD_NOT_TELL = -1, -2


@dataclass(frozen=True, eq=False)
class NoiseModel(Record):
    """How labels go wrong.

    Attributes:
        transition: `(outputs, classes, classes)`: the probability that true class `i` is labelled `j`, as counted.
        voters: With votes, each annotator's own table.
    """

    transition: Tensor
    voters: VoterTables | None = None

    def likelihood(self, labels: "Labels") -> Tensor:
        return labels.likelihood(self)

    def doubted(self, given: Tensor) -> Tensor:
        """Return whether each row's label can be wrong at all."""
        return self.transition[0].diagonal()[given] < 1


@dataclass(frozen=True, eq=False)
class Labels(Record):
    """One label per row and output. `given` and `verified` are `(rows, outputs)`, and negative for none."""

    classes: int
    given: Tensor
    verified: Tensor

    def take(self, rows: Tensor | slice) -> Self:
        per_row = (getattr(self, item.name)[rows] for item in fields(self)[1:])
        return type(self)(self.classes, *per_row)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        per_row = (torch.cat([getattr(part, item.name) for part in parts]) for item in fields(cls)[1:])
        return cls(parts[0].classes, *per_row)

    def without(self, rows: Tensor) -> "Labels":
        """Return each row's given label and its answer, but neither for the `rows` in this mask."""
        given, verified = (part.masked_fill(rows[:, None], -1) for part in (self.given, self.verified))
        return Labels(self.classes, given, verified)

    def shares(self) -> Tensor:
        """Return what was recorded as a distribution over the classes. It is all zero where nothing was."""
        return one_hot(self.given, self.classes)

    def likelihood(self, noise: NoiseModel) -> Tensor:
        """Return P(what was recorded | true class), as `(rows, outputs, classes)`."""
        outputs = torch.arange(self.given.shape[1], device=self.given.device)
        return noise.transition.mT.contiguous()[outputs, self.given].masked_fill_(self.given[..., None] < 0, 1.0)

    def flip_factors(self, odds: Tensor) -> Tensor:
        """Return the factor on each true class's likelihood if flips were `odds` times as likely, by output or cell."""
        by_class = odds[:, None] if odds.ndim == 1 else Labels.likelihood(self, NoiseModel(odds))
        return self.unseen_flips().mul_(by_class.log()).exp_()

    def unseen_flips(self) -> Tensor:
        """Return how far each true class would mean a flip that only the features could show, from 0 to 1."""
        return (1 - self.shares()).mul_(self.given[..., None] >= 0)

    def agreement(self) -> Tensor | None:
        """With votes, return the share of each row's that its given label has."""
        return None

    def single(self) -> "Labels":
        """Return one label or one row of shares for each row. Its likelihood is linear in the transition matrix."""
        return self

    def count_flips(self, prior: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """Return the transition matrices of the given labels, and those of one vote. Here the two are the same.

        The flips are counted against the held-out `prior`, and shrunk to the `expected` pattern.
        """
        counted = count_transition(prior, self.shares(), expected)
        return counted, counted

    def noise_model(self, transition: Tensor, prior: Tensor, previous: NoiseModel | None) -> NoiseModel:
        """Return how these labels go wrong, given the `transition` of one vote."""
        return NoiseModel(transition)

    def or_verified(self, values: Tensor) -> Tensor:
        """Return the per-class `values`, but certain of the verified label wherever there is one."""
        answers = self.verified[..., None].expand(*values.shape[:-1], 1)
        kept = values * (answers < 0)
        return kept.scatter_add_(-1, answers.clamp(min=0), (answers >= 0).to(kept.dtype))


@dataclass(frozen=True, eq=False)
class Shares(Labels):
    """Shares of votes, or probabilities. The given label is the one with the largest."""

    recorded: Tensor

    def shares(self) -> Tensor:
        return self.recorded

    def likelihood(self, noise: NoiseModel) -> Tensor:
        return (self.recorded @ noise.transition[0].T).masked_fill_(self.given[..., None] < 0, 1.0)


def count_transition(prior: Tensor, shares: Tensor, expected: Tensor) -> Tensor:
    """Return the transition matrices, counted on the rows whose class the `prior` is surest of."""
    sureness, predicted = prior.max(-1)
    sure = anchors(sureness, predicted, shares.sum(-1) > 0)
    return estimate_transition(tabulate(predicted, shares * sure[..., None]), expected)


def one_hot(labels: Tensor, classes: int) -> Tensor:
    """Return float indicators along a new last axis. They are all zero for a label of -1."""
    labels = labels[..., None]
    zeros = labels.new_zeros(*labels.shape[:-1], classes, dtype=torch.float32)
    return zeros.scatter_(-1, labels.clamp(min=0), (labels >= 0).float())


def chance_of(posterior: Tensor, given: Tensor) -> Tensor:
    """Return the probability that the given label is right, and zero where there is none."""
    return posterior.gather(-1, given.clamp(min=0)[..., None])[..., 0] * (given >= 0)
