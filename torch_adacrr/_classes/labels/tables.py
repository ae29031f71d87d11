"""Each annotator's table of how likely their votes are under each true class. Its size follows the votes cast."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.record import Record
from ..linear.logistic import LEAST_LOG, normalised


@dataclass(frozen=True, eq=False)
class VoterTables(Record):
    """log P(vote | true class), as a part that all annotators share plus each one's departures from it.

    A cell is one annotator's use of one label, numbered `annotator × classes + label`. Only cells that were used are
    held. The per-annotator tensors end with a row for annotators that the fit did not meet.

    Attributes:
        shared: `(labels, classes)`.
        skill: `(annotators + 1, 2)`: added where the true class is the vote, and where it is not.
        cells: The sorted numbers of the cells in use.
        departures: `(cells, classes)`.
        sources: `(annotators + 1,)`. Annotators that copy each other have the same one.
        powers: `(annotators + 1,)`: how much each annotator's votes count. They are one until rows are verified.
        met: How far enough votes met other votes to show how often annotators err, from 0 to 1.
    """

    shared: Tensor
    skill: Tensor
    cells: Tensor
    departures: Tensor
    sources: Tensor
    powers: Tensor
    met: Tensor | float = 0.0

    def log_likelihoods(self, cells: Tensor) -> Tensor:
        """Return `(cells, classes)` for any `cells`, in use or not."""
        classes = len(self.shared)
        at = torch.searchsorted(self.cells, cells).clamp_(max=len(self.cells) - 1)
        own = self.departures[at] * (self.cells[at] == cells)[:, None]
        return own + self.shared[cells % classes] + by_outcome(self.skill[cells // classes], cells, classes)


def fit_tables(counts: Tensor, cells: Tensor, sources: Tensor) -> VoterTables:
    """Return the tables, from the expected number of votes in each of the `cells` under each true class.

    An annotator's count is what anyone's same votes would give, times three factors: one for the annotator's right or
    wrong votes, one for the same within the cell, and one for the cell and class. One added count shrinks each to 1.
    """
    classes = counts.shape[1]
    voters, votes = cells // classes, cells % classes
    pooled = counts.new_zeros(classes, classes).index_add_(0, votes, counts)
    usual = counts.sum(1, keepdim=True) * normalised(pooled.clone())[votes]

    def right_and_wrong(table: Tensor) -> Tensor:
        right = table.gather(1, votes[:, None])
        return torch.cat([right, table.sum(1, keepdim=True) - right], 1)

    def per_voter(table: Tensor) -> Tensor:
        return table.new_zeros(len(sources), 2).index_add_(0, voters, right_and_wrong(table))

    skill = (per_voter(counts) + 1) / (per_voter(usual) + 1)
    usual = usual * by_outcome(skill[voters], cells, classes)
    in_cell = by_outcome((right_and_wrong(counts) + 1) / (right_and_wrong(usual) + 1), cells, classes)
    departures = in_cell * (counts + 1) / (usual * in_cell + 1)
    shared = normalised(pooled.T + 1 / classes).T
    return VoterTables(logs(shared), logs(skill), cells, logs(departures), sources, torch.ones_like(skill[:, 0]))


def by_outcome(pairs: Tensor, cells: Tensor, classes: int) -> Tensor:
    """Return `(cells, classes)`: the first of each cell's pair under the class it votes for, and else the second."""
    return pairs[:, 1:].repeat(1, classes).scatter_(1, cells[:, None] % classes, pairs[:, :1])


def logs(likelihoods: Tensor) -> Tensor:
    return likelihoods.log().clamp_(min=LEAST_LOG)
