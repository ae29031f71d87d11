"""A logistic head alone, fitted on all the rows. A given penalty, `sparsity` or the lack of a bias calls for one."""

import copy

import torch
from torch import Tensor

from ..._loop.options import Options
from ..linear.basis import Basis
from ..linear.logistic import normalised
from ..prior.rounds import Prior
from ..sample import FOLDS
from ..split import Split
from .training import Training

TOLERANCE = 2e-4
# A sparse head is pruned to these multiples of `sparsity` in turn, and refitted after each.
PRUNING = (4, 2, 1)


def fit_constrained(training: Training, split: Split, prior: Prior, options: Options) -> tuple[Basis, Tensor, bool]:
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

    def tune() -> Tensor:
        """The default head's penalty holds it near the discriminant, and this one must hold it near zero."""
        own, standardised = copy.copy(sample), basis.standardise(sampled)
        own.basis, own.Z = basis, standardised if basis.axes is None else standardised @ basis.axes
        zero = prior.scorers._replace(heads=own.Z.new_zeros(own.Z.shape[1] + 1, FOLDS, *prior.chances.shape[1:]))
        zero = zero._replace(l2=torch.full_like(zero.l2, own.Z.shape[1]))
        return zero.tuned(own, normalised(prior.evidence.clone()), prior.evidence, training.monitor).l2

    fixed = options.fixed_l2
    l2 = rows.group.once(tune, rows.device) if fixed is None else fixed * float(basis.inverse_scale[0]) ** 2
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
