"""The head that the user gets: a logistic fit to what is believed of every row."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._data.rows import Rows
from .._loop import Monitor
from .._options import Options
from .basis import Basis
from .logistic import Logistic, SoftLabels
from .study import Study

TOLERANCE = 1e-4
# A penalty that the user chose is held to more closely, as they may compare the weights with another solver's.
FIXED_PENALTY_TOLERANCE = 1e-7
LBFGS_STEPS = 1000
GRADIENT_STEPS = 5000
# A sparse head is pruned to these multiples of `sparsity` in turn, and refitted after each.
PRUNING = (4, 2, 1)


def fit_head(
    rows: Rows,
    sampled: Tensor,
    labels: SoftLabels,
    mean_weight: float,
    found: Study,
    options: Options,
    monitor: Monitor,
) -> tuple[Tensor, Tensor, bool]:
    """Weight, bias, and whether the fit converged. `sampled` holds the rows of the study."""
    sparsity = options.sparsity if options.sparsity is not None and options.sparsity < rows.features else None
    basis, head, l2 = found.basis, found.head, found.l2
    if options.fixed_l2 or sparsity:
        basis = rows.group.once(lambda: _basis_for(sampled, options, turn=not sparsity), rows.device)
        head = head.new_zeros(len(basis.variances) + 1, head.shape[1])
    if options.fixed_l2 is not None:
        l2 = options.fixed_l2 / mean_weight * float(basis.inverse_scale[0]) ** 2

    whole = basis.standardise(sampled) if rows.count == rows.total == len(sampled) else None

    def passes() -> Iterator[tuple[slice, Tensor]]:
        monitor.show("fitting the head")
        if whole is not None:
            return Rows.of(whole).chunks(head.shape[1])
        return ((place, basis.standardise(chunk)) for place, chunk in rows.chunks(head.shape[1]))

    problem = Logistic(passes, labels, basis, options.fit_intercept, rows.group)
    descend = options.update == "gd"
    tolerance = FIXED_PENALTY_TOLERANCE if options.fixed_l2 else TOLERANCE
    steps = GRADIENT_STEPS if descend else LBFGS_STEPS
    head, converged = problem.fit(l2, head, tolerance, steps=steps, descend=descend)
    for multiple in PRUNING if sparsity else ():
        support = largest_weights(head, basis.variances, multiple * (sparsity or 0))
        head, converged = problem.fit(l2, head, tolerance, steps=steps, descend=descend, support=support)

    if options.fixed_l2 is None and found.informed and not sparsity:
        # The penalty shrinks the logits. Give them the spread at which held-out labels were best predicted.
        head = head * (found.logit_spread / basis.logit_spread(head)).nan_to_num(1.0, 1.0).clamp(min=0.1)
    return *basis.to_raw(head), converged


def largest_weights(head: Tensor, variances: Tensor, count: int) -> Tensor:
    """A mask over `head` of each class's bias, and its `count` weights that move the logits most."""
    largest = (head[:-1] ** 2 * variances[:, None]).topk(min(count, len(variances)), dim=0).indices
    support = torch.zeros_like(head, dtype=torch.bool).scatter_(0, largest, True)
    support[-1] = True
    return support


def _basis_for(sampled: Tensor, options: Options, turn: bool) -> Basis:
    basis = Basis.of_columns(sampled, options.fit_intercept, one_scale=bool(options.fixed_l2))
    return basis.turned(basis.standardise(sampled)) if turn else basis
