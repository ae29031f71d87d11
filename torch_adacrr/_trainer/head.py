"""Checking and writing the trainer's head. A head that is refused stays as it was."""

import torch
from torch import Tensor, nn

from .._core.numerics import converted

Head = tuple[Tensor, Tensor]  # the weight and the bias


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
