"""The head that the user gets: a blend of a logistic head and the discriminants, fitted to every row's posterior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._loop.iteration import Monitor
from .._loop.options import Options
from .._rows.rows import Rows
from .basis import Basis, apply_head, weighted_sums
from .discriminant import COVARIANCE_AXES, fit_discriminants
from .evidence import Labels, Noise
from .logistic import LEAST_LOG, Logistic
from .mixture import combine
from .model import Verdicts
from .prior import SCORING_TOLERANCE, Prior, blend_heads, gaussian_weights
from .split import Split

TOLERANCE = 2e-4
# A sparse head is pruned to these multiples of `sparsity` in turn, and refitted after each.
PRUNING = (4, 2, 1)


@dataclass(frozen=True)
class Training:
    """Every row with its soft label. `row_weights` and `class_weights` are the user's, and shape only the head."""

    rows: Rows
    labels: Labels
    verdicts: Verdicts
    row_weights: Tensor
    class_weights: Tensor
    monitor: Monitor

    def chunks(self, basis: Basis, stage: str) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """Places, standardised rows, their soft labels, and their weights under each class."""
        for place, chunk in self.rows.chunks(self.verdicts.mask.shape[1] * self.labels.classes, stretch=2):
            self.monitor.show(stage)
            weights = self.row_weights[place, None, None] * self.class_weights
            yield place, basis.standardise(chunk), self.verdicts.soft_labels(place, self.labels.classes), weights

    def logistic(self, basis: Basis, intercept: bool = True) -> Logistic:
        def passes() -> Iterator[tuple[Tensor, Tensor]]:
            for place, X, targets, weights in self.chunks(basis, "fitting the head"):
                yield X, targets.mul_(weights).mul_(self.verdicts.weight[place, :, None])

        total = self.rows.group.sum(self.verdicts.weight.sum(0).mean())
        return Logistic(passes, basis, total, intercept, self.rows.group)

    def discriminants(self, basis: Basis) -> Tensor:
        assert basis.axes is not None
        leading = basis.axes[:, :COVARIANCE_AXES]
        sums = leading.new_zeros(len(leading) + 1, 2, self.verdicts.mask.shape[1], self.labels.classes)
        moments = leading.new_zeros(len(leading), len(leading))
        for place, X, targets, weights in self.chunks(basis, "fitting the discriminant"):
            labels = self.labels.take(place)
            both = torch.stack([targets.mul_(weights), labels.or_verified(labels.shares()) * weights], 1)
            sums += weighted_sums(X, both)
            moments.addmm_(X.T * targets.sum(-1).mean(1), X)
        sums, moments = basis.to_axes(self.rows.group.sum(sums)), leading.T @ self.rows.group.sum(moments) @ leading
        rows = sums[-1, 0].sum(-1).mean()
        return fit_discriminants(sums[:, :1], sums[:, 1:], moments / rows, basis.variances, rows).heads[:, :, 0]

    def class_sizes(self, row_weights: Tensor | float) -> Tensor:
        """`(outputs, classes)`, as far as the verdicts tell them. No class is quite empty."""
        verdicts = self.verdicts
        classes, masses = (
            verdicts.soft_classes.long(),
            verdicts.soft_masses * (verdicts.weight.T * row_weights).T[..., None],
        )
        sizes = masses.new_zeros(masses.shape[1], self.labels.classes)
        sizes.scatter_add_(1, classes.transpose(0, 1).flatten(1), masses.transpose(0, 1).flatten(1))
        return self.rows.group.sum(sizes) + 1e-3

    def balanced(self) -> "Training":
        sizes = self.class_sizes(self.row_weights)
        return replace(self, class_weights=sizes.mean() / sizes)


def fit_blend(training: Training, split: Split, prior: Prior, noise: Noise, descend: bool) -> tuple[Tensor, bool]:
    """The parts are fitted as the folds' were, so that the blend that was found for those holds.

    So weights that only change the classes' sizes are taken out, and come back as a shift of the bias. That is their
    effect on a calibrated head, without the variance of leaning on a few rows.
    """
    sample, blend, start, tolerance = split.sample, prior.blend, prior.logistic, TOLERANCE
    mean_weights = training.class_sizes(training.row_weights) / training.class_sizes(1.0)
    even = replace(training, class_weights=1 / mean_weights)

    # More rows favour other parts, so the blend is found again with one fold of the sample held out.
    if not split.whole:
        held = sample.places[0]
        rest = replace(even, row_weights=even.row_weights.index_fill(0, split.sampled_rows(held), 0))
        labels = sample.labels.take(held)
        evidence = labels.or_verified(labels.likelihood(replace(noise, ambiguity=None)))
        parts = rest.discriminants(sample.basis)
        scores = torch.stack([apply_head(sample.Z[held], part) for part in parts])
        gaussian = gaussian_weights(scores, blend, evidence)
        start, _ = rest.logistic(sample.basis).fit(prior.l2, combine(gaussian, parts), SCORING_TOLERANCE)
        scores = torch.cat([scores, apply_head(sample.Z[held], start)[None]])
        blend = blend_heads(scores, gaussian, prior.kept, evidence, labels.flip_odds(noise))
        # The less the logistic head counts, the less closely it need be fitted.
        tolerance /= min(max(float(blend[-1].max()), 0.1), 1) ** 2

    logistic, converged = even.logistic(sample.basis).fit(prior.l2, start, tolerance, descend=descend)
    head = combine(blend, torch.cat([even.discriminants(sample.basis), logistic[None]]))
    head[-1] += (mean_weights * training.class_weights).log().clamp(min=LEAST_LOG)
    return head, converged


def fit_constrained(training: Training, sampled: Tensor, l2: float, options: Options) -> tuple[Basis, Tensor, bool]:
    """A logistic head alone, as a given penalty, `sparsity` or the lack of a bias calls for."""
    rows = training.rows
    sparsity = options.sparsity if options.is_sparse(rows.features) else None

    def make_basis() -> Basis:
        basis = Basis.of_columns(sampled, options.fit_intercept, one_scale=bool(options.fixed_l2))
        return basis if sparsity else basis.turned(basis.standardise(sampled))

    basis = rows.group.once(make_basis, rows.device)
    if options.fixed_l2 is not None:
        l2 = options.fixed_l2 * float(basis.inverse_scale[0]) ** 2
    head = basis.variances.new_zeros(len(basis.variances) + 1, training.verdicts.mask.shape[1], training.labels.classes)
    problem, descend = training.logistic(basis, options.fit_intercept), options.update == "gd"
    # A penalty that the user chose is held to more closely, as they may compare the weights with another solver's.
    tolerance = TOLERANCE**2 if options.fixed_l2 else TOLERANCE
    head, converged = problem.fit(l2, head, tolerance, descend=descend)
    for multiple in PRUNING if sparsity else ():
        support = largest_weights(head, basis.variances, multiple * (sparsity or 0))
        head, converged = problem.fit(l2, head, tolerance, descend=descend, support=support)
    return basis, head, converged


def largest_weights(head: Tensor, variances: Tensor, count: int) -> Tensor:
    """A mask over `head` of each logit's bias, and its `count` weights that move it most."""
    sizes = head[:-1].flatten(1).square() * variances[:, None]
    support = torch.zeros_like(head.flatten(1), dtype=torch.bool)
    support.scatter_(0, sizes.topk(min(count, len(variances)), dim=0).indices, True)[-1] = True
    return support.view_as(head)
