"""A logistic head alone, fitted on all the rows. A given penalty, `sparsity` or the lack of a bias calls for one."""

import torch
from torch import Tensor

from ..._loop.options import Options
from ..linear.basis import Basis
from ..split import Split
from .training import Training

TOLERANCE = 2e-4
# For each axis. The penalty was tuned round the discriminant, where a heavy one costs less than round zero.
MOST_PENALTY = 0.2
# A sparse head is pruned to these multiples of `sparsity` in turn, and refitted after each.
PRUNING = (4, 2, 1)


def fit_constrained(training: Training, split: Split, tuned_l2: Tensor, options: Options) -> tuple[Basis, Tensor, bool]:
    """Return the head's basis, the head, and whether it converged."""
    rows, sample = training.rows, split.sample
    sampled = rows.gather(split.picked)[sample.order]
    sparsity = options.sparsity if options.is_sparse(rows.features) else None

    def make_basis() -> Basis:
        basis = Basis.of_columns(
            sampled, sample.labels.shares(), options.fit_intercept, one_scale=bool(options.fixed_l2)
        )
        return basis if sparsity else basis.turned(basis.standardise(sampled))

    basis = rows.group.once(make_basis, rows.device)
    l2: Tensor | float = tuned_l2.clamp(max=MOST_PENALTY * sample.Z.shape[1])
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
    """Return a mask over `head` of each logit's bias, and its `count` weights that move it most."""
    sizes = head[:-1].flatten(1).square() * variances[:, None]
    support = torch.zeros_like(head.flatten(1), dtype=torch.bool)
    support.scatter_(0, sizes.topk(min(count, len(variances)), dim=0).indices, True)[-1] = True
    return support.view_as(head)
