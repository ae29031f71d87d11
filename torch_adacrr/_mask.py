"""The mask as an object that remembers its options."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import _buckets, functional


@dataclass(frozen=True)
class AdaHTMask:
    """`functional.adaht_mask` with its options fixed, for `loss[mask(residuals)].mean()` in any training loop."""

    interval: float | Tensor | None = None
    gamma: float = _buckets.GAMMA
    jitter: float = _buckets.JITTER
    dim: int = 0

    def __post_init__(self) -> None:
        functional._check_options(self.interval, self.gamma, self.jitter)

    def __call__(self, residuals: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return functional.adaht_mask(
            residuals, self.interval, gamma=self.gamma, jitter=self.jitter, dim=self.dim, generator=generator
        )
