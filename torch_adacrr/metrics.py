"""Metrics on masks, which add up correctly over batches and processes."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

__all__ = ["KeptFraction", "NoiseDetection"]


class _Counts(Metric):
    full_state_update = False
    is_differentiable = False
    counts: Tensor

    def __init__(self, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("counts", torch.zeros(size, dtype=torch.int64), dist_reduce_fx="sum")


class KeptFraction(_Counts):
    """The share of labels kept. Call `update(mask)`, then `compute()`. It is zero until a row is seen."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(2, **kwargs)

    def update(self, mask: Tensor) -> None:
        _check_mask("mask", mask)
        self.counts = self.counts + torch.stack([mask.sum(), (~mask).sum()])

    def update_counts(self, kept: int, dropped: int) -> None:
        """Add rows that are already counted."""
        self.update(self.counts.new_zeros(0, dtype=torch.bool))  # torchmetrics tracks updates through this method
        self.counts = self.counts + self.counts.new_tensor([kept, dropped])

    def compute(self) -> Tensor:
        return self.counts[0] / self.counts.sum().clamp(min=1)


class NoiseDetection(_Counts):
    """How well the dropped rows match the truly wrong ones.

    Call `update(mask, is_clean)`. `compute()` gives a dict of `precision`, `recall` and `f1`, each zero if undefined.
    """

    higher_is_better = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(3, **kwargs)

    def update(self, mask: Tensor, is_clean: Tensor) -> None:
        _check_mask("mask", mask)
        _check_mask("is_clean", is_clean)
        if mask.shape != is_clean.shape:
            raise ValueError(
                f"`is_clean` must be shaped like `mask`, {tuple(mask.shape)}, got {tuple(is_clean.shape)}."
            )
        self.counts = self.counts + torch.stack([(~mask & ~is_clean).sum(), (~mask).sum(), (~is_clean).sum()])

    def compute(self) -> dict[str, Tensor]:
        found, dropped, wrong = self.counts
        return {
            "precision": found / dropped.clamp(min=1),
            "recall": found / wrong.clamp(min=1),
            "f1": 2 * found / (dropped + wrong).clamp(min=1),
        }


def _check_mask(name: str, mask: Tensor) -> None:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(f"`{name}` must be a boolean tensor, got {getattr(mask, 'dtype', type(mask).__name__)}.")
