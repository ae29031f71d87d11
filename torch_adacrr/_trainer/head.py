"""The trainer's head: its outputs, its classes, and writing it. A head that is refused stays as it was."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._core.numerics import converted
from .._results import ClassificationResult, Result

Head = tuple[Tensor, Tensor]  # the weight and the bias
# The logit of a class that no row has lies this far below the mean of the others.
ABSENT_GAP = 20.0


def layer_of(head: Any) -> nn.Linear:
    """Return the `nn.Linear` inside what Fabric, Accelerate, DDP or `torch.compile` has wrapped round it."""
    layer = head
    while isinstance(layer, nn.Module) and type(layer) is not type(inner := _unwrapped(layer)):
        layer = inner
    if not isinstance(layer, nn.Linear):
        raise TypeError(f"`head` must be an nn.Linear or None, got {type(head).__name__}.")
    return layer


def _unwrapped(module: nn.Module) -> Any:
    return getattr(module, "_orig_mod", getattr(module, "module", module))


def is_replicated(head: nn.Module) -> bool:
    """Return whether other processes hold copies of the head, which DDP keeps equal only through gradients."""
    wrappers = (part for part in head.modules() if isinstance(part, nn.parallel.DistributedDataParallel))
    return any(wrapper.process_group.size() > 1 for wrapper in wrappers)


def forward(X: Tensor, head: Head) -> Tensor:
    return torch.addmm(head[1], X, head[0].T)


def pruned(weight: Tensor, variances: Tensor, count: int | None) -> Tensor:
    """Keep only the `count` weights of each output that move it most."""
    if count is None or count >= len(variances):
        return weight
    columns = (weight.square() * variances).topk(count).indices
    return torch.zeros_like(weight).scatter_(1, columns, weight.gather(1, columns))


def head_from(result: Result, outputs: int, classes: Tensor | None) -> Head:
    """Return the result's head with this many `outputs`, if it can be. `classes` are its classes' outputs."""
    weight, bias = result.weight, result.bias
    if not isinstance(result, ClassificationResult):
        return weight, bias
    if len(weight) == 1:  # a reward is the second logit less the first
        return pad(weight, (0, 0, outputs - 1, 0)), pad(bias, (outputs - 1, 0))
    if outputs == 1 and len(weight) == 2:
        return weight.diff(dim=0), bias.diff()
    if classes is None or outputs < len(weight):
        return weight, bias
    classes = classes.to(weight.device)
    absent_weight, absent_bias = weight.mean(0).repeat(outputs, 1), (bias.mean() - ABSENT_GAP).repeat(outputs)
    return absent_weight.index_copy_(0, classes, weight), absent_bias.index_copy_(0, classes, bias)


def check_inputs(features: int, X: Tensor, *devices: torch.device) -> None:
    if features != X.shape[1]:
        raise ValueError(f"`X` must have the head's {features} features, got {X.shape[1]}.")
    if len(set(devices)) > 1:
        raise ValueError(f"`X` and `head` must be on the same device, got {devices[0]} and {devices[1]}.")


def check_shape(weight: Tensor, outputs: int, features: int) -> None:
    if weight.shape != (outputs, features):
        raise ValueError(
            f"`head` must have {weight.shape[1]} inputs and {len(weight)} outputs (one per target or class), "
            f"got {features} and {outputs}."
        )


def refuse_overflow(weight: Tensor, bias: Tensor) -> None:
    if not math.isfinite(torch.cat([weight, bias[:, None]], 1).abs_().max().item()):
        advice = "Give the head a wider dtype, scale the targets down, or lower `lr` if you set one."
        raise FloatingPointError(f"The weights overflow {weight.dtype}, so the head was left as it was. {advice}")


def write_head(head: nn.Linear, weight: Tensor, bias: Tensor) -> None:
    check_shape(weight, head.out_features, head.in_features)
    weight, bias = (converted(part, head.weight) for part in (weight, bias))
    refuse_overflow(weight, bias)
    head.weight.copy_(weight)
    if head.bias is not None:
        head.bias.copy_(bias)
