"""The scales that columns are standardised by, chosen so that a head's weights can be served in low precision."""

import torch
from torch import Tensor

# At most one column in this many is taken for one that hardly varies. In a narrower table, none is.
COLUMNS_PER_FLOORED = 20
# A column that carries this share of all the columns' signal is in other units, and is never floored.
NEEDED_SHARE = 0.05


def floored(scales: Tensor, signal: Tensor | None = None) -> Tensor:
    """Return the columns' `scales`, with a floor under the few that lie far below a scale that the others share.

    An embedding may have a few columns that hardly vary. Standardised, they would get huge weights, which overflow in
    float16 and magnify any rounding. The floor falls as fast as the other columns' scales differ, so that a table in
    mixed units has none. `signal` is how much each column tells of the targets, in any unit, such as a squared
    correlation. A scale of zero stays zero.
    """
    if len(scales) < COLUMNS_PER_FLOORED:
        return scales
    varies = scales > 0
    ordered, count = scales.where(varies, torch.inf).sort().values, varies.sum()
    low, middle = ordered[torch.stack([count // COLUMNS_PER_FLOORED, count // 2])]
    floor = (low * (low / middle) ** 2 / 2).nan_to_num(0.0)
    if signal is not None:
        floor = floor * (signal <= NEEDED_SHARE * signal.sum())
    return torch.maximum(scales, floor * varies)
