"""What a fit on votes says of those who voted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._classes.fit import ClassFit
from .._classes.labels.votes import VoteLists
from .._core.record import Record
from .._rows.group import Group
from .base import data_frame

if TYPE_CHECKING:
    import pandas

MOST_CONFUSION_NUMBERS = 2**27
# Where answers correct the chance that a vote is right, the model counts as this many of them.
MODEL_ANSWERS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Annotators(Record):
    """Each annotator's record against the consensus. With few votes, it is shrunk towards that of all annotators.

    Attributes:
        names: The table's columns, or the sorted names given to `Votes.from_long`.
        votes: How many votes each cast.
        accuracy: The estimated share of them that are right. Until rows are verified it is only their agreement with
            the consensus, which is too high for annotators who err alike.
        confusion: `(annotators, classes, classes)`: the probability of voting `j` on a row of true class `i`.
            It is `None` where it would hold over 2^27 numbers.
        measure: What `accuracy` holds: `"agreement"` with the consensus, or once rows are verified, `"accuracy"`.
    """

    names: list[Any]
    votes: Tensor
    accuracy: Tensor
    confusion: Any
    measure: str = "agreement"

    def to_frame(self) -> "pandas.DataFrame":
        """One row per annotator, by name: `votes` and `accuracy`, which holds the `measure`."""
        return data_frame({"votes": self.votes.tolist(), "accuracy": self.accuracy.tolist()}, self.names)

    def __repr__(self) -> str:
        least, most = self.accuracy.aminmax()
        what = "accuracies" if self.measure == "accuracy" else "agreement with the consensus"
        return f"Annotators({len(self.names):,}, with {what} from {least:.0%} to {most:.0%})"


def tally_annotators(names: list[Any], votes: VoteLists, found: ClassFit, group: Group) -> Annotators:
    """Count each annotator's votes against the soft labels, over all the processes."""
    rows, classes, verdicts = votes.rows, votes.classes, found.verdicts
    masses, likeliest = verdicts.soft_masses[rows, 0], verdicts.soft_classes[rows, 0].long()
    agreeing = (masses * (likeliest == votes.choices[:, None])).sum(1)
    if found.surprises is not None:
        agreeing = _calibrated(agreeing, votes, found, found.surprises.belief, len(names), group)
    cast = group.sum(votes.voters.bincount(minlength=len(names)))
    right = group.sum(masses.new_zeros(len(names)).index_add_(0, votes.voters, agreeing))
    accuracy = (right + 2 * right.sum() / cast.sum().clamp(min=1)) / (cast + 2)
    measure = "agreement" if found.surprises is None else "accuracy"
    if len(names) * classes**2 > MOST_CONFUSION_NUMBERS:
        return Annotators(names, cast, accuracy, None, measure)

    # Each row of a table starts with one vote, spread as the annotator's accuracy suggests.
    own = torch.eye(classes, dtype=torch.bool, device=cast.device)
    counts = torch.where(own, accuracy[:, None, None], (1 - accuracy[:, None, None]) / (classes - 1)) / group.size
    cells = (votes.voters[:, None] * classes + likeliest) * classes + votes.choices[:, None]
    counts.view(-1).index_add_(0, cells.flatten(), masses.flatten())
    counts = group.sum(counts)
    return Annotators(names, cast, accuracy, counts.div_(counts.sum(2, keepdim=True)), measure)


def _calibrated(chances: Tensor, votes: VoteLists, found: ClassFit, belief: Tensor, count: int, group: Group) -> Tensor:
    """Correct each vote's chance of being right by how such votes fared on the verified rows.

    That is a regression on the chance which a vote had without its row's answer, first for all the annotators and
    then for each. Rows may be picked by their doubt, as the regression is conditional on it.
    """
    rows, posterior = found.left_out
    checked = votes.take(rows)
    expected = posterior[checked.rows, checked.choices]
    surprises = (checked.verified[checked.rows, 0] == checked.choices).float() - expected
    known, terms = (torch.stack([part, 1 - part], 1) for part in (expected, chances))
    prior, change = MODEL_ANSWERS * torch.eye(2, dtype=known.dtype, device=known.device), torch.zeros_like(chances)
    for own, everyone in (
        (torch.zeros_like(checked.voters), torch.zeros_like(votes.voters)),
        (checked.voters, votes.voters),
    ):
        products = known[:, :, None] * torch.cat([known, surprises[:, None]], 1)[:, None]
        sums = group.sum(known.new_zeros(count, 2, 3).index_add_(0, own, products))
        slopes = torch.linalg.solve_ex(sums[..., :2] + prior, sums[..., 2]).result
        surprises = surprises - torch.linalg.vecdot(known, slopes[own])
        change += torch.linalg.vecdot(terms, slopes[everyone])
    return (chances + belief * change * (votes.verified[votes.rows, 0] < 0)).clamp(0, 1)
