"""Gradient steps that need no learning rate: whiten the gradient, and take the batch's Newton step along it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.numerics import CPU, seeded
from .._core.record import Record
from .._core.scales import floored
from .._loop.options import Options
from .head import Head, forward, pruned
from .losses import Loss

# This many principal axes are damped to the level of the last of them. Embeddings have a few very long ones.
AXES = 32
# The axes are found on about this many rows.
AXES_ROWS = 2048
# Steps start at their full size, and then fall as in a running mean that began with this many rows for each feature.
ROWS_PER_FEATURE = 4
# A head that is sure has no curvature, so a step changes a row's logits by at most about this much.
LOGIT_STEP = 4.0


@dataclass(frozen=True, eq=False)
class Whitener(Record):
    """The columns' scales and their longest axes. It is made from the stored rows at each refit."""

    mean: Tensor
    inverse: Tensor  # of each column's scale, or zero if it does not vary
    axes: Tensor  # (features, axes), of the standardised rows
    damping: Tensor  # (axes, features): the share of each axis that is taken out of a gradient
    penalty: Tensor  # (1 or outputs, features): its gradient on the standardised weights is this times the raw ones
    on_standardised: Tensor  # the same penalty, for standardised weights

    @classmethod
    def of(cls, X: Tensor, loss: Loss, mask: Tensor, options: Options, tuned: Tensor) -> "Whitener":
        """`tuned` is the penalty of the last fit, on standardised weights."""
        kept = mask.any(1).to(X.dtype)
        rows = kept.sum().clamp(min=1)
        mean = options.fit_intercept * (X * kept[:, None]).sum(0) / rows
        centred = (X - mean).mul_(kept[:, None])
        variances, signal = centred.square().sum(0) / rows, (centred.T @ loss.targets.where(mask, 0.0)).square().sum(1)
        varies = variances > (4 * torch.finfo(X.dtype).eps * mean).square()
        inverse = floored(variances.sqrt() * varies, (signal / variances).where(varies, 0.0)).reciprocal()
        inverse = inverse.where(varies, 0.0)

        every = len(X) // AXES_ROWS + 1
        Z, shape = centred[::every] * inverse * (every / rows).sqrt(), (X.shape[1], min(AXES, X.shape[1]))
        axes = torch.randn(shape, generator=seeded(0), device=CPU, dtype=torch.float32).to(X)
        for _ in range(4):
            axes = torch.linalg.qr(Z.T @ (Z @ axes) + 1e-6 * axes).Q
        spectrum = (Z @ axes).square().sum(0) + 1 + X.shape[1] * every / rows
        # Damping would mix the columns that are to be pruned with the others.
        damping = (1 - spectrum.min() / spectrum)[:, None] * axes.T * (options.sparsity is None)
        penalty = (options.fixed_l2 or 0.0) * inverse.square() + tuned
        return cls(mean, inverse, axes, damping, (penalty / inverse).where(varies, 0.0), penalty)

    def step(
        self,
        X: Tensor,
        loss: Loss,
        mask: Tensor,
        head: Head,
        outputs: Tensor,
        options: Options,
        shares: tuple[float, float],
    ) -> Head:
        """Return the head after a step. `shares` are this batch's of the penalty, and of a full step."""
        Z, (errors, predictions) = (X - self.mean).mul_(self.inverse), loss.errors(outputs, mask)
        gradient = torch.addmm(self.penalty * head[0], errors.T, Z, beta=-shares[0])
        direction = torch.addmm(gradient, gradient @ self.axes, self.damping, alpha=-1)
        for_bias = errors.sum(0) if options.fit_intercept else torch.zeros_like(head[1])

        move = torch.addmm(for_bias, Z, direction.T).mul_(mask)
        slope = (gradient * direction).sum(1).addcmul_(for_bias, for_bias)
        curvature = loss.curvature(predictions, move).add_(
            (self.on_standardised * direction**2).sum(1), alpha=shares[0]
        )
        if loss.kind == "softmax":
            size = (slope.sum() / curvature.sum()).minimum(LOGIT_STEP * mask.sum(0) / move.abs().amax(1).sum())
        else:
            size = slope / curvature
            size = size if loss.kind == "squared" else size.minimum(LOGIT_STEP * mask.sum(0) / move.abs().sum(0))
        size = size.nan_to_num_(0.0, 0.0).mul_(shares[1])
        weight = torch.addcmul(head[0], size[:, None] * direction, self.inverse)
        if options.sparsity is not None:
            weight = pruned(weight, self.inverse.pow(-2).nan_to_num(posinf=0.0), options.sparsity)
        return weight, torch.addcmul(head[1], size, for_bias).sub_((weight - head[0]).mul_(self.mean).sum(1))


def better_start(X: Tensor, loss: Loss, mask: Tensor, head: Head, intercept: bool) -> Head:
    """Return the head, or zeros if those fit these rows better. On large raw features a random head is very far off.

    For real targets the bias is made exact, as a step of one size cannot serve both it and the weights.
    """
    found = []
    for own in (head, (torch.zeros_like(head[0]), torch.zeros_like(head[1]))):
        residuals, shift = loss.residuals(forward(X, own)).where(mask, 0.0), 0.0 * own[1]
        if loss.kind == "squared":
            shift = intercept * residuals.sum(0) / mask.sum(0).clamp(min=1)
            residuals = (residuals - mask * shift).square()
        found.append((residuals.sum(0), own[1] + shift))
    stays = found[0][0] <= found[1][0]
    return head[0] * stays[:, None], found[0][1].where(stays, found[1][1])
