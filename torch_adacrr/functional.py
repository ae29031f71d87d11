"""Residuals to mask: the paper's adaptive hard thresholding operator (AdaHT), as a pure tensor function."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._core import cut
from ._core.checks import check_number
from ._core.numerics import converted
from ._core.warnings import FitWarning, warn
from ._rows.group import Group

__all__ = ["adaht_mask"]

# The values of the paper's experiments.
GAMMA = 4.0
JITTER = 1 / 18


def adaht_mask(
    residuals: Tensor,
    interval: float | Tensor | None = None,
    *,
    gamma: float = GAMMA,
    jitter: float = JITTER,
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
            checked, as that would sync: a problem whose width is not positive keeps nothing. With `None` there is no
            bucket search. The cut goes where least squares on the kept rows has least variance, and residuals of
            exactly zero, as from padding, are kept and play no part in choosing it.
        gamma: Above 1. The larger it is, the sooner a bucket counts as sparse. It needs an `interval`.
        jitter: The half-width of the random move, in [0, 0.5].
        dim: Samples run along this dimension. The others are independent problems.
        generator: The source of the draws. With `None` they are hashed from the residuals and their positions, so the
            global generator is never touched.
    """
    _check_options(interval, gamma, jitter)
    size = _magnitudes(residuals, dim)
    draws = _uniform(size, generator) if jitter else 0.5
    if interval is None:
        return (size / _automatic_cut(size) < 1 + 2 * jitter * (2 * draws - 1)).movedim(-1, dim)
    return adaht(size / _per_problem(interval, size, dim), size.shape[-1], gamma, jitter, draws)[0].movedim(-1, dim)


def adaht(
    position: Tensor, rows: int, gamma: float, jitter: float, draws: Tensor | float, group: Group | None = None
) -> tuple[Tensor, Tensor]:
    """Return AdaHT's mask, and its cut in intervals. `position` is `|residual| / interval`, with the rows last.

    `draws` are uniform on [0, 1). With a `group`, the `rows` are spread over its processes.
    """
    # No more than rows^(1/γ) buckets can come before the first sparse one.
    counts = (group or Group()).sum(cut.count_buckets(position, math.ceil(rows ** (1 / gamma)) + 1))
    number = torch.arange(1, counts.shape[-1] + 1, device=counts.device)
    dense = counts * number >= math.ceil(gamma * rows / math.log(max(rows, 2)))
    midpoint = ((~dense).cumsum(-1) == 0).sum(-1, keepdim=True) + 0.5
    return position < midpoint + jitter * (2 * draws - 1), midpoint


def _automatic_cut(size: Tensor) -> Tensor:
    """Return our cut for when no interval is known. The paper leaves that case open."""
    size, unit = size.masked_fill(size == 0, math.nan), cut.typical_size(size)
    counts = cut.histogram(size / unit)
    # Losses pile up at zero, where a narrower cut always has less variance. So the cut must also be in a valley.
    best, _ = cut.best_cut(cut.log_variances(counts).where(cut.in_valley(counts), math.inf))
    limits = torch.finfo(size.dtype)
    return (best * unit).clamp(limits.tiny, limits.max / 2)


@dataclass(frozen=True)
class AdaHTMask:
    """`functional.adaht_mask` with its options fixed, for `residuals[mask(residuals)]` in any training loop."""

    interval: float | Tensor | None = None
    gamma: float = GAMMA
    jitter: float = JITTER
    dim: int = 0

    def __post_init__(self) -> None:
        _check_options(self.interval, self.gamma, self.jitter)

    def __call__(self, residuals: Tensor, generator: torch.Generator | None = None) -> Tensor:
        gamma = GAMMA if self.interval is None else self.gamma  # which was warned of once, when it was set
        return adaht_mask(residuals, self.interval, gamma=gamma, jitter=self.jitter, dim=self.dim, generator=generator)


def _check_options(interval: float | Tensor | None, gamma: float, jitter: float) -> None:
    if interval is not None and not isinstance(interval, Tensor):
        check_number("interval", interval, 0)
    check_number("gamma", gamma, 1)
    check_number("jitter", jitter, 0, 0.5, closed=True)
    if interval is None and gamma != GAMMA and not torch.compiler.is_compiling():
        warn(FitWarning("`gamma` does not apply without an `interval`, as there is then no bucket search."))


def _magnitudes(residuals: Tensor, dim: int) -> Tensor:
    """Return the absolute residuals in at least float32, with the samples along the last dimension."""
    if not isinstance(residuals, Tensor) or residuals.is_complex() or residuals.dtype == torch.bool:
        raise TypeError(f"`residuals` must be a real tensor, got {getattr(residuals, 'dtype', type(residuals))}.")
    if not -residuals.ndim <= dim < residuals.ndim:
        raise ValueError(f"`dim` must be a dimension of `residuals`, of shape {tuple(residuals.shape)}, got {dim}.")
    return residuals.detach().movedim(dim, -1).to(torch.promote_types(residuals.dtype, torch.float32)).abs()


def _per_problem(interval: float | Tensor, size: Tensor, dim: int) -> float | Tensor:
    """Line a tensor of widths up with `size`, whose samples run along the last dimension."""
    if not isinstance(interval, Tensor):
        return interval
    width = converted(interval.detach(), size)
    width = width.movedim(dim, -1) if width.ndim == size.ndim else width.unsqueeze(-1)
    wanted = (*size.shape[:-1], 1)
    if width.ndim > size.ndim or any(a not in (1, b) for a, b in zip(width.shape[::-1], wanted[::-1], strict=False)):
        raise ValueError(f"`interval` must hold one width per problem, {wanted[:-1]}, got {tuple(interval.shape)}.")
    return width.clamp(min=0)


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
