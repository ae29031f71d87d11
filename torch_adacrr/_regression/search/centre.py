"""With an intercept, the clean rows need not sit at residual zero. Find them in a sorted sample of residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import cut

# The densest windows holding these shares of the rows are tried as centres.
WINDOW_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
# A centre must lower the variance by this factor, or chance alone would keep moving it.
MOVE_GAIN = 0.8
# Groups are compared by their rows within this many noise levels of their middle.
GROUP_REACH = 1.5


def densest_windows(ordered: Tensor, shares: tuple[float, ...]) -> Tensor:
    """For each share, the middle of the narrowest window that holds it."""
    count = ordered.shape[1]
    rows = (ordered < math.inf).sum(1, keepdim=True)
    spans = (ordered.new_tensor(shares) * rows).long().clamp(min=1)
    ends = torch.arange(count, device=ordered.device) + spans[..., None]
    padded = torch.nn.functional.pad(ordered, (0, count + 1), value=math.inf)
    widths = padded.gather(1, ends.flatten(1)).view_as(ends) - ordered[:, None]
    return padded.gather(1, widths.nan_to_num_(math.inf, math.inf).argmin(-1) + spans // 2).nan_to_num(posinf=0.0)


def better_centre(ordered: Tensor, parameters: Tensor, floor: Tensor) -> Tensor:
    """How far to move the bias: zero unless another centre is clearly better."""
    candidates = torch.nn.functional.pad(densest_windows(ordered, WINDOW_SHARES), (1, 0))
    counts = cut.histogram(ordered[:, None] - candidates[..., None])
    log_variance = cut.log_variances(counts, parameters[..., None].float(), floor[..., None]).amin(-1)
    log_variance[:, 0] += math.log(MOVE_GAIN)
    return candidates.gather(1, log_variance.argmin(1, keepdim=True))


class Rival(NamedTuple):
    offset: Tensor
    ratio: Tensor  # its size over the kept group's; zero where there is none


def strongest_rival(ordered: Tensor, width: Tensor, scale: Tensor) -> Rival:
    """The largest group beyond the cut that is as tight as the kept one."""
    centres, excess, stands_out = _groups(ordered, scale)
    size, where = excess.where(stands_out & (centres.abs() > width + GROUP_REACH * scale), 0.0).max(1, keepdim=True)
    return Rival(centres.gather(1, where), size / excess[:, :1].clamp(min=1))


def _groups(ordered: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Middles, zero first. For each: the excess of its rows over its flanks, and whether that beats chance."""
    centres = torch.nn.functional.pad(ordered[:, :: max(1, ordered.shape[1] // 512)], (1, 0))

    def within(distance: Tensor) -> Tensor:
        return torch.searchsorted(ordered, centres + distance) - torch.searchsorted(ordered, centres - distance)

    inside, around = within(GROUP_REACH * scale), within(3 * GROUP_REACH * scale)
    excess = inside - (around - inside) / 2  # an even spread of junk cancels
    return centres, excess, centres.isfinite() & (excess > 3 * around.sqrt())
