"""The one call that users make."""

from typing import Any

from ._checks import check_choice
from ._data.dataset import read_dataset
from ._data.group import DistributedGroup, Group
from ._data.targets import read_task
from ._loop import Monitor
from ._options import TASKS, Options
from ._probe.fit import fit_classes
from ._regression.fit import fit_regression
from ._results import Result
from ._torch import plain_numerics
from ._warnings import ConvergenceWarning, FitWarning, warn
from .schedules import Schedule


def fit(
    X: Any,
    y: Any = None,
    *,
    task: str = "auto",
    update: str = "fc",
    sparsity: int | None = None,
    l2: float | str = "auto",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    schedule: Schedule | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
    distributed: bool = False,
    process_group: Any = None,
) -> Any:
    """Fit a linear head to labels of which many may be wrong, and say which.

    Args:
        X: `(rows, features)`, as a tensor, array, memmap, pandas object or list. Or a re-iterable of `(X, y)`
            batches, such as a `DataLoader`, with `y` left out.
        y: Class labels `(rows,)`, or real targets `(rows,)` or `(rows, outputs)`. A NaN target is a dropped row.
        task: `"regression"` or `"classification"`. `"auto"` takes floats as regression, and integers, booleans and
            strings as classes, and raises where that is likely wrong.
        update: `"fc"` solves for the kept rows at each iteration. `"gd"` takes one gradient step, and is slower.
        sparsity: At most this many non-zero weights per output.
        l2: The penalty on the weights, never the bias: scikit-learn's `alpha` for regression and `1 / C` for classes.
            `"auto"` tunes it on the kept rows, and `0` turns it off.
        fit_intercept: Whether to fit a bias.
        sample_weight: How much each row counts in the fit. Zero means absent.
        schedule: For regression, one of `torch_adacrr.schedules`. `None` needs no tuning.
        max_iter: The most iterations of the loop. `None` leaves ample room.
        seed: The same seed, device and input give the same result. The global generators are not touched.
        progress: Whether to show a bar. `"auto"` does on a terminal or in a notebook, once a fit has taken a while.
        distributed: Every rank of `torch.distributed` passes its own shard, and all get the same head.
        process_group: The same, for the ranks of this group.

    Returns:
        A `RegressionResult` or a `ClassificationResult`, on the device of `X`.
    """
    group = DistributedGroup(process_group) if distributed or process_group is not None else Group()
    with group.failing_together():
        options = Options(
            update=update,
            schedule=schedule,
            sparsity=sparsity,
            l2=l2,
            fit_intercept=fit_intercept,
            max_iter=max_iter,
            seed=seed,
        )
        result, doubts = run(X, y, options, task=task, sample_weight=sample_weight, progress=progress, group=group)
    warn(*doubts)
    return result


def run(
    X: Any,
    y: Any,
    options: Options,
    *,
    task: str = "auto",
    sample_weight: Any = None,
    progress: bool | str = "auto",
    group: Group | None = None,
) -> tuple[Result, list[FitWarning]]:
    """The fit behind `fit`, the trainer and the callback. Its doubts are the caller's to raise."""
    group = group or Group()
    check_choice("task", task, TASKS)
    check_choice("progress", progress, ("auto", True, False))
    settings = group.gather((task, options))
    if any(other != settings[0] for other in settings):
        raise ValueError(f"The options must be the same on every rank, got {settings}.")

    with plain_numerics(), Monitor(0, progress if group.rank == 0 else False) as monitor:
        data = read_dataset(X, y, sample_weight, group)
        fit_task = fit_regression if read_task(data.y, task, group) == "regression" else fit_classes
        result = fit_task(data, options, monitor)
    if not result.converged:
        advice = "Raise `max_iter`" + (", or use update='fc'." if options.update == "gd" else ".")
        monitor.doubts.append(ConvergenceWarning(f"The fit did not converge in {result.n_iter} iterations. {advice}"))
    return result.to(data.rows.source.device), monitor.doubts
