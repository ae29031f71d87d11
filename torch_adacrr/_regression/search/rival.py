"""Looks among the dropped rows for a group that rivals the kept one."""

from typing import NamedTuple

import torch
from torch import Tensor

# Groups are compared by their rows within this many noise levels of their middle.
GROUP_REACH = 1.5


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
