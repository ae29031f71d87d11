"""Shields the numerics from the caller's torch settings, and those settings from the numerics."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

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
