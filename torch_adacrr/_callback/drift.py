"""Noticing that the head's inputs are no longer like the stored ones, as when the backbone trains."""

import torch
from torch import Tensor

from .._core.numerics import CPU, seeded

# Features are stale once their moments have moved by this many squared deviations, beyond what luck would give.
STALE_DRIFT = 0.02


def has_drifted(stored: Tensor, recent: Tensor) -> bool:
    """Augmentation and dropout change each row, but not the rows' means, variances or correlations."""
    stored = stored[:: len(stored) // 2048 + 1].float()
    centre, spread = stored.mean(0), stored.std(0).clamp(min=1e-12)
    direction = torch.randn(stored.shape[1], generator=seeded(0), device=CPU, dtype=torch.float32)

    def moments(X: Tensor) -> Tensor:
        Z = ((X.float() - centre) / spread).clamp(-5, 5)
        return torch.cat([Z, Z.abs(), Z * (Z @ direction).sign()[:, None]], 1)

    before, after = moments(stored), moments(recent)
    moved = ((after.mean(0) - before.mean(0)).square() / before.var(0).clamp(min=0.1)).nanmean()
    return bool(moved > STALE_DRIFT + 4 * (1 / len(before) + 1 / len(after)))
