"""The suspects of a stream, by the user's row numbers. They include the rows that the sample has no room for."""

import torch
from torch import Tensor

from .._core.numerics import CPU
from .._rows.group import Group

# So that memory is bounded, only this many of the worst are listed.
MOST_SUSPECTS = 1_000_000

Scores = tuple[Tensor, Tensor]  # row numbers, and their scores. A score above zero makes a suspect


class Suspects:
    """Each row's latest verdict counts. Verdicts wait on their device as `notes`, until they are settled."""

    def __init__(self) -> None:
        self.inherited = torch.zeros(0, dtype=torch.int64, device=CPU)  # listed by an earlier run, and not judged since
        self.listed: Scores = self.inherited, self.inherited.float()
        self.notes: list[Scores] = []

    def note(self, numbers: Tensor, scores: Tensor) -> None:
        self.notes.append((numbers, scores))

    def current(self) -> Scores:
        """Return the suspects, worst first."""
        return _worst(_latest([self.listed, _latest(self.notes)])) if self.notes else self.listed

    def settle(self, group: Group) -> None:
        """Bring the list up to date with the notes of every process."""
        if parts := [part for own in group.gather([_latest(self.notes)] if self.notes else []) for part in own]:
            numbers, scores = map(torch.cat, zip(*parts, strict=True))
            self.listed, self.notes = _worst(_latest([self.listed, (numbers, scores)])), []
            self.inherited = self.inherited[~torch.isin(self.inherited, numbers)]

    def drop_inherited(self) -> None:
        stays = ~torch.isin(self.listed[0], self.inherited)
        self.listed, self.inherited = (self.listed[0][stays], self.listed[1][stays]), self.inherited[:0]


def _latest(parts: list[Scores]) -> Scores:
    """Return each number once, on the CPU, with its highest score in the last part that has it."""
    numbers, scores = (torch.cat(column).to(CPU) for column in zip(*parts, strict=True))
    turns = torch.repeat_interleave(torch.tensor([len(part[0]) for part in parts], device=CPU))
    numbers, number_of = numbers.unique(return_inverse=True)
    last = torch.zeros_like(numbers).scatter_reduce_(0, number_of, turns, "amax")
    scores = scores.where(turns == last[number_of], 0.0).nan_to_num(0.0, torch.inf)
    return numbers, scores.new_zeros(len(numbers)).scatter_reduce_(0, number_of, scores, "amax")


def _worst(rows: Scores) -> Scores:
    numbers, scores = (column[rows[1] > 0] for column in rows)
    order = scores.argsort(descending=True, stable=True)[:MOST_SUSPECTS]
    return numbers[order], scores[order]
