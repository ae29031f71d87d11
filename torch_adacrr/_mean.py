"""The centre of a sample, as a regression on no features."""

from typing import Any

import torch
from torch import Tensor

from ._data.arrays import as_numbers, to_tensor
from ._data.rows import Rows
from ._loop import Monitor
from ._options import Options
from ._regression.fit import rounding_error
from ._regression.solve import solve
from ._torch import plain_numerics, working_device
from ._warnings import ConvergenceWarning, warn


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

        count = samples.shape[-1]
        no_features = Rows.of(samples.new_empty(count, 0))
        solution, converged = solve(
            no_features, samples.reshape(-1, count), rounding_error(values), None, Options(l2=0.0), Monitor(0)
        )
        if not converged:
            warn(ConvergenceWarning("robust_mean did not converge."))
        dtype = values.dtype if values.is_floating_point() else torch.get_default_dtype()
        return solution.bias.view(samples.shape[:-1]).to(dtype).to(values.device)
