"""The one call that users make."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, TypedDict, Unpack, cast, get_args, overload

import numpy as np
import torch
from torch import Tensor

from ._classes.answers.fair import row_draws
from ._classes.fit import fit_classes
from ._core.checks import check_choice, check_side
from ._core.numerics import plain_numerics
from ._core.warnings import ConvergenceWarning, FitWarning, warn
from ._inputs.annotations import read_class_weights, read_ids, read_row_ids, read_verified
from ._inputs.dataset import Dataset, read_dataset
from ._inputs.gaps import refuse_lookalikes
from ._inputs.labels import read_labels, read_tags
from ._inputs.limits import FEW_LABELS, MOST_SINGLE_ROW_CLASSES
from ._inputs.sources import LoaderSource
from ._inputs.tags import tag_lists, tag_matrix
from ._inputs.task import implied_task, read_task, read_values
from ._loop.iteration import Monitor, Progress
from ._loop.options import Options, OutlierMode, Penalty, Task, UpdateName
from ._regression.rowwise.solve import solve_rowwise
from ._regression.solve import rounding_error, solve
from ._results import AnyResult, ClassificationResult, MultilabelResult, RegressionResult, Result
from ._results.classification import classification_result
from ._results.multilabel import multilabel_result
from ._results.regression import regression_result, rowwise_result
from ._rows.group import Group, group_of
from .schedules import Schedule

ClassWeight = Literal["balanced"] | Mapping[Any, float] | None
Device = torch.device | str | int | None


class _Keywords(TypedDict, total=False):
    update: UpdateName
    sparsity: int | None
    l2: Penalty
    fit_intercept: bool
    sample_weight: Any
    schedule: Schedule | None
    max_iter: int | None
    seed: int
    progress: Progress
    distributed: bool
    process_group: Any
    ignore_index: Any
    groups: Any
    class_weight: ClassWeight
    verified: Any
    device: Device
    row_ids: Any
    outliers: OutlierMode


@overload
def fit(X: Any, y: Any = None, *, task: Literal["regression"], **options: Unpack[_Keywords]) -> RegressionResult: ...
@overload
def fit(
    X: Any, y: Any = None, *, task: Literal["classification"], **options: Unpack[_Keywords]
) -> ClassificationResult: ...
@overload
def fit(X: Any, y: Any = None, *, task: Literal["multilabel"], **options: Unpack[_Keywords]) -> MultilabelResult: ...
@overload
def fit(X: Any, y: Any = None, *, task: Task = "auto", **options: Unpack[_Keywords]) -> AnyResult: ...
def fit(
    X: Any,
    y: Any = None,
    *,
    task: Task = "auto",
    update: UpdateName = "fc",
    sparsity: int | None = None,
    l2: Penalty = "auto",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    schedule: Schedule | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: Progress = "auto",
    distributed: bool = False,
    process_group: Any = None,
    ignore_index: Any = None,
    groups: Any = None,
    class_weight: ClassWeight = None,
    verified: Any = None,
    device: Device = None,
    row_ids: Any = None,
    outliers: OutlierMode = "auto",
) -> Result:
    """Fit a linear head to labels of which many may be wrong, and say which.

    Args:
        X: `(rows, features)`, as a tensor, array, memmap, sparse matrix, table, column of vectors or list. Or a
            re-iterable of `(X, y)` batches, such as a `DataLoader`, with `y` left out.
        y: Class labels `(rows,)`, `Votes`, shares of votes `(rows, classes)`, 0/1 tags `(rows, tags)`, a list of
            tags for each row, or real targets `(rows,)` or `(rows, outputs)`. `None` and NaN mean that there is
            none. Among classes and tags, so do blank text, "nan" and -100.
        task: `"regression"`, `"classification"` or `"multilabel"`. `"auto"` takes text, integers, 0 and 1, and rows
            that add up to one as classes, any other 0/1 matrix as tags, and other floats as real targets. It refuses
            what has two readings, such as ages in integers or ratings in floats.
        update: `"fc"` solves for the kept rows at each iteration. `"gd"` takes one gradient step, and is slower.
        sparsity: At most this many non-zero weights per output.
        l2: The penalty on the weights, never the bias: scikit-learn's `alpha` for regression and `1 / C` for classes.
            `"auto"` tunes it, and `0` turns it off.
        fit_intercept: Whether to fit a bias.
        sample_weight: How much each row counts in the fit. Zero means absent.
        schedule: For regression, one of `torch_adacrr.schedules`. `None` needs no tuning.
        max_iter: The most iterations of the loop. `None` leaves ample room.
        seed: The same seed, device and input give the same result, on CUDA only up to rounding unless torch's
            deterministic algorithms are on. The global generators are not touched.
        progress: Whether to show a bar. `"auto"` does on a terminal or in a notebook, once a fit has taken a while.
        distributed: Every rank of `torch.distributed` passes its own shard, and all get the same head.
        process_group: The same, for the ranks of this group.
        ignore_index: A label or real target that means "none". Such a row is never a suspect.
        groups: For classes and tags, one id per row. A group stays in one fold, as in `GroupKFold`.
        class_weight: `"balanced"` or a mapping, as in scikit-learn. It shapes the head, and never the verdicts.
        verified: For classes, true labels that a person has checked, whether they agreed or not: `{position: label}`,
            or a column as long as `y` with gaps. A pandas Series beside a pandas `X` or `y` is matched by index.
            In a mapping, `None` means that the person looked and could not tell. Take the rows from `to_verify`.
        device: Where to compute, and to leave the result. `None` is the device of `X`. An `X` that fits there
            is moved once, and a larger one a chunk at a time.
        row_ids: For classes and tags, a distinct id for each row. The fair sample then follows the ids and not the
            positions, so an audit survives sorting the rows.
        outliers: For several real targets. `"rowwise"` keeps or drops a row's outputs together, as for mismatched
            pairs of embeddings. `"cellwise"` judges each alone. `"auto"` chooses from the data.

    Returns:
        A `RegressionResult`, a `ClassificationResult` or a `MultilabelResult`.
    """
    group = group_of(distributed, process_group)
    with group.failing_together():
        options = Options(update, "auto", schedule, sparsity, l2, fit_intercept, None, max_iter, seed, outliers)
        about = AboutRows(sample_weight, ignore_index, groups, class_weight, verified, row_ids)
        result, warnings, _ = run(X, y, options, about, task=task, progress=progress, group=group, device=device)
    warn(*warnings)
    return result


def fit_quietly(X: Any, y: Any, **keywords: Any) -> tuple[AnyResult, list[FitWarning]]:
    """Return what `fit` would, with its warnings as values. Catching them is not safe across threads."""
    options, about = (
        kind(**{item.name: keywords.pop(item.name) for item in fields(kind) if item.name in keywords})
        for kind in (Options, AboutRows)
    )
    return run(X, y, cast(Options, options), cast(AboutRows, about), **keywords)[:2]


@dataclass(frozen=True)
class AboutRows:
    """The arguments that go with `y`, as the user gave them."""

    sample_weight: Any = None
    ignore_index: Any = None
    groups: Any = None
    class_weight: ClassWeight = None
    verified: Any = None
    row_ids: Any = None
    kept: Tensor | None = None  # not the user's: the real targets that an earlier fit kept, for this one to start from
    of_pairs: bool = False  # nor this: whether the rows are differences of a chosen and a rejected row

    def given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def refuse(self, task: Task, *names: str) -> None:
        for name in self.given(*names):
            raise ValueError(
                f"`{name}` must be None when the task is {task}, got a {type(getattr(self, name)).__name__}."
            )


def run(
    X: Any,
    y: Any,
    options: Options,
    about: AboutRows,
    *,
    task: Task = "auto",
    progress: Progress = "auto",
    group: Group | None = None,
    device: Device = None,
) -> tuple[AnyResult, list[FitWarning], Dataset]:
    """The fit behind every entry. Return the result, the warnings for the caller to raise, and the input as read."""
    group = group or Group()
    check_choice("task", task, get_args(Task))
    check_choice("progress", progress, ("auto", True, False))
    if about.ignore_index is not None and not isinstance(about.ignore_index, Real | str | bytes | np.bool_):
        raise TypeError(f"`ignore_index` must be None or one label, got {about.ignore_index!r}.")
    settings = group.gather((task, options, repr(about.ignore_index), about.class_weight))
    if any(other != settings[0] for other in settings):
        raise ValueError(f"The options must be the same on every rank, got {settings}.")

    with plain_numerics(), Monitor(options.iteration_limit(), progress if group.rank == 0 else False) as monitor:
        monitor.show("reading the rows")
        lists = tag_lists(y, task == "multilabel") if task in ("auto", "multilabel") else None
        tags = tag_matrix(lists or tag_lists(y, True) or [], group) if any(group.gather(lists is not None)) else None
        data = read_dataset(X, y, about.sample_weight, group, device, tags)
        options = options.per_unit_weight(data.mean_weight)
        most_ids = FEW_LABELS if task == "auto" else MOST_SINGLE_ROW_CLASSES
        # These arguments leave only one reading of a column.
        for_classes = any(group.gather(about.given("class_weight", "verified"))) and getattr(data.y, "ndim", 1) == 1
        refuse_lookalikes(tags[1] if tags and task == "auto" else [], "multilabel")
        task = "multilabel" if tags else "classification" if task == "auto" and for_classes else task
        implied = group.gather(implied_task(data.y if y is None else y, task, options.schedule is not None))
        task = next((own for own in implied if own != "auto"), task)
        task = read_task(data.y, task, about.ignore_index, group=group)
        if task == "regression":
            about.refuse(task, "groups", "class_weight", "verified", "row_ids")
            result: Result = _fit_values(data, options, about, monitor)
        else:
            if options.outliers != "auto":
                monitor.warnings.append(FitWarning(f"`outliers` is for real targets, and does not apply to {task}."))
            result = _fit_labels(data, task, options, about, most_ids, monitor)
    if not result.converged:
        advice = "Raise `max_iter`" + (", or use update='fc'." if options.update == "gd" else ".")
        monitor.warnings.append(ConvergenceWarning(f"The fit did not converge in {result.n_iter} iterations. {advice}"))
    return cast(AnyResult, result.to(data.device)), monitor.warnings, data


def _fit_values(data: Dataset, options: Options, about: AboutRows, monitor: Monitor) -> Result:
    rows = data.rows
    copies = options.solver == "lstsq" and options.update == "fc" and not options.is_sparse(rows.features)
    if copies and (rows.group.size > 1 or isinstance(rows.source, LoaderSource)):
        raise ValueError("`solver` must be 'auto' for a loader or several processes, got 'lstsq', which copies `X`.")
    given, shape = read_values(data.y, rows.device, rows.group, about.ignore_index)
    y = data.select(given)
    counts = torch.stack([part.isfinite().sum(0) for part in y.split(1024)]).sum(0)  # by parts, as `y` may be large
    if 0 in (finite := rows.group.sum(counts).tolist()):
        raise ValueError(f"`y` must have a finite target, got only NaN or infinity in output {finite.index(0)}.")
    if (rowwise := solve_rowwise(rows, y, data.weights, options, monitor)) is not None:
        return replace(rowwise_result(data, given, rowwise, monitor.history), ignore_index=about.ignore_index)
    y_eps = max(rows.group.gather(rounding_error(given.dtype) if rows.count else 0.0))
    start = None if about.kept is None else data.select(about.kept.to(rows.device)).T
    solution, converged = solve(rows, y.double().T.contiguous(), y_eps, data.weights, options, monitor, start)
    result = regression_result(data, given, shape, solution, converged, monitor.history)
    return replace(result, ignore_index=about.ignore_index)


def _fit_labels(
    data: Dataset, task: Task, options: Options, about: AboutRows, most_ids: int, monitor: Monitor
) -> Result:
    rows = data.rows
    options.refuse_schedule()
    check_side(rows.features, "features in `X`", "Project `X` onto fewer features.")
    if task == "multilabel":
        about.refuse(task, "verified")
        read = read_tags(data, about.ignore_index)
    else:
        answers = read_verified(about.verified, data, about.ignore_index)
        read = read_labels(data, about.ignore_index, answers, most_ids, monitor.warnings)
    labels = read.labels if rows.present is None else read.labels.take(rows.present)
    class_weights = read_class_weights(about.class_weight, read.classes.tolist(), data)

    ones = torch.ones((), dtype=torch.float32, device=rows.device).expand(rows.count)
    row_weights = ones if data.weights is None else data.weights.float()
    draws = row_draws(read_row_ids(about.row_ids, data), options.seed)
    groups = read_ids(about.groups, "groups", data)
    found = fit_classes(rows, labels, groups, draws, row_weights, class_weights, options, monitor, about.of_pairs)
    if task == "multilabel":
        return multilabel_result(data, labels, read.shape, found, about.ignore_index)
    return classification_result(data, read, labels, found, about.ignore_index, draws)
