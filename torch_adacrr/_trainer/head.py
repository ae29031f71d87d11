"""Checking and writing the trainer's head. A head that is refused stays as it was."""

import torch
from torch import Tensor, nn

from .._classes.head.constrained import largest_weights as largest_weights
from .._core.numerics import converted
from .._results import ClassificationResult, Result

Head = tuple[Tensor, Tensor]  # the weight and the bias
# The logit of a class that no row has lies this far below the mean of the others.
ABSENT_GAP = 20.0


def head_from(result: Result, outputs: int, by_number: bool) -> Head:
    """Return the result's head with this many `outputs`, if it can be. With `by_number`, class `i` is output `i`."""
    weight, bias = result.weight, result.bias
    if not isinstance(result, ClassificationResult):
        return weight, bias
    if outputs == 1 and len(weight) == 2:
        return weight.diff(dim=0), bias.diff()
    classes = result.classes
    if not (by_number and isinstance(classes, Tensor) and classes[0] >= 0 and classes[-1] < outputs):
        return weight, bias
    absent_weight, absent_bias = weight.mean(0).repeat(outputs, 1), (bias.mean() - ABSENT_GAP).repeat(outputs)
    return absent_weight.index_copy_(0, classes.long(), weight), absent_bias.index_copy_(0, classes.long(), bias)


def check_features(weight: Tensor, features: int, device: torch.device) -> None:
    if weight.shape[1] != features:
        raise ValueError(f"`X` must have the head's {weight.shape[1]} features, got {features}.")
    if weight.device != device:
        raise ValueError(f"`X` and `head` must be on the same device, got {device} and {weight.device}.")


def check_finite(weight: Tensor, bias: Tensor) -> None:
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise FloatingPointError(f"The weights overflow {weight.dtype}, so the head was left as it was. Lower `lr`.")


def write_head(head: nn.Linear, weight: Tensor, bias: Tensor) -> None:
    if weight.shape != head.weight.shape:
        raise ValueError(
            f"`head` must have {weight.shape[1]} inputs and {len(weight)} outputs (one per target or class), "
            f"got {head.in_features} and {head.out_features}."
        )
    weight, bias = (converted(part, head.weight) for part in (weight, bias))
    check_finite(weight, bias)
    head.weight.copy_(weight)
    if head.bias is not None:
        head.bias.copy_(bias)
