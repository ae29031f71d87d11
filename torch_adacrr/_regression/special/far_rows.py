"""Rows that lie far out in the features.

Where most of them are wrong, a few still fall near the line by chance. Those have enough leverage to hold it there.
"""

import torch
from torch import Tensor

from ..._core import cut
from ..linear.design import Design
from .targets import Targets

# Far rows are wrong as a kind if they are kept less than this share as often as the nearer half of the rows,
KEPT_RATIO = 1 / 3
# and fall short of that by this many rows.
LEAST_SHORTFALL = 3


def far_and_wrong(design: Design, targets: Targets, mask: Tensor) -> Tensor:
    """Return, for each output, the rows beyond the distance past which few were kept."""
    distances = torch.cat([mask.new_empty(0, dtype=design.dtype), *(design.distances(X) for _, X in design.chunks())])
    counted = torch.stack([mask, targets.y.isfinite()])
    kept, usable = design.group.sum(cut.histogram(distances.where(counted, torch.nan)))
    near = 2 * (usable.cumsum(1) - usable) <= usable.sum(1, keepdim=True)
    usual_share = (kept * near).sum(1, keepdim=True) / (usable * near).sum(1, keepdim=True)
    shortfall = KEPT_RATIO * usual_share * usable.cumsum(1) - kept.cumsum(1)
    # The far rows are those past the bin that leaves the largest shortfall beyond it.
    beyond, last_near = (shortfall[:, -1:] - shortfall).masked_fill(near.roll(-1, 1), 0.0).max(1, keepdim=True)
    return (distances >= cut.bin_edges(design.device)[last_near]) & (beyond > LEAST_SHORTFALL)
