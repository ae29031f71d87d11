"""The evidence of several annotators: the product of their votes' likelihoods. Memory follows the number of votes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ..._core.numerics import count_alike
from ..linear.logistic import LEAST_LOG, probabilities
from .forms import Labels, NoiseModel, count_transition, one_hot
from .tables import VoterTables, fit_tables, logs
from .transition import scaled_flips

# Annotators copy each other if they have this share of their votes in common.
COPY_LIKENESS = 0.95
# Copies are looked for among at most this many pairs of votes.
MOST_PAIRS = 2**21
# Annotators err on the same rows, so a plain product of their votes is too sure. Its logarithm loses this share.
DEPENDENCE = 0.2
# EM's tables count for half once this many votes per class have met another vote.
MEETINGS_PER_CLASS = 5
EM_STEPS = 9
# The variance of the prior that holds each annotator's power near one.
POWER_VARIANCE = 0.15


@dataclass(frozen=True, eq=False)
class VoteLists(Labels):
    """The votes, row after row. `counts` says how many each row has, and the given label is its commonest."""

    counts: Tensor
    voters: Tensor
    choices: Tensor
    annotators: int

    @property
    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.counts, output_size=len(self.voters))

    @property
    def starts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts

    def take(self, rows: Tensor | slice) -> Self:
        counts = self.counts[rows]
        votes = _ranges(self.starts[rows], counts)
        per_row = self.given[rows], self.verified[rows], counts
        return type(self)(self.classes, *per_row, self.voters[votes], self.choices[votes], self.annotators)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = ("given", "verified", "counts", "voters", "choices")
        columns = [torch.cat([getattr(part, name) for part in parts]) for name in names]
        return replace(parts[0], **dict(zip(names, columns, strict=True)))  # type: ignore[arg-type]

    def likelihood(self, noise: NoiseModel) -> Tensor:
        """Return the product of the votes' likelihoods, scaled in each row to the size of one vote's."""
        cells, cell = self._cells()
        if noise.voters is None:  # a fit on single labels knows no annotator
            table, weights = logs(noise.transition[0].T)[cells % self.classes], torch.ones_like(cell).float()
        else:
            table = noise.voters.log_likelihoods(cells)
            weights = self._weights(noise.voters.sources) * noise.voters.powers[self.voters]
        summed = embedding_bag(cell, table, self.starts, mode="sum", per_sample_weights=weights)
        largest = summed.amax(1, keepdim=True)
        return (summed - largest + largest / self.counts[:, None].clamp(min=1)).clamp_(min=LEAST_LOG).exp_()[:, None]

    def unseen_flips(self) -> Tensor:
        """The more votes a row has, the less a flip can hide from them."""
        return super().unseen_flips().div_(self.counts[:, None, None].clamp(min=1))

    def agreement(self) -> Tensor:
        agreeing = torch.zeros_like(self.counts).index_add_(
            0, self.rows, (self.choices == self.given[self.rows, 0]).long()
        )
        return (agreeing.clamp(min=1) / self.counts.clamp(min=1))[:, None, None]

    def single(self) -> Labels:
        return Labels(self.classes, self.given, self.verified)

    def count_flips(self, prior: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """Weak features make right votes look flipped. So no more flips count than votes that meet bear out."""
        rows, weights = self.rows, self._weights(self._find_sources())
        of_given = super().count_flips(prior, expected)[0]
        of_vote = count_transition(prior[rows], one_hot(self.choices, self.classes)[:, None], expected)
        meeting = weights * (torch.zeros_like(prior[:, 0, 0]).index_add_(0, rows, weights)[rows] > 1.5)
        dissent = meeting @ (self.choices != self.given[rows, 0]).float()
        bounded = []
        for counted in (of_given, of_vote):
            flips = meeting.sum() * (1 - prior[:, 0].mean(0) @ counted[0].diagonal())
            bounded.append(scaled_flips(counted, ((dissent + 1) / (flips + 1)).clamp(max=1)[None]))
        return bounded[0], bounded[1]

    def noise_model(self, transition: Tensor, prior: Tensor, previous: NoiseModel | None) -> NoiseModel:
        """Fit the annotators' tables by EM (Dawid and Skene 1979), with the features' `prior` for each row.

        EM needs votes that meet other votes. As far as they do not, every annotator gets the table that is counted
        against the features, as for single labels.
        """
        rows, classes, counted = self.rows, self.classes, logs(transition[0].T)
        if not len(rows):
            return NoiseModel(transition)
        tables = previous.voters if previous else None
        sources = tables.sources if tables else self._find_sources()
        (cells, cell), starts, weights = self._cells(), self.starts, self._weights(sources)
        others = (torch.zeros_like(prior[:, 0, 0]).index_add_(0, rows, weights) - 1).clamp(min=0)
        met = others.sum() / (others.sum() + MEETINGS_PER_CLASS * classes)
        # A vote that is alone on its row only confirms itself in EM.
        checked = met * (weights @ others[rows].clamp(max=1)) / weights.sum()
        own_share = checked * (1 - DEPENDENCE)

        table = tables.log_likelihoods(cells) if tables else counted[cells % classes]
        log_prior, powers = prior[:, 0].log(), tables.powers if tables else torch.ones_like(sources).float()
        answered = (self.verified[rows, 0] >= 0).nonzero()[:, 0]
        for _ in range(EM_STEPS):
            summed = embedding_bag(cell, table, starts, mode="sum", per_sample_weights=weights * powers[self.voters])
            posterior = probabilities(log_prior + summed)
            known = self.or_verified(posterior[:, None])[:, 0]
            own = fit_tables(torch.zeros_like(table).index_add_(0, cell, known[rows]), cells, sources)
            if len(answered):
                powers = self._step_to_answers(powers, answered, rows[answered], table[cell[answered]], posterior)
            shared = own_share * own.shared + (1 - checked) * counted
            tables = VoterTables(shared, own_share * own.skill, cells, own_share * own.departures, sources, powers, met)
            table = tables.log_likelihoods(cells)
        return NoiseModel(transition, tables)

    def _step_to_answers(
        self, powers: Tensor, votes: Tensor, rows: Tensor, tables: Tensor, posterior: Tensor
    ) -> Tensor:
        """Return the annotators' powers after one Newton step of a fit to the answers.

        `votes` are those cast on verified `rows`, and `tables` their log-likelihoods. A few answers would be lost among
        EM's counts, and they alone can show up an annotator who only repeats what the features say. The powers are
        centred on one, so that answers which favour all annotators alike move none.
        """
        centred = tables - torch.linalg.vecdot(tables, posterior[rows])[:, None]
        slopes = centred.gather(1, self.verified[rows])[:, 0]
        # A surprising answer counts as curvature too, which keeps the step short.
        curvatures = torch.linalg.vecdot(centred.square(), posterior[rows]) + slopes.square() / 2
        slope, curvature, seen = (
            torch.zeros_like(powers).index_add_(0, self.voters[votes], part)
            for part in (slopes, curvatures, torch.ones_like(slopes))
        )
        change = powers - 1 + (POWER_VARIANCE * slope - (powers - 1)) / (POWER_VARIANCE * curvature + 1)
        return (1 + change - (seen > 0) * (change @ seen) / seen.sum().clamp(min=1)).clamp(min=0)

    def _cells(self) -> tuple[Tensor, Tensor]:
        """Return the cells of `VoterTables` that the votes use, and each vote's position among them."""
        cells, cell = (self.voters * self.classes + self.choices).unique(return_inverse=True)
        return cells, cell

    def _weights(self, sources: Tensor) -> Tensor:
        """Return each vote's weight. Like votes from one source count as one."""
        return 1 / count_alike((self.rows * len(sources) + sources[self.voters]) * self.classes + self.choices).float()

    def _find_sources(self) -> Tensor:
        """Return, for each annotator, the first of those that it copies."""
        sources, rows = torch.arange(self.annotators + 1, device=self.voters.device), self.rows
        earlier = torch.arange(len(rows), device=rows.device) - self.starts[rows]
        # Evenly spaced rows, so that the pairs stay within bounds however many annotators share a row.
        looked_at = rows % (earlier.sum() // MOST_PAIRS + 1) == 0
        earlier *= looked_at
        first, second = _ranges(self.starts[rows], earlier), torch.repeat_interleave(earlier)
        pairs, pair = (self.voters[first] * len(sources) + self.voters[second]).unique(return_inverse=True)
        agree = torch.zeros_like(pairs).index_add_(0, pair, (self.choices[first] == self.choices[second]).long())
        cast = self.voters[looked_at].bincount(minlength=len(sources))
        either = cast[pairs % len(sources)] + cast[pairs // len(sources)] - agree
        copies = pairs[agree > COPY_LIKENESS * (either + 1)]
        return sources.scatter_reduce_(0, copies % len(sources), copies // len(sources), "amin")


def _ranges(starts: Tensor, counts: Tensor) -> Tensor:
    """Return `counts[i]` consecutive numbers from each `starts[i]`, end to end."""
    shifts = (starts - pad(counts.cumsum(0), (1, 0))[:-1]).repeat_interleave(counts)
    return shifts + torch.arange(len(shifts), device=shifts.device)
