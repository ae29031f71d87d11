"""The long tail of a skewed target, such as a count or a price.

Cutting off both tails of the noise costs nothing, but cutting off one lowers every prediction. A tail thins out from
the cut onwards, whereas wrong targets lie beyond a gap or are spread evenly.
"""

import torch
from torch import Tensor

from ..._core.cut import count_buckets
from ..._rows.group import Group

# Residuals are counted in this many steps of √2 beyond the cut.
STEPS = 24
# From one step to the next, the count of an even spread grows by √2. That of a tail grows by less than this.
TAIL_GROWTH = 1.2
# A tail matters if it holds this share of the rows more than the other side does, and that is no luck.
LEAST_SHARE, DEVIATIONS = 0.05, 3.0


def tail_end(residuals: Tensor, group: Group) -> Tensor:
    """Return where each output's long tail ends, or zero if it has none. Both are measured in cuts."""
    steps = 2 * torch.stack([residuals, -residuals]).float().log2_() + 2
    counts = group.sum(count_buckets(steps, STEPS))  # (sides, outputs, STEPS). The first two are inside the cut
    windows = counts[..., 1:-1] + counts[..., 2:]
    thinning = (windows[..., 1:] >= TAIL_GROWTH * windows[..., :-1]).cumsum(-1) == 0
    last = windows[..., 1:].where(thinning, windows[..., :1] + 1).argmin(-1, keepdim=True)
    beyond = counts[..., 2:].cumsum(-1)
    own, other = beyond.gather(-1, last), beyond.flip(0).gather(-1, last)
    inside = counts[..., :2].sum((0, 2))[:, None]
    matters = thinning[..., :1] & (own - other > torch.maximum(LEAST_SHARE * inside, DEVIATIONS * (own + other).sqrt()))
    return (((last + 1) / 2).exp2() * matters).amax(0)
