"""With an intercept, the clean rows need not sit at residual zero. Find them in a sorted sample of residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _cut

# The densest windows holding these shares of the rows are tried as centres.
WINDOW_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
# A centre must lower the variance by this factor, or chance alone would keep moving it.
MOVE_GAIN = 0.8
# Groups are compared by their rows within this many noise levels of their middle.
GROUP_REACH = 1.5
# About this many rows, evenly spaced in rank, are tried as a group's middle.
GROUP_CENTRES = 512
# At least this share of a spike's rows are in excess of its flanks. The top of a Gaussian's has far less.
SPIKE_CONTRAST = 0.35


def better_centre(ordered: Tensor, parameters: Tensor, floor: Tensor) -> Tensor:
    """How far to move the bias: zero unless another centre is clearly better."""
    count = ordered.shape[1]
    rows = ordered.isfinite().sum(1, keepdim=True)
    spans = (ordered.new_tensor(WINDOW_SHARES) * rows).long().clamp(min=1)
    ends = torch.arange(count, device=ordered.device) + spans[..., None]
    widths = ordered.gather(1, ends.clamp(max=count - 1).flatten(1)).view_as(ends) - ordered[:, None]
    starts = widths.where(ends < rows[..., None], math.inf).argmin(-1)
    centres = ordered.gather(1, (starts + spans // 2).clamp(max=count - 1)).nan_to_num(posinf=0.0)
    candidates = torch.nn.functional.pad(centres, (1, 0))

    counts = _cut.histogram(ordered[:, None] - candidates[..., None])
    log_variance = _cut.log_variances(counts, parameters[..., None].float(), floor[..., None]).amin(-1)
    log_variance[:, 0] += math.log(MOVE_GAIN)
    return candidates.gather(1, log_variance.argmin(1, keepdim=True))


class Rival(NamedTuple):
    offset: Tensor
    ratio: Tensor  # its size over the kept group's; zero where there is none


def strongest_rival(ordered: Tensor, cut: Tensor, scale: Tensor) -> Rival:
    """The largest group beyond the cut that is as tight as the kept one."""
    centres, _, excess, stands_out = _groups(ordered, scale)
    size, where = excess.where(stands_out & (centres.abs() > cut + GROUP_REACH * scale), 0.0).max(1, keepdim=True)
    return Rival(centres.gather(1, where), size / excess[:, :1].clamp(min=1))


class Spike(NamedTuple):
    offset: Tensor
    share: Tensor  # of the rows that lie in it; zero where there is none


def strongest_spike(ordered: Tensor, scale: Tensor) -> Spike:
    """The largest group of this tightness that rises well above its surroundings."""
    centres, inside, excess, stands_out = _groups(ordered, scale)
    size, where = excess.where(stands_out & (excess > SPIKE_CONTRAST * inside), 0.0).max(1, keepdim=True)
    rows = ordered.isfinite().sum(1, keepdim=True).clamp(min=1)
    return Spike(centres.gather(1, where), inside.gather(1, where) * (size > 0) / rows)


def gaussian_share(offset: Tensor, scale: Tensor, noise_level: Tensor) -> Tensor:
    """The share of Gaussian noise that a group of this tightness would hold at `offset`."""
    reach = GROUP_REACH * scale
    return torch.special.ndtr((offset + reach) / noise_level) - torch.special.ndtr((offset - reach) / noise_level)


def _groups(ordered: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Middles, zero first. For each: the rows near it, their excess over its flanks, and whether that beats chance."""
    centres = torch.nn.functional.pad(ordered[:, :: max(1, ordered.shape[1] // GROUP_CENTRES)], (1, 0))

    def within(distance: Tensor) -> Tensor:
        return torch.searchsorted(ordered, centres + distance) - torch.searchsorted(ordered, centres - distance)

    inside, around = within(GROUP_REACH * scale), within(3 * GROUP_REACH * scale)
    excess = inside - (around - inside) / 2  # an even spread of junk cancels
    return centres, inside, excess, centres.isfinite() & (excess > 3 * around.sqrt())
