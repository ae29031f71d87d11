"""Gradient steps that need no learning rate: whiten the gradient, and take the batch's Newton step along it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.numerics import CPU, seeded
from .._core.record import Record
from .._core.scales import floored
from .._loop.options import Options
from .head import Head, predict, pruned
from .losses import Loss

# This many principal axes are damped to the level of the last of them. Embeddings have a few very long ones.
AXES = 32
# Steps start at their full size, and then fall as in a running mean that began with this many rows for each feature.
ROWS_PER_FEATURE = 4
# A head that is sure has no curvature, so a step changes a row's logits by at most about this much.
LOGIT_STEP = 4.0


@dataclass(frozen=True, eq=False)
class Whitening(Record):
    """Running estimates over the kept rows, so that no row need be stored."""

    mean: Tensor
    variances: Tensor
    signal: Tensor  # each column's mean squared covariance with the targets, in a batch
    sketch: Tensor  # (features, axes): the standardised rows' principal axes, each as long as their spread along it
    rows: Tensor

    @classmethod
    def none(cls, X: Tensor) -> "Whitening":
        shape, zeros = (X.shape[1], min(AXES, X.shape[1])), X.new_zeros(X.shape[1])
        sketch = 1e-3 * torch.randn(shape, generator=seeded(0), device=CPU, dtype=torch.float32).to(X)
        return cls(zeros, zeros, zeros, sketch, X.new_zeros(()))

    def updated(self, X: Tensor, loss: Loss, mask: Tensor, intercept: bool, earlier: float) -> "Whitening":
        """Take in a batch, beside at most `earlier` of the rows before it."""
        kept, before = mask.any(1).to(X.dtype), self.rows.clamp(max=max(earlier, 1))
        weights = kept / (rows := before + kept.sum()).clamp(min=1)
        old, mean = before / rows.clamp(min=1), self.mean + intercept * weights @ (X - self.mean)
        variances = old * (self.variances + (self.mean - mean).square()) + weights @ (X - mean).square()
        centred = (X - intercept * kept @ X / kept.sum().clamp(min=1)) * kept[:, None]
        signal = old * self.signal + (centred.T @ loss.targets.where(mask, 0.0)).square().sum(1) / rows.clamp(min=1)
        moments = Whitening(mean, variances, signal, self.sketch, rows)
        # Orthogonal iteration, on the new rows and a sketch that stands for the old ones.
        Z = torch.cat([(X - mean) * moments.inverse_scales() * weights.sqrt()[:, None], old.sqrt() * self.sketch.T])
        axes = self.sketch
        for _ in range(2):
            axes = torch.linalg.qr(Z.T @ (Z @ axes) + 1e-6 * axes).Q
        return Whitening(mean, variances, signal, axes * (Z @ axes).norm(dim=0).clamp(min=1e-3), rows)

    def inverse_scales(self) -> Tensor:
        varies = self.variances > (4 * torch.finfo(self.mean.dtype).eps * self.mean).square()
        scales = floored(self.variances.sqrt() * varies, (self.signal / self.variances).where(varies, 0.0))
        return scales.reciprocal().where(varies, 0.0)

    def step(
        self, X: Tensor, loss: Loss, mask: Tensor, head: Head, options: Options, ridge: Tensor, earlier: float
    ) -> Head:
        """Return the head after a step. `ridge` is this batch's share of the penalty on each standardised weight."""
        inverse, outputs = self.inverse_scales(), predict(X, head)
        Z, errors = (X - self.mean) * inverse, loss.errors(outputs, mask)
        gradient = errors.T @ Z - ridge * (head[0] / inverse).where(inverse > 0, 0.0)
        direction, for_bias = gradient, errors.sum(0) * options.fit_intercept
        if options.sparsity is None:  # damping would mix the columns that are to be pruned with the others
            lengths = self.sketch.square().sum(0)
            spectrum = lengths + 1 + X.shape[1] / self.rows.clamp(min=1)
            direction = gradient - gradient @ self.sketch * ((1 - spectrum.min() / spectrum) / lengths) @ self.sketch.T

        move = Z @ direction.T + for_bias
        slope, largest = (gradient * direction).sum(1) + for_bias.square(), (move * mask).abs()
        curvature = loss.curvature(outputs, move, mask) + (ridge * direction.square()).sum(1)
        if loss.kind == "softmax":
            slope, curvature, largest = slope.sum(), curvature.sum(), largest.amax(1, keepdim=True)
        size = slope / curvature.clamp(min=torch.finfo(X.dtype).tiny)
        if loss.kind != "squared":
            size = size.minimum(LOGIT_STEP * mask.sum(0) / largest.sum(0)).nan_to_num(0.0)
        size = size / (1 + earlier / (ROWS_PER_FEATURE * X.shape[1] + 2 * len(X)))
        weight = pruned(head[0] + size[:, None] * direction * inverse, self.variances, options.sparsity)
        return weight, head[1] + size * for_bias - (weight - head[0]) @ self.mean


def better_start(X: Tensor, loss: Loss, mask: Tensor, head: Head, intercept: bool) -> Head:
    """Return the head, or zeros if those fit better. On large raw features a random head is very far off."""
    losses = []
    for outputs in (predict(X, head), torch.zeros_like(loss.targets)):
        residuals = loss.residuals(outputs).where(mask, 0.0)
        if loss.kind == "squared":
            residuals = (residuals - intercept * mask * residuals.sum(0) / mask.sum(0).clamp(min=1)).square()
        losses.append(residuals.sum(0))
    return head[0] * (losses[0] <= losses[1])[:, None], head[1] * (losses[0] <= losses[1])
