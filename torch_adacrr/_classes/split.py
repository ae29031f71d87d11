"""The rows of a fit, split into the sample and the rest. The rest are only ever read a chunk at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import CPU
from .._loop.iteration import Monitor
from .._rows.fingerprint import row_hashes, uniform_hash
from .._rows.rows import Rows
from .answers.fair import audit_cutoff, belief_in_answers, redraw
from .labels.forms import NOT_VERIFIED, Labels
from .linear.basis import apply_head, class_sums
from .sample import FOLDS, Sample, sample_size

# The sample makes room for this many verified rows, and the fit learns from them. Any others are simply certain.
MOST_VERIFIED = 2000


class Chunk(NamedTuple):
    """Some rows from outside the sample, fold by fold."""

    rows: Tensor
    X: Tensor  # standardised
    labels: Labels
    sizes: list[int]  # of the folds

    def held_out(self, heads: Tensor) -> Tensor:
        """Return each row's logits by its own fold's head, from `(features + 1, folds, outputs, classes)` heads."""
        return torch.cat([apply_head(X, heads[:, fold]) for fold, X in enumerate(self.X.split(self.sizes))])

    def sums(self, weights: Tensor) -> Tensor:
        """Return the `class_sums` of each fold's rows, as `(folds, features + 1, outputs, classes)`."""
        return torch.stack(list(map(class_sums, self.X.split(self.sizes), weights.split(self.sizes))))


class Split:
    """Draws the sample, which every process holds whole. `draws` has a uniform number for each of this one's rows.

    Attributes:
        picked: The positions of this process's rows that are in the sample.
        drawn: For each row of the sample, whether its draw alone would have put it there.
        draws: The draws of the sample's rows.
        audit_cutoff: The largest draw in the fair sample.
        belief: How far, from 0 to 1, the verified rows are known to have been picked without regard to their answers.
        whole: Whether the sample is all the rows.
    """

    def __init__(
        self,
        rows: Rows,
        labels: Labels,
        groups: Tensor | None,
        draws: Tensor,
        seed: int,
        of_pairs: bool,
        monitor: Monitor,
    ) -> None:
        self.rows, self.labels, self.groups, self.monitor = rows, labels, groups, monitor
        group, self.logits = rows.group, labels.given.shape[1] * labels.classes
        size = sample_size(self.logits, rows.features)
        self.whole = size >= rows.total
        self.picked, drawn, complete_to = self._pick(draws, min(size, rows.total))

        monitor.show("finding each row's neighbours")
        X = rows.gather(self.picked)
        parts = group.gather(labels.take(self.picked).to(CPU if group.size > 1 else rows.device))
        self._first = sum(len(part.given) for part in parts[: group.rank])
        sampled_groups = None if groups is None else group.concat(groups[self.picked])
        sampled = type(labels).join(parts).to(rows.device)
        sampled_draws, verified = group.concat(draws[self.picked]), sampled.verified[:, 0]
        self.audit_cutoff = audit_cutoff(sampled_draws, verified.where(sampled_draws <= complete_to, NOT_VERIFIED))
        self.belief = belief_in_answers(sampled_draws <= self.audit_cutoff, verified)
        believed = redraw(sampled_draws, 0) < self.belief
        self.sample = group.once(lambda: Sample(X, sampled, sampled_groups, believed, seed, of_pairs), rows.device)
        self.drawn, self.draws = self.of_sample(drawn), sampled_draws[self.sample.order]

        # Each row's fold is found in the first pass. The sample's rows get one past the last fold, and are left out.
        self._folds = torch.zeros_like(draws, dtype=torch.int8).index_fill_(0, self.picked, FOLDS)
        self._folds_known = False
        self._sampled_groups = None if sampled_groups is None else sampled_groups[self.sample.order].sort()

    def of_sample(self, values: Tensor) -> Tensor:
        """From one value for each of this process's rows, return those of the whole sample, in its order."""
        return self.rows.group.concat(values[self.picked])[self.sample.order]

    def own_places(self) -> Tensor:
        """Return the place in the sample of each of the `picked` rows."""
        return self.sample.order.argsort()[self._first : self._first + len(self.picked)]

    def outside(self, stage: str, width: int = 0) -> Iterator[Chunk]:
        """Make one pass over the rows outside the sample, if there are any. The caller holds `width` numbers a row."""
        if self.whole:
            return
        for place, X in self.rows.pieces(max(self.logits, width), stretch=2):
            self.monitor.show(stage)
            if not self._folds_known:
                self._folds[place] = torch.maximum(self._folds[place], self._find_folds(place, X))
            folds, order = self._folds[place].sort(stable=True)
            sizes = folds.bincount(minlength=FOLDS).tolist()[:FOLDS]
            if len(order := order[: sum(sizes)]):
                rows, X = order + place.start, self.sample.basis.standardise(X.index_select(0, order))
                yield Chunk(rows, X, self.labels.take(rows), sizes)
        self._folds_known = True

    def _find_folds(self, place: slice, X: Tensor) -> Tensor:
        """Return folds by a hash, so that copies share one, and so do a group's rows in and outside the sample."""
        keys = row_hashes(X) if self.groups is None else self.groups[place]
        folds = (uniform_hash(keys) * FOLDS).long()
        if self._sampled_groups is not None:
            known, order = self._sampled_groups
            at = torch.searchsorted(known, keys).clamp_(max=len(known) - 1)
            folds = self.sample.folds[order[at]].where(known[at] == keys, folds)
        return folds.to(torch.int8)

    def _pick(self, draws: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor | float]:
        """Return the rows with the lowest draws, but verified rows first and unlabelled rows last.

        Also return, for every row, whether it would have been picked if none were verified, and a draw up to which
        every row is picked, so that the fair sample can be found among them.
        """
        if self.whole:
            return torch.arange(len(draws), device=draws.device), torch.ones_like(draws, dtype=torch.bool), 1.0

        def cutoff(keys: Tensor, count: int) -> Tensor:
            lowest = self.rows.group.concat(keys.topk(min(count, len(keys)), largest=False).values)
            return lowest.sort().values[count - 1]

        verified = self.labels.verified[:, 0] >= 0
        wanted = verified & (draws <= cutoff(draws + ~verified, min(MOST_VERIFIED, size // 2)))
        complete_to = cutoff(draws, size // 10 + 1)
        keys = draws + ((self.labels.given < 0).all(1) & (draws > complete_to))
        last = cutoff(keys - 2 * wanted, size)
        return (keys - 2 * wanted <= last).nonzero()[:, 0], keys <= last, complete_to
