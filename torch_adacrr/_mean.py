"""The centre of a sample, as a regression on no features."""

from typing import Any

import torch
from torch import Tensor

from ._core.numerics import plain_numerics, working_device
from ._core.warnings import ConvergenceWarning, warn
from ._inputs.arrays import as_numbers, to_tensor
from ._loop.iteration import Monitor
from ._loop.options import Options
from ._regression.solve import rounding_error, solve
from ._rows.rows import Rows

# A soft cut fades out over this many times the hard one.
SOFT_REACH = 2.0
# It is used only where it lowers the variance by this factor, and among enough rows to tell.
SOFT_GAIN = 0.95
SOFT_ROWS = 200


def robust_mean(x: Any, dim: int = 0) -> Tensor:
    """The centre of `x` along `dim`, with nothing to tune.

    It is about as precise as the better of mean and median on symmetric data, and survives a corrupted majority as
    long as the clean values are the largest tight group. NaN and infinity are left out.
    """
    with plain_numerics():
        values = to_tensor(as_numbers(x, "x"))
        if isinstance(dim, bool) or not isinstance(dim, int) or not -values.ndim <= dim < values.ndim:
            raise ValueError(f"`dim` must be a dimension of `x`, of shape {tuple(values.shape)}, got {dim!r}.")
        samples = values.movedim(dim, -1).to(working_device(values.device)).double()
        if values.numel() == 0 or not samples.isfinite().any(-1).all():
            raise ValueError(f"`x` must have a finite value in every slice along dim={dim}, got one with none.")

        shape, count = samples.shape[:-1], samples.shape[-1]
        samples = samples.reshape(-1, count)
        no_features = Rows.of(samples.new_empty(count, 0))
        solution, converged = solve(
            no_features, samples, rounding_error(values.dtype), None, Options(l2=0.0), Monitor(0)
        )
        if not converged:
            warn(ConvergenceWarning("robust_mean did not converge."))
        dtype = values.dtype if values.is_floating_point() else torch.get_default_dtype()
        centre = _polish(samples, solution.bias[:, None], solution.odds < 0)
        return centre.view(shape).to(dtype).to(values.device)


def _polish(samples: Tensor, centre: Tensor, mask: Tensor) -> Tensor:
    """Under very heavy tails any hard cut loses to the median. There, finish with Tukey's bisquare instead."""
    cut = (samples - centre).abs().where(mask, 0.0).amax(1, keepdim=True)
    hard = ((samples - centre) / cut).nan_to_num(torch.inf)
    support = mask.sum(1, keepdim=True) - 2 * ((hard.abs() - 1).abs() < 0.25).sum(1, keepdim=True)
    hard_variance = hard.where(mask, 0.0).square().sum(1, keepdim=True) / support.clamp(min=1) ** 2

    soft = centre
    for _ in range(2):  # Newton steps
        u = ((samples - soft) / (SOFT_REACH * cut)).nan_to_num(1.0).clamp(-1, 1)
        pull, slope = u * (1 - u**2) ** 2, ((1 - u**2) * (1 - 5 * u**2)).sum(1, keepdim=True).clamp(min=1)
        soft = soft + SOFT_REACH * cut * pull.sum(1, keepdim=True) / slope
    soft_variance = SOFT_REACH**2 * pull.square().sum(1, keepdim=True) / slope**2
    return soft.where((soft_variance < SOFT_GAIN * hard_variance) & (support >= SOFT_ROWS), centre)
