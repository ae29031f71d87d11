"""Residuals to mask: the adaptive hard thresholding operator (AdaHT), as a pure tensor function."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from . import buckets, cut
from .checks import check_number
from .numerics import converted


def adaht_mask(
    residuals: Tensor,
    interval: float | Tensor | None = None,
    *,
    gamma: float = buckets.GAMMA,
    jitter: float = buckets.JITTER,
    dim: int = 0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return a boolean mask shaped like `residuals`, `True` for the rows to keep.

    Rows fall into buckets of width `interval` by magnitude. The cut is the midpoint of the first bucket `j` that
    holds fewer than `gamma * n / (j * log n)` rows, moved for each row by a uniform draw of up to `jitter` intervals.
    A residual that is not finite is dropped. There is no gradient and no host sync.

    Args:
        residuals: Signed errors, or any score that is near zero for a good row.
        interval: The bucket width: a positive number, or a tensor with one per problem. A tensor's values are not
            checked, as that would sync: a problem whose width is not positive keeps nothing. `None` picks the width
            that puts the cut where least squares on the kept rows has least variance; `gamma` then plays no part.
        gamma: Above 1. The larger it is, the sooner a bucket counts as sparse.
        jitter: The half-width of the random move, in [0, 0.5].
        dim: Samples run along this dimension. The others are independent problems.
        generator: The source of the draws. With `None` they are hashed from the residuals and their positions, so the
            global generator is never touched.
    """
    _check_options(interval, gamma, jitter)
    if not isinstance(residuals, Tensor) or residuals.is_complex() or residuals.dtype == torch.bool:
        raise TypeError(f"`residuals` must be a real tensor, got {getattr(residuals, 'dtype', type(residuals))}.")
    if not -residuals.ndim <= dim < residuals.ndim:
        raise ValueError(f"`dim` must be a dimension of `residuals`, of shape {tuple(residuals.shape)}, got {dim}.")

    size = residuals.detach().movedim(dim, -1).to(torch.promote_types(residuals.dtype, torch.float32)).abs()
    rows = size.shape[-1]
    if interval is None:
        interval, gamma = 2 * _automatic_cut(size), buckets.single_bucket_gamma(rows)
    elif isinstance(interval, Tensor):
        interval = _per_problem(interval, size, dim)
    position = size / interval

    threshold = _uniform(size, generator).sub_(0.5).mul_(2 * jitter).add_(0.5) if jitter else size.new_full((), 0.5)
    if rows > 1 and gamma <= math.log(rows):  # otherwise the first bucket is always sparse
        counts = buckets.bucket_counts(position, rows, gamma)
        threshold = threshold + (buckets.first_sparse_bucket(counts, rows, gamma) - 1)
    return (position < threshold).movedim(-1, dim)


@dataclass(frozen=True)
class AdaHTMask:
    """`functional.adaht_mask` with its options fixed, for `loss[mask(residuals)].mean()` in any training loop."""

    interval: float | Tensor | None = None
    gamma: float = buckets.GAMMA
    jitter: float = buckets.JITTER
    dim: int = 0

    def __post_init__(self) -> None:
        _check_options(self.interval, self.gamma, self.jitter)

    def __call__(self, residuals: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return adaht_mask(
            residuals, self.interval, gamma=self.gamma, jitter=self.jitter, dim=self.dim, generator=generator
        )


def _check_options(interval: float | Tensor | None, gamma: float, jitter: float) -> None:
    if interval is not None and not isinstance(interval, Tensor):
        check_number("interval", interval, 0)
    check_number("gamma", gamma, 1)
    check_number("jitter", jitter, 0, 0.5, closed=True)


def _per_problem(interval: Tensor, size: Tensor, dim: int) -> Tensor:
    """Line a tensor of widths up with `size`, whose samples run along the last dimension."""
    width = converted(interval.detach(), size)
    width = width.movedim(dim, -1) if width.ndim == size.ndim else width.unsqueeze(-1)
    wanted = (*size.shape[:-1], 1)
    if width.ndim > size.ndim or any(a not in (1, b) for a, b in zip(width.shape[::-1], wanted[::-1], strict=False)):
        raise ValueError(f"`interval` must hold one width per problem, {wanted[:-1]}, got {tuple(interval.shape)}.")
    return width.clamp(min=0)


def _automatic_cut(size: Tensor) -> Tensor:
    # The bins are laid around the geometric mean, which makes the cut scale with the residuals.
    unit = size.log().nan_to_num(math.nan, math.nan, math.nan).nanmean(-1, keepdim=True).nan_to_num(0.0).exp()
    counts = cut.histogram(size / unit)
    # Losses pile up at zero, where a narrower cut always has less variance. So the cut must also be in a valley.
    best, _ = cut.best_cut(cut.log_variances(counts).where(cut.in_valley(counts), math.inf))
    limits = torch.finfo(size.dtype)
    return (best * unit).clamp(limits.tiny, limits.max / 2)


def _uniform(size: Tensor, generator: torch.Generator | None) -> Tensor:
    """One float32 draw on [0, 1) per residual."""
    if generator is not None:
        return torch.rand(size.shape, generator=generator, device=generator.device, dtype=torch.float32).to(size.device)
    low_bits = 2**32 - 1
    state = torch.arange(size.numel(), device=size.device).view(size.shape)
    for salt in (0x2545F491, size.float().view(torch.int32), 0):
        state = (state + salt) & low_bits
        state = ((state ^ (state >> 16)) * 0x45D9F3B) & low_bits  # a small multiplier: int64 cannot overflow
    return (state >> 8).float() / 2**24
