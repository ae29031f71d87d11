"""The loss of each task: squared error, or the cross-entropy of a softmax or of one sigmoid for each output."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from .._classes.labels.forms import one_hot
from .._inputs.batch_labels import Targets


class Loss(NamedTuple):
    kind: str  # squared, softmax or sigmoid
    targets: Tensor  # (rows, outputs), in which a class is a row of indicators

    @classmethod
    def of(cls, labels: Targets, task: str, outputs: int, like: Tensor) -> "Loss":
        """A head with one output for two classes gives the logit of class 1."""
        y = labels.y.to(like.device)
        if task == "regression":
            return cls("squared", y.to(like.dtype))
        if not y.is_floating_point():
            y = one_hot(y[:, 0], max(outputs, 2))[:, -outputs:]
        return cls("softmax" if task == "classification" and outputs > 1 else "sigmoid", y.to(like).nan_to_num(0.0))

    def residuals(self, outputs: Tensor) -> Tensor:
        """Return target minus prediction, or the cross-entropy. A softmax has one column."""
        if self.kind == "softmax":
            return -(self.targets * outputs.log_softmax(1)).sum(1, keepdim=True)
        if self.kind == "sigmoid":
            return binary_cross_entropy_with_logits(outputs, self.targets, reduction="none")
        return self.targets - outputs

    def errors(self, outputs: Tensor, mask: Tensor) -> Tensor:
        """Return minus the gradient of the kept rows' loss by the outputs."""
        return (self.targets - self._predictions(outputs)).where(mask, 0.0)

    def curvature(self, outputs: Tensor, move: Tensor, mask: Tensor) -> Tensor:
        """Return the second derivative of the kept rows' loss along a `move` of the outputs, for each output."""
        p = self._predictions(outputs)
        if self.kind == "softmax":
            return (mask * p * (move - torch.linalg.vecdot(p, move)[:, None]).square()).sum(0)
        return (mask * move.square() * (p * (1 - p) if self.kind == "sigmoid" else 1)).sum(0)

    def _predictions(self, outputs: Tensor) -> Tensor:
        if self.kind == "squared":
            return outputs
        return outputs.sigmoid() if self.kind == "sigmoid" else outputs.softmax(1)
