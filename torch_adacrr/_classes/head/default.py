"""The user's head, made by the `Recipe` from every row's soft label."""

from dataclasses import replace

from torch import Tensor

from ..linear.basis import Basis, class_sums
from ..linear.logistic import LEAST_LOG, Logistic
from ..linear.mixture import combine
from ..model import Verdicts
from ..prior.rounds import Prior
from ..prior.scorers import STEPS, affordable_steps, logistic_on
from ..split import Split
from .recipe import Recipe
from .training import Training

# The penalty on a Newton step, over a row's mean squared length. One row can then move its own logits by at most ten.
DAMPING = 0.1
NEWTON_STEPS = 2


def fit_default(training: Training, split: Split, prior: Prior, sampled: Verdicts, descend: bool) -> Tensor:
    """Return the head on the sample's axes. `sampled` are the sample's verdicts.

    The parts are fitted as the folds' were, so that the recipe that was found for those holds. So weights that only
    change the classes' sizes are taken out, and come back as a shift of the bias. That is their effect on a calibrated
    head, without the variance of leaning on a few rows.
    """
    sample, group, scorers = split.sample, training.rows.group, prior.scorers
    mean_weights = training.class_sizes(weighted=True) / training.class_sizes(weighted=False)
    even = replace(training, class_weights=1 / mean_weights)
    weights = split.of_sample(even.row_weights)[:, None, None] * even.class_weights
    targets = (sampled.soft_labels(slice(None), sample.labels.classes) * weights)[:, None]
    # Outliers stay in the discriminants, as in the folds'. Their covariance must match their means.
    on_sample = logistic_on(sample, targets * sampled.weight[:, None, :, None], training.monitor)
    sums = _class_sums(even, sample.basis)

    def fit_on_sample() -> tuple[Recipe, Tensor, Tensor]:
        recipe = Recipe.choose(sample, prior)
        discriminants = recipe.discriminants(sample, targets, *sums)
        move = (scorers.heads - combine(scorers.blend, scorers.discriminants)).mean(1, keepdim=True)
        start, steps = combine(recipe.blend, discriminants) + move, affordable_steps(sample, move)
        return recipe, discriminants, recipe.logistic(on_sample, discriminants, start, steps=steps, descend=descend)

    recipe, discriminants, logistic = group.once(fit_on_sample, targets.device)
    for _ in range(0 if split.whole else NEWTON_STEPS):
        logistic = _newton_step(on_sample, even.logistic(sample.basis), recipe, discriminants, logistic)
    head = recipe.finish(discriminants, logistic)[:, 0]
    head[-1] += (mean_weights * training.class_weights).log().clamp(min=LEAST_LOG)
    return head


def _class_sums(training: Training, basis: Basis) -> tuple[Tensor, ...]:
    """Sum all the rows by their soft labels and by their recorded ones, in one pass."""
    sums = basis.variances.new_zeros(len(basis.shift) + 1, 2, training.verdicts.mask.shape[1], training.labels.classes)
    for place, X, soft_labels, weights in training.chunks(basis):
        labels = training.labels.take(place)
        sums[:, 0] += class_sums(X, soft_labels.mul_(weights))
        sums[:, 1] += class_sums(X, labels.or_verified(labels.shares()).mul_(weights))
    return basis.to_axes(training.rows.group.sum(sums)).split(1, dim=1)


def _newton_step(on_sample: Logistic, on_all: Logistic, recipe: Recipe, discriminants: Tensor, head: Tensor) -> Tensor:
    """Move the head towards the optimum of all the rows, by their gradient and the curvature of the sample.

    The sample's objective is tilted to have that gradient at `head`, and minimised (Shamir, Srebro and Zhang 2014).
    The move is damped, because a few rows of a class say little of how its loss curves.
    """
    gradient, centre = on_all.loss_and_gradient(head[:, 0])[1][:, None], combine(recipe.blend, discriminants)

    def step() -> Tensor:
        pull, damping = recipe.l2 * (head - centre), DAMPING * float(on_sample.basis.variances.sum())
        own = on_sample.loss_and_gradient(head)[1]
        tilt = (gradient + pull) / on_all.total_weight - (own + pull) / on_sample.total_weight
        return recipe.logistic(on_sample, discriminants, head, steps=STEPS, tilt=tilt, damping=damping)

    return on_all.group.once(step, head.device)
