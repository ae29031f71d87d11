"""A logistic head on soft labels, by passes over rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.group import Group
from .basis import Basis
from .minimise import minimise

# A soft label keeps this many classes, so that it costs a few numbers per row however many there are.
SOFT_CLASSES = 4
# The loss curves by about this times an axis's variance over the number of classes, once the head is fairly sure.
TYPICAL_CURVATURE = 0.3
LBFGS_MEMORY = 10
# Exponentials below e^this count as zero. Left alone they turn subnormal, which is many times slower.
LEAST_LOG = -40.0

Passes = Callable[[], Iterable[tuple[slice, Tensor]]]


class SoftLabels(NamedTuple):
    """Per row, its likeliest classes and their masses. The masses add up to the row's weight in the fit."""

    classes: Tensor
    mass: Tensor

    @classmethod
    def of(cls, dense: Tensor) -> "SoftLabels":
        mass, classes = dense.topk(min(SOFT_CLASSES, dense.shape[1]))
        return cls(classes.int(), mass)


@dataclass(frozen=True)
class Logistic:
    """`passes` yields standardised rows and their places in `labels`."""

    passes: Passes
    labels: SoftLabels
    basis: Basis
    intercept: bool
    group: Group = field(default_factory=Group)

    def fit(
        self,
        l2: float,
        start: Tensor,
        tolerance: float,
        *,
        steps: int = 300,
        descend: bool = False,
        support: Tensor | None = None,
    ) -> tuple[Tensor, bool]:
        """Minimise the summed cross-entropy plus `l2 ‖weights‖² / 2`. `descend` uses plain gradient steps."""
        total = max(float(self.group.sum(self.labels.mass.sum())), 1e-6)
        penalty = torch.nn.functional.pad(torch.full_like(self.basis.variances, l2 / total), (0, 1))[:, None]
        variances = torch.nn.functional.pad(self.basis.variances, (0, 1), value=float(self.intercept))[:, None]
        stretch = (variances * TYPICAL_CURVATURE / start.shape[1] + penalty).rsqrt().where(variances > 0, 0.0)
        if support is not None:
            stretch, start = stretch * support, start * support

        def objective(move: Tensor) -> tuple[float, Tensor]:
            head = start + move * stretch
            loss, gradient = self.loss_and_gradient(head)
            return float(loss / total + (penalty * head**2).sum() / 2), (gradient / total + penalty * head) * stretch

        move, converged = minimise(objective, torch.zeros_like(start), tolerance, steps, 0 if descend else LBFGS_MEMORY)
        return start + move * stretch, converged

    def loss_and_gradient(self, head: Tensor) -> tuple[Tensor, Tensor]:
        weight = self.basis.to_columns(head[:-1])
        sums = head.new_zeros(len(weight) + 2, head.shape[1], dtype=torch.float64)
        for place, X in self.passes():
            classes, mass = self.labels.classes[place].long(), self.labels.mass[place]
            log_probability = torch.addmm(head[-1], X, weight).log_softmax(1)
            sums[-1, 0] -= (log_probability.gather(1, classes) * mass).sum()
            error = log_probability.clamp_(min=LEAST_LOG).exp_().mul_(mass.sum(1, keepdim=True))
            error.scatter_add_(1, classes, -mass)
            sums[:-2] += (error.T @ X).T
            sums[-2] += error.sum(0)
        sums = self.group.sum(sums)
        columns = sums[:-2].float()
        on_axes = columns if self.basis.axes is None else self.basis.axes.T @ columns
        return sums[-1, 0], torch.cat([on_axes, sums[-2:-1].float()])


def probabilities(logits: Tensor) -> Tensor:
    """A softmax that is never quite zero."""
    return logits.log_softmax(-1).clamp_(min=LEAST_LOG).exp_()
