"""Logistic heads on soft labels, by passes over rows. Any number of them share each pass."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._rows.group import Group
from .basis import Basis, apply_head, weighted_sums
from .minimise import minimise

# The loss curves by about this times an axis's variance over the number of classes, once the head is fairly sure.
TYPICAL_CURVATURE = 0.3
# Exponentials below e^this count as zero. Left alone they turn subnormal, which is many times slower.
LEAST_LOG = -40.0
# Added to each row's likelihood, so that a label which nothing can explain does not decide a fit.
LEAST_LIKELIHOOD = 1e-5


@dataclass(frozen=True)
class Logistic:
    """`passes` yields standardised rows and their soft labels, whose sums are the rows' weights in the fit.

    With `forward` it yields each class's likelihood instead, which sum to one or zero, and the head's own
    probabilities decide between the classes (the forward correction of Patrini et al. 2017).
    """

    passes: Callable[[], Iterable[tuple[Tensor, Tensor]]]
    basis: Basis
    total_weight: Tensor | float  # of the rows, for one head
    intercept: bool = True
    group: Group = field(default_factory=Group)
    forward: bool = False

    def fit(
        self,
        l2: Tensor | float,
        start: Tensor,
        tolerance: float,
        *,
        steps: int = 5000,
        descend: bool = False,
        support: Tensor | None = None,
        centre: Tensor | None = None,
        tilt: Tensor | None = None,
        damping: float = 0.0,
    ) -> tuple[Tensor, bool]:
        """Return the head that minimises the cross-entropy plus `l2 ‖weights − centre‖² / 2`, and if it converged.

        The bias is penalised only if there is a `centre`. `descend` takes plain gradient steps. Weights outside
        `support` stay zero. `tilt` is added to the gradient of that objective over the total weight, and with it comes
        a penalty of `damping` on the move from `start`.
        """
        shape, total = (-1, *(1,) * (start.ndim - 1)), self.total_weight
        penalised = pad(torch.ones_like(self.basis.variances), (0, 1), value=centre is not None)
        penalty = penalised.view(shape) * l2 / total
        variances = pad(self.basis.variances, (0, 1), value=float(self.intercept)).view(shape)
        curvature = variances * TYPICAL_CURVATURE / start.shape[-1] + penalty + damping / total
        scale = curvature.rsqrt().where(variances > 0, 0.0)
        if support is not None:
            scale, start = scale * support, start * support

        def objective(move: Tensor) -> tuple[Tensor, Tensor]:
            head = start.addcmul(move.view_as(start), scale)
            loss, gradient = self.loss_and_gradient(head)
            away = head if centre is None else head - centre
            pull = penalty * away
            value = torch.add(loss / total, pull.flatten() @ away.flatten(), alpha=0.5)
            gradient = gradient.div_(total).add_(pull)
            if tilt is not None:
                back = (head - start) * (damping / total)
                value, gradient = value + ((tilt + back / 2) * (head - start)).sum(), gradient + tilt + back
            return value, gradient.mul_(scale).flatten()

        move, converged = minimise(objective, start.new_zeros(start.numel()), tolerance, steps, descend)
        return start.addcmul(move.view_as(start), scale), converged

    def loss_and_gradient(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """Return the summed cross-entropy and its gradient, in one pass."""
        head = self.basis.to_columns(head)
        loss, gradient = head.new_zeros(1), torch.zeros_like(head)
        for X, targets in self.passes():
            logs, weights = apply_head(X, head).log_softmax(-1), targets.sum(-1, keepdim=True)
            if self.forward:
                likelihood, error = forward_errors(logs.clamp_(min=LEAST_LOG).exp_(), targets)
                loss -= (weights * likelihood.log()).sum()
            else:
                loss.addmv_(logs.view(1, -1), targets.flatten(), alpha=-1)
                error = logs.clamp_(min=LEAST_LOG).exp_().mul_(weights).sub_(targets)
            gradient += weighted_sums(X, error)
        return self.group.sum(loss)[0], self.basis.to_axes(self.group.sum(gradient))


def forward_errors(prior: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's likelihood `Σ prior × evidence`, and the gradient of minus its log by the logits.

    The gradient takes the place of `prior`.
    """
    explained = torch.linalg.vecdot(prior, evidence)[..., None]
    likelihood = explained + LEAST_LIKELIHOOD
    return likelihood, prior.mul_(explained - evidence).div_(likelihood)


def probabilities(logits: Tensor) -> Tensor:
    """Return the softmax, but never quite zero."""
    return logits.log_softmax(-1).clamp_(min=LEAST_LOG).exp_()


def normalised(masses: Tensor) -> Tensor:
    """Scale the masses in place to add up to one, unless all are zero."""
    return masses.div_(masses.sum(-1, keepdim=True).clamp_(min=torch.finfo(masses.dtype).tiny))
