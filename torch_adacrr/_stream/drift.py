"""Noticing that new rows are no longer like the stored ones, as when they come sorted or the backbone trains.

A normalisation layer can hide that from these moments, so `epochs.py` also asks whether other weights are learning.
"""

import torch
from torch import Tensor

from .._core.numerics import CPU, seeded
from .._rows.fingerprint import row_hashes

# Features are stale once their moments have moved by this many squared deviations, beyond what luck would give.
STALE_DRIFT = 0.02
# The mean of a column has shifted once it moves by this many standard errors.
SHIFT_DEVIATIONS = 5.0
# About this many batches of an epoch each give this many rows to compare.
LOOKS, ROWS = 16, 64


class Drift:
    """Collects a few of an epoch's features, and compares them with older ones."""

    hashed: tuple[Tensor, Tensor] | None = None  # the older features, and their hashes

    def begin_epoch(self, batches: float, older: Tensor | None) -> None:
        """`older` are the features to compare with, if the stored ones are about to be replaced by this epoch's."""
        self.older = None if older is None else older[:: len(older) // 2048 + 1].to(CPU, copy=True)
        self.recent: list[Tensor] = []
        self.batches, self.batches_per_look = 0, max(1, int(min(batches, 1e6)) // LOOKS)

    def saw(self, X: Tensor) -> None:
        self.batches += 1
        if self.batches % self.batches_per_look == 0 and len(self.recent) < 2 * LOOKS:
            self.recent.append(X[:ROWS].clone())

    def compare(self, stored: Tensor) -> tuple[bool, bool]:
        """Return whether the features have drifted, and whether any row came with exactly the features that it had."""
        if not self.recent:
            return False, False
        older, recent = stored if self.older is None else self.older, torch.cat(self.recent).to(CPU)
        if self.hashed is None or self.hashed[0] is not older:
            self.hashed = older, row_hashes(older).to(CPU)
        fixed = bool(torch.isin(row_hashes(recent), self.hashed[1]).any())
        return not fixed and has_drifted(older, recent), fixed


def has_shifted(values: Tensor, is_new: Tensor) -> bool:
    """Return whether the mean of any column differs between the new rows and the others."""
    centred = (values - values.nanmean(0)).float().nan_to_num_(0.0, 0.0, 0.0)
    contrast = torch.nn.functional.normalize(is_new.float() - is_new.float().mean(), dim=0).to(centred.device)
    return bool(((contrast @ centred).abs() > SHIFT_DEVIATIONS * centred.norm(dim=0) / len(values) ** 0.5).any())


def has_drifted(stored: Tensor, recent: Tensor) -> bool:
    """Augmentation and dropout change each row, but not the rows' means, variances or correlations."""
    stored = stored[:: len(stored) // 2048 + 1].to(CPU).float()
    centre, spread = stored.mean(0), stored.std(0).clamp(min=1e-12)
    direction = torch.randn(stored.shape[1], generator=seeded(0), device=CPU, dtype=torch.float32)

    def moments(X: Tensor) -> Tensor:
        Z = ((X.float() - centre) / spread).clamp(-5, 5)
        return torch.cat([Z, Z.abs(), Z * (Z @ direction).sign()[:, None]], 1)

    before, after = moments(stored), moments(recent)
    moved = ((after.mean(0) - before.mean(0)).square() / before.var(0).clamp(min=0.1)).nanmean()
    return bool(moved > STALE_DRIFT + 4 * (1 / len(before) + 1 / len(after)))
