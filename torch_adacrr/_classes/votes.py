"""The evidence of several annotators: the product of their votes' likelihoods. Memory follows the number of votes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._core.numerics import count_alike
from .evidence import Labels, Noise, count_transition, one_hot
from .logistic import LEAST_LOG, normalised, probabilities
from .transition import anchors, shrunk_ratio

# Annotators who copy each other still differ on about this share of the rows.
COPY_DISAGREEMENT = 0.02
# Copies are looked for among at most this many pairs of votes.
MOST_PAIRS = 2**21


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
        given, verified, counts, voters, choices = (
            torch.cat([getattr(part, name) for part in parts]) for name in names
        )
        return cls(parts[0].classes, given, verified, counts, voters, choices, parts[0].annotators)

    def noisy_likelihood(self, noise: Noise) -> Tensor:
        """Up to a factor per row, which keeps it at the size of one vote's."""
        logs = self._log_likelihood(noise)
        largest = logs.amax(1, keepdim=True)
        return (logs - largest + largest / self.counts[:, None].clamp(min=1)).clamp_(min=LEAST_LOG).exp_()[:, None]

    def noiseless_likelihood(self, noisy: Tensor) -> Tensor:
        """Only a lone vote can be taken at its word."""
        return self.shares().where(self.counts[:, None, None] == 1, noisy)

    def estimate_noise(self, prior: Tensor, judged: Tensor, previous: Noise | None) -> Noise:
        """A vote is counted against its row's likeliest class, going by the prior and the other sources' votes."""
        rows, choices = self.rows, one_hot(self.choices, self.classes)[:, None]
        if previous is None or previous.log_likelihoods is None:
            majority = count_transition(prior, self.shares(), judged)[0].T.log().clamp(min=LEAST_LOG)
            previous = Noise(prior, prior, majority.expand(self.annotators + 1, -1, -1), self._find_sources())
        assert previous.log_likelihoods is not None and previous.sources is not None
        others = (self._log_likelihood(previous)[rows] - previous.log_likelihoods[self.voters, self.choices])[:, None]
        without_vote = probabilities(prior.log()[rows] + others)
        pooled = count_transition(without_vote, choices, judged)

        predicted, sure = anchors(without_vote, torch.ones_like(rows, dtype=torch.bool)[:, None])
        cells = (self.voters * self.classes + self.choices) * self.classes + predicted[:, 0]
        counts = prior.new_zeros((self.annotators + 1) * self.classes**2).index_add_(0, cells, sure[:, 0].float())
        ratios = _departures(counts.view(-1, self.classes, self.classes))
        log_likelihoods = (pooled[0].T * ratios).log_().clamp_(min=LEAST_LOG)
        return Noise(
            count_transition(prior, self.shares(), judged),
            torch.zeros_like(prior[0, :, 0]),
            log_likelihoods,
            previous.sources,
        )

    def _log_likelihood(self, noise: Noise) -> Tensor:
        """Like votes from one source count as one."""
        assert noise.log_likelihoods is not None and noise.sources is not None
        keys = (self.rows * len(noise.sources) + noise.sources[self.voters]) * self.classes + self.choices
        table, cells = noise.log_likelihoods.flatten(0, 1), self.voters * self.classes + self.choices
        return embedding_bag(cells, table, self.starts, mode="sum", per_sample_weights=1 / count_alike(keys).float())

    def _find_sources(self) -> Tensor:
        """For each annotator, the first of those that it more likely copies than not."""
        sources, rows = torch.arange(self.annotators + 1, device=self.voters.device), self.rows
        earlier = torch.arange(len(rows), device=rows.device) - self.starts[rows]
        # Evenly spaced rows, so that the pairs stay within bounds however many annotators share a row.
        earlier *= rows % (earlier.sum() // MOST_PAIRS + 1) == 0
        first, second = _ranges(self.starts[rows], earlier), torch.repeat_interleave(earlier)
        pairs, pair = (self.voters[first] * len(sources) + self.voters[second]).unique(return_inverse=True)
        agree = self.choices[first] == self.choices[second]
        usual = ((agree.sum() + 1) / (len(agree) + 2)).clamp(max=1 - COPY_DISAGREEMENT)
        evidence = torch.where(agree, (1 - COPY_DISAGREEMENT) / usual, COPY_DISAGREEMENT / (1 - usual)).log()
        # The prior odds are one in the number of pairs.
        copies = pairs[evidence.new_zeros(len(pairs)).index_add_(0, pair, evidence).exp() > len(pairs) + 100]
        return sources.scatter_reduce_(0, copies % len(sources), copies // len(sources), "amin")


def _departures(counts: Tensor) -> Tensor:
    """How much likelier each annotator's vote makes each class than anyone's same vote would, shrunk towards 1."""
    expected = counts.sum(-1, keepdim=True) * normalised(counts.sum(0))
    right = torch.eye(counts.shape[-1], dtype=torch.bool, device=counts.device)
    ratios = torch.ones_like(counts)
    for kind in (right, ~right):
        seen, usual = ((table * kind).sum((1, 2), keepdim=True) for table in (counts, expected))
        ratios = torch.where(kind, shrunk_ratio(seen, usual), ratios)
    return ratios * shrunk_ratio(counts, expected * ratios)


def confusion_counts(votes: VoteLists, classes: Tensor, masses: Tensor) -> Tensor:
    """`(annotators, true class, vote)` expected counts, from each row's likeliest `classes` and their `masses`."""
    rows, count = votes.rows, votes.classes
    cells = (votes.voters[:, None] * count + classes[rows]) * count + votes.choices[:, None]
    table = masses.new_zeros(votes.annotators * count**2).index_add_(0, cells.flatten(), masses[rows].flatten())
    return table.view(-1, count, count)


def _ranges(starts: Tensor, counts: Tensor) -> Tensor:
    """`counts[i]` consecutive numbers from each `starts[i]`, end to end."""
    shifts = (starts - pad(counts.cumsum(0), (1, 0))[:-1]).repeat_interleave(counts)
    return shifts + torch.arange(len(shifts), device=shifts.device)
