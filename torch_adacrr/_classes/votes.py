"""The evidence of several annotators: the product of their votes' likelihoods. Memory follows the number of votes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._core.numerics import count_alike
from .evidence import Labels, Noise, count_transition, one_hot
from .logistic import LEAST_LOG, normalised, probabilities

# Annotators copy each other if they have this share of their votes in common.
COPY_LIKENESS = 0.95
# Copies are looked for among at most this many pairs of votes.
MOST_PAIRS = 2**21
# Annotators err on the same rows, so a plain product of their votes is too sure. Its logarithm loses this share.
DEPENDENCE = 0.2
EM_STEPS = 6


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
        if noise.log_likelihoods is None or noise.sources is None:  # a fit on single labels knows no annotator
            logs = self._summed(_logs(noise.transition.mT), torch.ones_like(self.voters).float())
        else:
            logs = self._summed(noise.log_likelihoods, self._weights(noise.sources))
        largest = logs.amax(1, keepdim=True)
        return (logs - largest + largest / self.counts[:, None].clamp(min=1)).clamp_(min=LEAST_LOG).exp_()[:, None]

    def unseen_flips(self) -> Tensor:
        """A row's other votes show a flip, ambiguous as the row may be."""
        return super().unseen_flips().div_(self.counts[:, None, None].clamp(min=1))

    def noiseless_likelihood(self, noisy: Tensor) -> Tensor:
        """Votes that disagree cannot all be right."""
        rows = self.rows
        dissent = torch.zeros_like(self.counts).index_add_(0, rows, (self.choices != self.given[rows, 0]).long())
        return super().noiseless_likelihood(noisy) * (dissent == 0)[:, None, None]

    def estimate_noise(self, prior: Tensor, expected: Tensor, previous: Noise | None) -> Noise:
        """By EM, as far as votes meet other votes. A lone vote can only be counted as a single label is."""
        rows, classes = self.rows, self.classes
        counted = count_transition(prior[rows], one_hot(self.choices, classes)[:, None], expected)[0].T
        noise = super().estimate_noise(prior, expected, None)
        if previous is None:
            logs, sources = _logs(counted).expand(self.annotators + 1, -1, -1), self._find_sources()
        else:
            assert previous.log_likelihoods is not None and previous.sources is not None
            logs, sources = previous.log_likelihoods, previous.sources
        cells, weights, log_prior = self.voters * classes + self.choices, self._weights(sources), prior[:, 0].log()
        met = weights @ (torch.zeros_like(log_prior[:, 0]).index_add_(0, rows, weights)[rows] > 1.5).float()
        met /= weights.sum().clamp(min=1)
        for _ in range(EM_STEPS):
            posterior = probabilities(log_prior + self._summed(logs, weights))
            counts = (
                prior.new_zeros(len(logs) * classes, classes).index_add_(0, cells, posterior[rows]).view(logs.shape)
            )
            own = _logs(normalised(counts.sum(0).T + 1 / classes).T) + _logs(_departures(counts))
            logs = _logs(counted).lerp(own, met) * (1 - DEPENDENCE * met)
        return replace(noise, log_likelihoods=logs, sources=sources)

    def _summed(self, log_likelihoods: Tensor, weights: Tensor) -> Tensor:
        cells = self.voters * self.classes + self.choices
        return embedding_bag(cells, log_likelihoods.flatten(0, 1), self.starts, mode="sum", per_sample_weights=weights)

    def _weights(self, sources: Tensor) -> Tensor:
        """Like votes from one source count as one."""
        return 1 / count_alike((self.rows * len(sources) + sources[self.voters]) * self.classes + self.choices).float()

    def _find_sources(self) -> Tensor:
        """For each annotator, the first of those that it copies."""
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


def _logs(likelihoods: Tensor) -> Tensor:
    return likelihoods.log().clamp_(min=LEAST_LOG)


def _departures(counts: Tensor) -> Tensor:
    """How much likelier each annotator's vote makes each class than anyone's same vote would.

    It is a product of factors, each shrunk to 1 by one added count: for the annotator's right and wrong votes, for the
    same under each label, and for each cell.
    """
    usual = counts.sum(-1, keepdim=True) * normalised(counts.sum(0))
    right, ratios = torch.eye(counts.shape[-1], dtype=torch.bool, device=counts.device), torch.ones_like(counts)
    for pooled, kind in itertools.product([(1, 2), (2,)], [right, ~right]):
        seen, expected = ((table * kind).sum(pooled, keepdim=True) for table in (counts, usual * ratios))
        ratios *= torch.where(kind, (seen + 1) / (expected + 1), 1.0)
    return ratios * (counts + 1) / (usual * ratios + 1)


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
