"""The loss of each task: squared error, or the cross-entropy of a softmax or of one sigmoid for each output."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy


class Loss(NamedTuple):
    kind: str  # squared, softmax or sigmoid
    targets: Tensor  # (rows, outputs), in which a class is a row of indicators

    @classmethod
    def of(cls, y: Tensor, task: str, outputs: int, like: Tensor) -> "Loss":
        """`y` is as the filter stores it. A head with one output for two classes gives the logit of class 1."""
        kind = "squared" if task == "regression" else "sigmoid" if task == "multilabel" or outputs == 1 else "softmax"
        if kind == "softmax" and not y.is_floating_point():
            return cls(kind, like.new_zeros(len(y), outputs).scatter_(1, y, 1.0))
        return cls(kind, y.to(like.dtype))

    def residuals(self, outputs: Tensor) -> Tensor:
        """Return target minus prediction, or the cross-entropy. A softmax has one column."""
        if self.kind == "softmax":
            return cross_entropy(outputs, self.targets, reduction="none")[:, None]
        if self.kind == "sigmoid":
            return binary_cross_entropy_with_logits(outputs, self.targets, reduction="none")
        return self.targets - outputs

    def errors(self, outputs: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return minus the gradient of the kept rows' loss by the outputs, and the predictions."""
        if self.kind != "squared":
            outputs = outputs.sigmoid() if self.kind == "sigmoid" else outputs.softmax(1)
        return (self.targets - outputs).masked_fill_(~mask, 0.0), outputs

    def curvature(self, predictions: Tensor, move: Tensor) -> Tensor:
        """Return the second derivative of the loss along a `move` of the outputs, for each output."""
        if self.kind == "softmax":
            move = move - (predictions * move).sum(1, keepdim=True)
        squares = torch.square(move)
        if self.kind == "squared":
            return squares.sum(0)
        return squares.mul_(predictions if self.kind == "softmax" else predictions * (1 - predictions)).sum(0)
