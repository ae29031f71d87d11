"""Shields the numerics from the caller's torch settings, and those settings from the numerics."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")


@contextmanager
def plain_numerics() -> Iterator[None]:
    """No autograd, inference mode or autocast. All three are local to the thread, and are restored on the way out."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device_type in ("cpu", "cuda", "xpu", "mps"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def seeded(seed: int, device: torch.device = CPU) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(seed) % 2**63)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Float32 for the narrow floats and booleans. Float64 for the rest, as integers may be as large as timestamps."""
    narrow = dtype.itemsize < 8 if dtype.is_floating_point else dtype.itemsize < 4
    return torch.float32 if narrow else torch.float64


def working_device(device: torch.device) -> torch.device:
    """MPS has no float64, so its rows are worked on by the CPU, a chunk at a time."""
    return CPU if device.type == "mps" else device


def to_device(tensor: Tensor, device: torch.device | str) -> Tensor:
    """MPS has no float64, so that is narrowed on the way there."""
    narrow = tensor.dtype == torch.float64 and torch.device(device).type == "mps"
    return (tensor.float() if narrow else tensor).to(device)


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """Return the tensor with the dtype and device of `like`. MPS cannot move and widen a tensor in one call."""
    return to_device(tensor, like.device).to(like.dtype)


def exact_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Float64 where float32 products are rounded to TF32 or less. It tries one: the settings cannot be read safely."""
    if dtype != torch.float32 or device.type == "mps":
        return dtype
    probe = torch.full((64, 64), 1 + 2**-16, dtype=dtype, device=device)
    return dtype if (probe @ probe)[0, 0] > 64 else torch.float64


@functools.lru_cache(maxsize=16)
def constant(value: float, device: torch.device) -> Tensor:
    """Return a float32 scalar on the device. Given a Python number, `where` would make one at every call."""
    return torch.full((), value, dtype=torch.float32, device=device)


def count_alike(keys: Tensor) -> Tensor:
    """For each key, how many along the last dimension equal it. Unlike `unique`, it does not sync."""
    ordered, keys = keys.sort().values, keys.contiguous()
    return torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)


def as_bits(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the tensor's memory as a flat tensor of `dtype`. `contiguous` would leave one element its stride."""
    flat = tensor.detach().reshape(-1)
    return (flat if flat.stride(0) == 1 else flat.clone(memory_format=torch.contiguous_format)).view(dtype)


def on_host(*values: Any) -> list[Any]:
    """Return the values with their tensors on the CPU. Those of one device cross together, in one host sync."""
    away = [value for value in values if isinstance(value, Tensor) and value.device != CPU]
    if len(away) < 2 or len({tensor.device for tensor in away}) > 1:
        return [value.detach().to(CPU) if isinstance(value, Tensor) else value for value in values]
    packed = torch.cat([as_bits(tensor, torch.uint8) for tensor in away]).to(CPU)
    parts = zip(away, packed.split([tensor.numel() * tensor.itemsize for tensor in away]), strict=True)
    copies = {id(tensor): part.clone().view(tensor.dtype).view(tensor.shape) for tensor, part in parts}
    return [copies.get(id(value), value) for value in values]
