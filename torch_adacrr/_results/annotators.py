"""What a fit on votes says of those who voted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core.record import Record
from .base import data_frame

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Annotators(Record):
    """Each annotator's record against the consensus. With few votes, it is shrunk towards that of all annotators.

    Attributes:
        names: The table's columns, or the sorted names given to `Votes.from_long`.
        votes: How many votes each cast.
        accuracy: The estimated share of them that are right.
        confusion: `(annotators, classes, classes)`: the probability of voting `j` on a row of true class `i`.
    """

    names: list[Any]
    votes: Tensor
    accuracy: Tensor
    confusion: Tensor

    @classmethod
    def _from_counts(cls, names: list[Any], counts: Tensor) -> "Annotators":
        votes, right = counts.sum((1, 2)), counts.diagonal(dim1=1, dim2=2).sum(1)
        accuracy = (right + 2 * right.sum() / votes.sum().clamp(min=1)) / (votes + 2)
        own = torch.eye(counts.shape[1], dtype=torch.bool, device=counts.device)
        typical = torch.where(own, accuracy[:, None, None], (1 - accuracy[:, None, None]) / (len(own) - 1))
        return cls(names, votes.round().long(), accuracy, (counts + typical) / (counts.sum(2, keepdim=True) + 1))

    def to_frame(self) -> "pandas.DataFrame":
        """One row per annotator, by name: `votes` and `accuracy`."""
        return data_frame({"votes": self.votes.tolist(), "accuracy": self.accuracy.tolist()}, self.names)

    def __repr__(self) -> str:
        least, most = self.accuracy.aminmax()
        return f"Annotators({len(self.names):,}, with accuracies from {least:.0%} to {most:.0%})"
