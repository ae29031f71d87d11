"""The largest eigenvalue by power iteration, which sizes a gradient step."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.numerics import CPU, seeded
from .rows import Rows


def largest_eigenvalue(multiply: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Of the symmetric operator `multiply`, which acts on the last dimension of tensors such as `like`."""
    vector = torch.randn(like.shape[-1], generator=seeded(0), device=CPU, dtype=torch.float32).to(like).expand_as(like)
    tiny = torch.finfo(like.dtype).tiny
    for _ in range(16):  # enough to come within a factor of two, which is all that a stable step needs
        vector = multiply(vector / vector.norm(dim=-1, keepdim=True).clamp(min=tiny))
    return vector.norm(dim=-1, keepdim=True).clamp(min=tiny)


def curvature(rows: Rows, intercept: bool) -> Tensor:
    """The largest eigenvalue of `XᵀX / n`, with a column of ones if there is an intercept."""

    def multiply(vector: Tensor) -> Tensor:
        product = torch.zeros_like(vector)
        for _, chunk in rows.chunks():
            image = chunk @ vector[:-1].to(chunk) + intercept * vector[-1].to(chunk)
            product[:-1] += image @ chunk
            product[-1] += intercept * image.sum()
        return product / rows.total

    return largest_eigenvalue(multiply, torch.empty(rows.features + 1, dtype=torch.float64, device=rows.device))
