"""What was recorded of each row, and how likely that is under each true class. One class per form of label."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from .._core.record import Record
from .transition import anchors, estimate_transition, tabulate


@dataclass(frozen=True, eq=False)
class Noise(Record):
    """How labels go wrong. `log_likelihoods` and `sources` are for votes, and end with a row for unknown voters."""

    transition: Tensor  # (outputs, classes, classes)
    trust: Tensor  # (outputs,): the share of that matrix which is replaced by the identity
    log_likelihoods: Tensor | None = None  # (annotators + 1, labels, classes)
    sources: Tensor | None = None  # annotators that copy each other share one
    ambiguity: Tensor | None = None  # (outputs,): in a verdict, the odds of a flip are this many times as high


@dataclass(frozen=True, eq=False)
class Labels(Record):
    """One label per row and output. In `given` and `verified`, -1 means none."""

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

    def shares(self) -> Tensor:
        """What was recorded, as a distribution over the classes. It is all zero where nothing was."""
        return one_hot(self.given, self.classes)

    def likelihood(self, noise: Noise) -> Tensor:
        """P(what was recorded | true class)."""
        noisy = self.noisy_likelihood(noise)
        noiseless = self.noiseless_likelihood(noisy)
        return noisy.mul_(self.flip_odds(noise)).lerp_(noiseless, noise.trust[:, None])

    def flip_odds(self, noise: Noise) -> Tensor | float:
        """Under each true class, the factor on the likelihood for the flips that were not counted."""
        if noise.ambiguity is None:
            return 1.0
        return self.unseen_flips().mul_(noise.ambiguity.log()[:, None]).exp_()

    def unseen_flips(self) -> Tensor:
        """How far each true class would mean a flip that only the features could show."""
        return (1 - self.shares()).mul_(self.given[..., None] >= 0)

    def noiseless_likelihood(self, noisy: Tensor) -> Tensor:
        return self.shares().where(self.given[..., None] >= 0, noisy)

    def noisy_likelihood(self, noise: Noise) -> Tensor:
        outputs = torch.arange(self.given.shape[1], device=self.given.device)
        return noise.transition.mT[outputs, self.given].masked_fill_(self.given[..., None] < 0, 1.0)

    def estimate_noise(self, prior: Tensor, expected: Tensor, previous: Noise | None) -> Noise:
        """By counting against the held-out `prior`, and shrinking to the `expected` pattern of flips."""
        return Noise(count_transition(prior, self.shares(), expected), torch.zeros_like(prior[0, :, 0]))

    def or_verified(self, values: Tensor) -> Tensor:
        """Per-class `values`, but certain of the verified label wherever there is one."""
        return values.where(self.verified[..., None] < 0, one_hot(self.verified, self.classes))


@dataclass(frozen=True, eq=False)
class Shares(Labels):
    """Shares of votes, or probabilities. The given label is the one with the largest."""

    recorded: Tensor

    def shares(self) -> Tensor:
        return self.recorded

    def noisy_likelihood(self, noise: Noise) -> Tensor:
        return (self.recorded @ noise.transition[0].T).masked_fill_(self.given[..., None] < 0, 1.0)


def count_transition(prior: Tensor, shares: Tensor, expected: Tensor) -> Tensor:
    sureness, predicted = prior.max(-1)
    sure = anchors(sureness, predicted, shares.sum(-1) > 0)
    return estimate_transition(tabulate(predicted, shares * sure[..., None]), expected)


def one_hot(labels: Tensor, classes: int) -> Tensor:
    """All zero for a label of -1."""
    return (labels[..., None] == torch.arange(classes, device=labels.device)).float()
