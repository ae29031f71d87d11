"""The usual head: the blend of the linear scorers, refitted to every row's soft label, plus a logistic correction."""

from dataclasses import replace

from torch import Tensor

from ..linear.basis import class_sums
from ..linear.discriminant import COVARIANCE_AXES, Moments, fit_discriminants
from ..linear.logistic import LEAST_LOG, Logistic
from ..linear.mixture import combine
from ..model import Verdicts
from ..prior.rounds import Prior, balancing_offsets
from ..sample import Sample
from ..split import Split
from .correction import STEPS, TOLERANCE, held_out_correction, logistic_on, penalty
from .training import Training

# The penalty on a Newton step, over a row's mean squared length. One row can then move its own logits by at most ten.
DAMPING = 0.1
NEWTON_STEPS = 2


def fit_blend(training: Training, split: Split, prior: Prior, sampled: Verdicts, descend: bool) -> Tensor:
    """Return the head on the sample's axes. `sampled` are the sample's verdicts.

    The parts are fitted as the folds' were, so that the blend that was found for those holds. So weights that only
    change the classes' sizes are taken out, and come back as a shift of the bias. That is their effect on a calibrated
    head, without the variance of leaning on a few rows.
    """
    sample, group, monitor = split.sample, training.rows.group, training.monitor
    sizes = training.class_sizes(weighted=False)
    mean_weights = training.class_sizes(weighted=True) / sizes
    even = replace(training, class_weights=1 / mean_weights)
    start = combine(prior.blend, _discriminants(even, sample))

    weights = (sampled.weight * split.of_sample(even.row_weights)[:, None])[..., None] * even.class_weights
    targets = sampled.soft_labels(slice(None), sample.labels.classes) * weights
    on_sample, l2 = logistic_on(sample, targets, monitor), penalty(sample)

    def correct() -> tuple[Tensor, Tensor]:
        strength, move = held_out_correction(sample, prior, targets, monitor)
        return strength, on_sample.fit(l2, start + move, TOLERANCE, steps=STEPS, centre=start, descend=descend)[0]

    strength, corrected = group.once(correct, start.device)
    if not split.whole:
        on_all = even.logistic(sample.basis)
        for _ in range(NEWTON_STEPS):
            corrected = _newton_step(on_sample, on_all, l2, start, corrected)
    head = start.lerp(corrected, strength)
    head[-1] += (mean_weights * training.class_weights).log().clamp(min=LEAST_LOG) + balancing_offsets(
        sizes, prior.sureness
    )
    return head


def _discriminants(training: Training, sample: Sample) -> Tensor:
    """Return the three linear scorers of all the rows, in one pass."""
    basis = sample.basis
    assert basis.axes is not None
    group, leading = training.rows.group, basis.axes[:, :COVARIANCE_AXES]
    sums = leading.new_zeros(len(leading) + 1, 2, training.verdicts.mask.shape[1], training.labels.classes)
    gram = leading.new_zeros(len(leading), len(leading))
    for place, X, soft_labels, weights in training.chunks(basis):
        labels, targets = training.labels.take(place), soft_labels.mul_(weights)
        sums[:, 0] += class_sums(X, targets)
        sums[:, 1] += class_sums(X, labels.or_verified(labels.shares()).mul_(weights))
        _add_gram(gram, X.mul_(targets.sum(-1).mean(1, keepdim=True).sqrt()))
    cleaned, recorded = basis.to_axes(group.sum(sums)).split(1, dim=1)
    gram, count = group.sum(gram), cleaned[-1].sum(-1).mean()
    second = leading.T @ (gram.triu() + gram.triu(1).T) @ leading / count
    return fit_discriminants(cleaned, recorded, Moments(second[None], basis.variances, cleaned / count, len(sample.Z)))[
        :, :, 0
    ]


def _add_gram(gram: Tensor, X: Tensor) -> None:
    """Add `XᵀX` to the upper triangle of `gram`, by three bands of rows. That saves a third of the work."""
    band = -(-len(gram) // 3)
    for start in range(0, len(gram), band):
        gram[start : start + band, start:] += X[:, start : start + band].T @ X[:, start:]


def _newton_step(on_sample: Logistic, on_all: Logistic, l2: float, centre: Tensor, head: Tensor) -> Tensor:
    """Move the head towards the optimum of all the rows, by their gradient and the curvature of the sample.

    The sample's objective is tilted to have that gradient at `head`, and minimised (Shamir, Srebro and Zhang 2014).
    The move is damped, because a few rows of a class say little of how its loss curves.
    """
    gradient = on_all.loss_and_gradient(head)[1]

    def step() -> Tensor:
        pull, damping = l2 * (head - centre), DAMPING * float(on_sample.basis.variances.sum())
        pull[-1] = 0
        own = on_sample.loss_and_gradient(head)[1]
        tilt = (gradient + pull) / on_all.total_weight - (own + pull) / on_sample.total_weight
        return on_sample.fit(l2, head, TOLERANCE, steps=STEPS, centre=centre, tilt=tilt, damping=damping)[0]

    return on_all.group.once(step, head.device)
