"""The sparse update: gradient step, hard threshold, least squares on what is left. It builds no `p × p` matrix."""

import copy
import math

import torch
from torch import Tensor

from ..._loop.options import Options
from .design import Design
from .equations import NormalEquations
from .updates import Move


class Sparse:
    """Subspace pursuit: solve on the support plus the `k` steepest columns, keep the `k` largest, and solve again."""

    exact = True

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.k, self.l2 = design, options.sparsity or design.features, options.fixed_l2
        self.mean, variance = design.column_moments()
        self.inverse_spread = torch.where(variance > 0, variance.rsqrt(), 0.0)
        self.allowed: Tensor | None = None

    def step(self, theta: Tensor, residuals: Tensor, mask: Tensor, kept: Tensor) -> Move:
        gradient, squares = self.design.gradient(residuals, mask)
        steepness = (gradient[:, :-1] - self.mean * gradient[:, -1:]).abs() * self.inverse_spread
        columns = steepness.masked_fill(theta[:, :-1] != 0, math.inf).topk(min(2 * self.k, len(self.mean))).indices
        system = _Subsystem(self, columns, mask, theta, gradient)

        current = system.start[:, :-1] != 0
        if self.allowed is None:
            wide, _, equations = system.solve(torch.ones_like(current))
            largest = equations.scaled_weights(wide).abs().topk(self.k).indices
            proposal = torch.zeros_like(current).scatter_(1, largest, True)
            support = torch.where(system.solve(proposal)[1] >= system.solve(current)[1], proposal, current)
        else:
            support = self.allowed.gather(1, columns)
        solution, gain, _ = system.solve(support)

        theta = torch.zeros_like(theta).scatter_(1, system.places, solution)
        return Move(theta, gain.abs(), squares, support.sum(1, keepdim=True).double() + self.design.intercept)

    def tuned_on(self, theta: Tensor, mask: Tensor, noise: Tensor) -> "Sparse | None":
        """Drop the weights that chance would have found among this many features: those with t² < 2 log p."""
        if self.l2 is not None:
            return None
        system, support = self._on_support(theta, mask)
        price = 2 * math.log(len(self.mean)) * noise
        worth = (system.start[:, :-1] ** 2 / self._variances(system, support)).where(support, 0.0)
        strong = support & ((worth > price) | (worth == worth.amax(1, keepdim=True)))
        # Correlated columns can each look idle and still matter together.
        harmless = -system.solve(strong)[1] <= price * (support & ~strong).sum(1, keepdim=True)
        update, none = copy.copy(self), torch.zeros_like(theta[:, :-1], dtype=torch.bool)
        update.allowed = none.scatter_(1, system.places[:, :-1], torch.where(harmless, strong, support))
        return update

    def penalty(self, mask: Tensor) -> Tensor:
        return self.design.zero.expand(len(mask), 1)

    def on(self, design: Design) -> "Sparse":
        update = copy.copy(self)
        update.design = design
        return update

    def variances(self, theta: Tensor, mask: Tensor) -> Tensor:
        system, support = self._on_support(theta, mask)
        return torch.zeros_like(theta[:, :-1]).scatter_(1, system.places[:, :-1], self._variances(system, support))

    def _on_support(self, theta: Tensor, mask: Tensor) -> tuple["_Subsystem", Tensor]:
        columns = theta[:, :-1].abs().topk(self.k).indices
        return _Subsystem(self, columns, mask, theta, torch.zeros_like(theta)), theta.gather(1, columns) != 0

    @staticmethod
    def _variances(system: "_Subsystem", support: Tensor) -> Tensor:
        return system.solve(support)[2].variances()


class _Subsystem:
    """Least squares among a few columns that include the support of `theta`."""

    def __init__(self, update: Sparse, columns: Tensor, mask: Tensor, theta: Tensor, gradient: Tensor) -> None:
        self.design = update.design
        self.places = torch.nn.functional.pad(columns, (0, 1), value=theta.shape[1] - 1)
        self.gram = _column_gram(self.design, columns, mask)
        self.start, self.gradient = theta.gather(1, self.places), gradient.gather(1, self.places)
        self.penalty = (update.l2 or 0.0) / self.design.scale[columns] ** 2

    def solve(self, support: Tensor) -> tuple[Tensor, Tensor, NormalEquations]:
        """The best coefficients on `support`, by how much they lower the loss, and their equations."""
        used = torch.nn.functional.pad(support, (0, 1), value=True)
        equations = NormalEquations(self.gram * used[:, None] * used[..., None], self.design.intercept, torch.float64)
        equations.factor(self.penalty * equations.inverse_scale**2)
        solution, _ = equations.solve(self.start * used, self.gradient + self._times_gram(self.start * ~used))
        step = solution - self.start
        gain = (step * (2 * self.gradient - self._times_gram(step))).sum(1, keepdim=True)
        cost = (self.penalty * (solution**2 - self.start**2)[:, :-1]).sum(1, keepdim=True)
        return solution, gain - cost, equations

    def _times_gram(self, theta: Tensor) -> Tensor:
        return (self.gram @ theta[..., None])[..., 0]


def _column_gram(design: Design, columns: Tensor, mask: Tensor) -> Tensor:
    """The group's Gram of a few `columns` per output, over the kept rows."""
    outputs, k = columns.shape
    gram = torch.zeros(outputs, k + 1, k + 1, dtype=torch.float64, device=design.device)
    for place, chunk in design.chunks(outputs * k):
        X = torch.nn.functional.pad(chunk.T[columns].double(), (0, 0, 0, 1), value=1.0)
        gram += (X * design.row_weights(mask[:, place], place)[:, None]) @ X.mT
    return design.group.sum(gram)
