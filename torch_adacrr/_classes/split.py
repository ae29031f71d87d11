"""The rows of a fit, split into the sample and the rest. The rest are only ever read a chunk at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._core.numerics import CPU
from .._loop.iteration import Monitor
from .._rows.fingerprint import row_hashes, uniform_hash
from .._rows.rows import Rows
from .basis import apply_head, weighted_sums
from .discriminant import COVARIANCE_AXES, MEANS, fit_discriminants
from .evidence import Labels
from .model import LabelModel, Verdicts
from .review import MOST_VERIFIED
from .sample import FOLDS, Sample, Totals, sample_size
from .transition import anchors, estimate_transition, expected_counts


class Split:
    def __init__(self, rows: Rows, labels: Labels, groups: Tensor | None, seed: int, monitor: Monitor) -> None:
        self.rows, self.labels, self.groups, self.monitor = rows, labels, groups, monitor
        group, self.logits = rows.group, labels.given.shape[1] * labels.classes
        size = sample_size(self.logits, rows.features)
        self.whole = size >= rows.total
        self.picked = rows.pick(size, seed) if self.whole else self._pick(size, seed)

        monitor.show("finding each row's neighbours")
        X = self.gather_features()
        parts = group.gather(labels.take(self.picked).to(CPU if group.size > 1 else rows.device))
        self.first = sum(len(part.given) for part in parts[: group.rank])
        self.sampled_groups = None if groups is None else group.concat(groups[self.picked])
        sampled = type(labels).join(parts).to(rows.device)
        self.sample = group.once(lambda: Sample(X, sampled, self.sampled_groups, seed), rows.device)

    def gather_features(self) -> Tensor:
        return self.rows.gather(self.picked)

    def totals(self) -> Totals:
        sample, group = self.sample, self.rows.group
        basis, recorded = sample.basis, sample.labels.or_verified(sample.labels.shares())
        sums = weighted_sums(sample.Z, recorded[:, None] * sample.own_fold)
        if not self.whole:
            outside = sums.new_zeros(self.rows.features + 1, *sums.shape[1:])
            for fold, _, X, labels in self._outside("summing the classes"):
                outside[:, fold] += weighted_sums(X, labels.or_verified(labels.shares()))
            sums += basis.to_axes(group.sum(outside))
        sizes, sums = sums[-1].sum(0), sums.sum(1, keepdim=True) - sums
        flips = (sizes / sizes.sum(-1, keepdim=True).clamp(min=1))[:, None].expand(-1, self.labels.classes, -1)
        if not self.whole:
            flips = self._flips_outside(sums, flips)
        # A label is trusted unless each fold has rows of its class left to learn from.
        judged = sums[-1].amin(0) > FOLDS - 1.5
        return Totals(sums, flips * (judged[:, None] & judged[..., None]))

    def sampled_rows(self, places: slice) -> Tensor:
        """The positions of those of the sample's rows at `places` that this process holds."""
        own = self.sample.order[places] - self.first
        return self.picked[own[(own >= 0) & (own < len(self.picked))]]

    def judge_all(self, model: LabelModel, heads: Tensor, sampled: Verdicts) -> Verdicts:
        """The sample's own verdicts, and for each other row those of its fold's head."""
        verdicts = Verdicts(*(field.new_empty(self.rows.count, *field.shape[1:]) for field in sampled))

        def write(rows: Tensor, found: Verdicts) -> None:
            for field, values in zip(verdicts, found, strict=True):
                field[rows] = values

        write(self.picked, sampled.take(slice(self.first, self.first + len(self.picked))))
        if not self.whole:
            heads = self.sample.basis.to_columns(heads)
            for fold, rows, X, labels in self._outside("judging the labels", model.width):
                write(rows, model.verdicts(X, apply_head(X, heads[:, fold]), labels))
        return verdicts

    def _flips_outside(self, sums: Tensor, expected: Tensor) -> Tensor:
        """Counted against the class means. With many classes, the sample is too small to show which are confused."""
        basis, given = self.sample.basis, self.labels.given
        covariance = basis.variances[:COVARIANCE_AXES].diag()
        means = fit_discriminants(sums, sums, covariance, basis.variances, self.rows.total).heads[MEANS]
        means, margins, predicted = basis.to_columns(means), sums.new_zeros(given.shape), torch.full_like(given, -1)
        for fold, rows, X, _ in self._outside("counting the flips"):
            logits, classes = apply_head(X, means[:, fold]).topk(2)
            margins[rows], predicted[rows] = (logits[..., 0] - logits[..., 1]).atan() / 2, classes[..., 0]
        sure = anchors(margins, predicted, (predicted >= 0) & (given >= 0)).float()
        counts = expected_counts(predicted.clamp(min=0)[..., None], sure[..., None], given, self.labels.classes)
        return estimate_transition(self.rows.group.sum(counts), expected)

    def _pick(self, size: int, seed: int) -> Tensor:
        """At random, but verified rows first, up to a bound, and unlabelled rows last."""
        rows, labels = self.rows, self.labels
        draws = uniform_hash(torch.arange(rows.count, device=rows.device) + rows.offset, seed)
        verified = labels.verified[:, 0] >= 0
        wanted = verified & (draws * rows.group.sum(verified.sum()) < MOST_VERIFIED)
        keys = draws + (labels.given < 0).all(1) - 2 * wanted
        last = rows.group.concat(keys.sort().values[:size]).sort().values[size - 1]
        return (keys <= last).nonzero()[:, 0]

    def _outside(self, stage: str, width: int = 0) -> Iterator[tuple[int, Tensor, Tensor, Labels]]:
        """Pieces of the rows outside the sample: their fold, positions, standardised features and labels."""
        outside = torch.ones(self.rows.count, dtype=torch.bool, device=self.rows.device).index_fill_(
            0, self.picked, False
        )
        if self.sampled_groups is not None:
            known, order = self.sampled_groups[self.sample.order].sort()
        for place, chunk in self.rows.chunks(max(self.logits, width), stretch=FOLDS):
            self.monitor.show(stage)
            keys = row_hashes(chunk) if self.groups is None else self.groups[place]
            folds = (uniform_hash(keys) * FOLDS).long()
            if self.sampled_groups is not None:
                at = torch.searchsorted(known, keys).clamp_(max=len(known) - 1)
                folds = self.sample.folds[order[at]].where(known[at] == keys, folds)
            labels = self.labels.take(place)
            for fold in range(FOLDS):
                rows = ((folds == fold) & outside[place]).nonzero()[:, 0]
                yield fold, rows + place.start, self.sample.basis.standardise(chunk[rows]), labels.take(rows)
