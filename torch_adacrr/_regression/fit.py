"""A data set in, a `RegressionResult` out."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._data.arrays import Array, to_tensor
from .._data.dataset import Dataset
from .._data.rows import Rows
from .._data.sources import LoaderSource
from .._data.targets import read_values
from .._loop import Monitor
from .._options import Options
from .._results import RegressionResult
from .._warnings import FitWarning, RivalGroupWarning
from .solve import Solution, solve

# A dropped group at least this share of the kept one's size is worth a warning.
RIVAL_RATIO = 0.5


def fit_regression(data: Dataset, options: Options, monitor: Monitor) -> RegressionResult:
    rows = data.rows
    if options.solver == "lstsq" and (rows.group.size > 1 or isinstance(rows.source, LoaderSource)):
        raise ValueError("`solver` must be 'auto' for a loader or several processes, got 'lstsq', which copies `X`.")
    y, shape = read_values(data.y, rows.device, rows.group)
    empty = (rows.group.sum(y.isfinite().sum(1)) == 0).nonzero()
    if len(empty):
        raise ValueError(f"`y` must have a finite target, got only NaN or infinity in output {int(empty[0])}.")

    y_eps = max(rows.group.gather(rounding_error(data.y) if rows.count else 0.0))
    solution, converged = solve(rows, y, y_eps, data.weights, options, monitor)
    monitor.doubts.extend(_doubts(solution, rows.total))

    weight, bias = solution.weight.to(rows.dtype), solution.bias.to(rows.dtype)
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise OverflowError(
            f"The weights must fit in {rows.dtype}, got larger ones. Rescale `X` or `y`, or use float64."
        )
    fitted = solution.fitted.T.to(rows.dtype) if rows.present is None else Rows(rows.source).linear(weight, bias)
    given = to_tensor(data.given).to(rows.device)

    def like_y(values: Tensor) -> Tensor:
        return values.reshape(len(values), *shape).contiguous()

    return RegressionResult(
        weight=weight,
        bias=bias,
        mask=like_y(data.expand(solution.mask.T, False)),
        present=data.present,
        noise_fraction=1 - float(solution.kept.mean()) / rows.total,
        converged=converged,
        history=monitor.history,
        feature_names=data.feature_names,
        index=data.index,
        targets=like_y(given.to(torch.promote_types(given.dtype, rows.dtype), copy=True)),
        fitted=like_y(fitted),
        scale=solution.scale.to(rows.dtype),
        standard_errors=solution.standard_errors.to(rows.dtype),
    )


def rounding_error(y: Array) -> float:
    """The relative rounding in `y`. Half precision rounds so coarsely that it is better treated as noise."""
    dtype = to_tensor(y[:0]).dtype
    return torch.finfo(torch.float32 if dtype.is_floating_point and dtype != torch.float64 else torch.float64).eps


def _doubts(solution: Solution, rows: int) -> Iterator[FitWarning]:
    ratio, output = solution.rival_ratio[:, 0].max(0)
    if ratio >= RIVAL_RATIO:
        where = f" of output {int(output)}" if len(solution.bias) > 1 else ""
        yield RivalGroupWarning(
            f"A rival group of rows{where}, {float(ratio):.0%} the size of the kept one, fits the same slopes with the "
            f"intercept moved by {float(solution.rival_offset[output]):.4g}. The intercept is the largest group's: "
            "check that it is the one you mean."
        )
    if solution.unseen.any():
        yield FitWarning(
            "Every row of some kind was dropped, such as one category of a one-hot column, so no kept row speaks for "
            "its weight. Do not trust the predictions for such rows: `suspects()` lists them."
        )
    piles = solution.doubtful_pile[~solution.doubtful_pile.isnan()]
    if len(piles):
        yield FitWarning(
            f"Most targets are exactly {float(piles[0]):.6g}, and the rest are continuous. That value was taken as "
            "real. If it stands for a missing target, set those targets to NaN."
        )
    too_few = solution.kept - solution.parameters < 0.25
    if too_few.any():
        yield FitWarning(
            f"The fit kept {int(solution.kept[too_few].min())} of {rows} rows, no more than it has parameters, so it "
            "cannot tell wrong targets from right ones. Use l2='auto', `sparsity`, more rows or a wider `schedule`."
        )
