"""With an intercept, the clean rows need not sit at residual zero. This finds them in a sorted sample of residuals."""

import math

import torch
from torch import Tensor

from . import cut

# The densest windows holding these shares of the rows are tried as centres.
WINDOW_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
# A centre must lower the variance by this factor, or chance alone would keep moving it.
MOVE_GAIN = 0.8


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
