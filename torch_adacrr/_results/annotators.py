"""What a fit on votes says of those who voted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._classes.labels.votes import DEPENDENCE, VoteLists
from .._classes.linear.logistic import normalised
from .._classes.model import Verdicts
from .._core.record import Record
from .._rows.group import Group
from .base import data_frame

if TYPE_CHECKING:
    import pandas

MOST_CONFUSION_NUMBERS = 2**27


@dataclass(frozen=True, eq=False, repr=False)
class Annotators(Record):
    """Each annotator's record against the consensus. With few votes, it is shrunk towards that of all annotators.

    Attributes:
        names: The table's columns, or the sorted names given to `Votes.from_long`.
        votes: How many votes each cast.
        accuracy: The estimated share of them that are right.
        confusion: `(annotators, classes, classes)`: the probability of voting `j` on a row of true class `i`.
            It is `None` where it would hold over 2^27 numbers.
    """

    names: list[Any]
    votes: Tensor
    accuracy: Tensor
    confusion: Any

    def to_frame(self) -> "pandas.DataFrame":
        """One row per annotator, by name: `votes` and `accuracy`."""
        return data_frame({"votes": self.votes.tolist(), "accuracy": self.accuracy.tolist()}, self.names)

    def __repr__(self) -> str:
        least, most = self.accuracy.aminmax()
        return f"Annotators({len(self.names):,}, with accuracies from {least:.0%} to {most:.0%})"


def tally_annotators(names: list[Any], votes: VoteLists, verdicts: Verdicts, group: Group) -> Annotators:
    """Count each annotator's votes against the soft labels, over all the processes."""
    rows, classes = votes.rows, votes.classes
    # The soft labels were flattened in case annotators err together. That alone would make good ones look worse.
    masses = normalised(verdicts.soft_masses[rows, 0] ** (1 / (1 - DEPENDENCE)))
    likeliest = verdicts.soft_classes[rows, 0].long()
    agreeing = (masses * (likeliest == votes.choices[:, None])).sum(1)
    cast = group.sum(votes.voters.bincount(minlength=len(names)))
    right = group.sum(masses.new_zeros(len(names)).index_add_(0, votes.voters, agreeing))
    accuracy = (right + 2 * right.sum() / cast.sum().clamp(min=1)) / (cast + 2)
    if len(names) * classes**2 > MOST_CONFUSION_NUMBERS:
        return Annotators(names, cast, accuracy, None)

    # Each row of a table starts with one vote, spread as the annotator's accuracy suggests.
    own = torch.eye(classes, dtype=torch.bool, device=cast.device)
    counts = torch.where(own, accuracy[:, None, None], (1 - accuracy[:, None, None]) / (classes - 1)) / group.size
    cells = (votes.voters[:, None] * classes + likeliest) * classes + votes.choices[:, None]
    counts.view(-1).index_add_(0, cells.flatten(), masses.flatten())
    counts = group.sum(counts)
    return Annotators(names, cast, accuracy, counts.div_(counts.sum(2, keepdim=True)))
