"""The long tail of a skewed target, such as a count or a price.

Cutting off both tails of the noise costs nothing, but cutting off one lowers every prediction. A tail thins out from
the cut onwards, whereas wrong targets lie beyond a gap or are spread evenly.
"""

import torch
from torch import Tensor

from ..._core.cut import count_buckets
from ..._rows.group import Group

# Residuals are counted in this many steps of √2 beyond the cut.
STEPS = 64
# From one step to the next, the count of an even spread grows by √2. That of a tail grows by less than this.
TAIL_GROWTH = 1.2
# Round a flat line, a cut only picks the commonest targets. There the tail also runs on wherever the next octave holds
# this share of the rows so far.
CROWDED = 0.25
# A tail matters if it holds this share of the rows more than the other side does, and that is no luck.
LEAST_SHARE, DEVIATIONS = 0.05, 3.0


def tail_end(residuals: Tensor, grid_step: Tensor | None, flat: Tensor, group: Group) -> Tensor:
    """Return where each output's long tail ends, or zero if it has none. All are measured in cuts."""
    # Targets on a grid are spread over their step, or the counts would rise and fall with the grid.
    spread = [residuals] if grid_step is None else [residuals + offset * grid_step for offset in (-1 / 3, 0, 1 / 3)]
    residuals = torch.cat(spread, 1).float()
    steps = 2 * torch.stack([residuals, -residuals]).log2_() + 2
    counts = group.sum(count_buckets(steps, STEPS))  # (sides, outputs, STEPS). The first two are inside the cut
    inside, beyond = counts[..., :2].sum((0, 2))[:, None], counts[..., 2:].cumsum(-1)

    octaves = counts[..., 1:-1] + counts[..., 2:]
    earlier, later = octaves[..., :-1], octaves[..., 1:]
    crowded = flat & (later > CROWDED * (inside + beyond[..., 1:] - later))
    runs_on = (~crowded & (later >= TAIL_GROWTH * earlier)).cumsum(-1) == 0
    # The tail ends in the middle of its emptiest octave.
    last = later.double().where(runs_on & ~crowded, torch.inf).argmin(-1, keepdim=True)
    own, other = beyond.gather(-1, last), beyond.flip(0).gather(-1, last)
    luck = DEVIATIONS * (len(spread) * (own + other)).sqrt()
    matters = runs_on[..., :1] & (own - other > torch.maximum(LEAST_SHARE * inside, luck))
    matters &= 2 * later.gather(-1, last) < own  # an even spread that merely dips has not thinned out
    return (((last + 1) / 2).exp2() * matters).amax(0)
