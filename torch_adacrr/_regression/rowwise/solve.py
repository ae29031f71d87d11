"""A rowwise fit: find the right pairs on a sample, judge every row, and fit one ridge to those that are kept."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import held_out
from ..._core.checks import check_side
from ..._core.numerics import exact_dtype
from ..._core.warnings import FitWarning
from ..._loop.iteration import Entry, Monitor, iterate
from ..._loop.options import Options
from ..._rows.fingerprint import row_hashes
from ..._rows.rows import Rows
from . import choice
from .pairs import PairModel, PairSearch
from .ridge import Columns, Ridge, sums_of

# The sample has this many rows for each feature, within these bounds.
SAMPLE_ROWS_PER_FEATURE, SAMPLE_ROWS = 24, (8192, 20_000)
# Below this many nats for a right pair, the features cannot tell it from a mismatched one.
LEAST_EVIDENCE = 1.0
# Missing outputs are filled with the head's predictions, until it moves by less than this share or this many times.
FILLING_TOLERANCE, FILLINGS = 1e-4, 100
UNPREDICTABLE = (
    "The features say too little of the targets to show mismatched pairs, or the right pairs are too few. So only wild "
    "rows were dropped."
)


class RowwiseSolution(NamedTuple):
    weight: Tensor
    bias: Tensor
    odds: Tensor  # (rows,): each row's log odds of being wrong
    model: PairModel
    unit_errors: Tensor  # (features,): the weights' standard errors under unit noise
    penalty: Tensor
    freedom: Tensor
    converged: bool
    picked: Tensor  # this process's rows in the sample
    leverages: Tensor  # theirs
    shares: Tensor  # their parts in the targets' mean, each with its copies
    weights: Tensor  # of every row, adding up to one


class _Found(NamedTuple):
    columns: Columns
    model: PairModel
    odds: Tensor
    history: list[Entry]
    warnings: list[FitWarning]
    converged: bool


def solve_rowwise(
    rows: Rows, y: Tensor, weights: Tensor | None, options: Options, monitor: Monitor
) -> RowwiseSolution | None:
    """Fit `(rows, outputs)` targets. Return `None` if the outputs are to be fitted apart."""
    if not _applies(options, rows.features, y.shape[1], monitor):
        return None
    check_side(rows.features, "features in `X`", "Project `X` onto fewer features.")
    check_side(y.shape[1], "outputs in `y`", "Project `y` onto fewer outputs, or pass outliers='cellwise'.")
    group, dtype = rows.group, exact_dtype(rows.dtype, rows.device)
    weights = torch.ones(len(y), dtype=dtype, device=y.device) if weights is None else weights.to(dtype)
    size = min(max(SAMPLE_ROWS_PER_FEATURE * rows.features, SAMPLE_ROWS[0]), SAMPLE_ROWS[1])
    picked = rows.pick(size, options.seed)
    sample = rows.gather(picked).to(dtype), group.concat(y[picked].to(dtype)), group.concat(weights[picked])
    found = group.once(lambda: _search(*sample, size >= rows.total, options, monitor), rows.device)
    if found is None:
        return None
    monitor.history.extend(found.history)
    monitor.warnings.extend([*found.warnings, *_unused_options(options)])

    # The sample's rows keep the verdicts that left them out one at a time.
    odds = found.odds.new_empty(len(y)) if size >= rows.total else found.model.judge(rows, y)
    own = slice(first := sum(group.gather(len(picked))[: group.rank]), first + len(picked))
    odds[picked] = found.odds[own]
    weights = weights * ((odds < 0) & ~y.isnan().all(1))
    head, ridge = _fit_head(rows, y, weights, found, options, monitor)
    (weight, bias), targets, total = found.columns.to_raw(head), found.model.targets, group.sum(weights.sum())
    scale = targets.inverse_scale.double().reciprocal().nan_to_num(posinf=0.0)
    with_copies = weights[picked] * held_out.copies(*map(row_hashes, sample[:2]))[own]
    probed = ridge._replace(root=held_out.probes(ridge.root.T, rows.total).T)
    return RowwiseSolution(
        (weight * scale).T,
        bias * scale + targets.centre,
        odds,
        found.model,
        found.columns.to_raw(ridge.root)[0].norm(dim=1),
        ridge.penalty * (options.fixed_l2 is None),
        ridge.freedom,
        found.converged,
        picked,
        probed.leverages(found.columns.standardise(sample[0][own]), with_copies),
        with_copies / total * options.fit_intercept,
        weights / total,
    )


def _applies(options: Options, features: int, outputs: int, monitor: Monitor) -> bool:
    obstacles = {
        "a single output": outputs == 1,
        "a `schedule`, which masks each output apart": options.schedule is not None,
        "`sparsity`, which fits each output apart": options.is_sparse(features),
    }
    if obstacle := next(filter(obstacles.get, obstacles), None):
        if options.outliers == "rowwise":
            monitor.warnings.append(FitWarning(f"`outliers` is 'rowwise', but it does not apply with {obstacle}."))
        return False
    return options.outliers == "rowwise" or (options.outliers == "auto" and outputs > choice.FEW_OUTPUTS)


def _unused_options(options: Options) -> list[FitWarning]:
    names = [name for name in ("update", "solver", "lr") if getattr(options, name) != getattr(Options, name)]
    return [FitWarning(f"`{name}` does not apply to a rowwise fit, which solves one ridge.") for name in names]


def _search(X: Tensor, y: Tensor, weights: Tensor, whole: bool, options: Options, monitor: Monitor) -> _Found | None:
    usable = y.isfinite().any(1) & ~y.isinf().any(1)
    count = int(usable.sum())
    if options.outliers == "auto" and (count < 3 or y[usable].isfinite().sum() <= choice.FEW_OUTPUTS * count):
        return None
    if count < 3:
        raise ValueError(f"`y` must have at least 3 usable rows for outliers='rowwise', got {count}.")
    signs = (y[:, : choice.MOST_OUTPUTS] - y[usable, : choice.MOST_OUTPUTS].nanmean(0)).sign().nan_to_num(0.0)
    signal = ((X - X.mean(0)).T @ signs).double().square().sum(1)
    columns = Columns.of(X, options.fit_intercept, scaled=not options.fixed_l2, signal=signal)
    if whole and X.shape[1] > len(X):  # the span of the rows holds every ridge solution
        columns = replace(columns, axes=torch.linalg.qr(columns.standardise(X).T).Q)
    search = PairSearch(columns.standardise(X), y, weights, columns, options.fit_intercept)
    own = monitor.aside(monitor.limit)
    converged, model, warnings = iterate(search, own, "pairs"), search.model, []
    if not search.evidence() > LEAST_EVIDENCE:
        shares = torch.stack([model.log_shares[:2].logsumexp(0), model.log_shares[1] - torch.inf, model.log_shares[2]])
        model, warnings = replace(model, log_shares=shares), [FitWarning(UNPREDICTABLE)]
    odds = model.odds(y, search.predicted)
    if options.outliers == "auto" and _cells_are_wrong(search, (odds < 0) & usable):
        return None
    return _Found(columns, model, odds, own.history, warnings, converged)


def _cells_are_wrong(search: PairSearch, kept: Tensor) -> bool:
    """Make the choice on some of the outputs, each predicted without the row's own target."""
    X, weights = search.X, kept * search.row_weights
    y = search.model.targets.standardise(search.y)[:, :: -(-search.y.shape[1] // choice.MOST_OUTPUTS)]
    filled = y.where(kept[:, None], 0.0).nan_to_num(0.0)
    sums = sums_of(X, filled, weights)
    ridge = Ridge.of(sums, kept.sum(), search.intercept, None, torch.finfo(X.dtype).eps)
    # Left at zero, missing outputs would shrink the predictions, and hide wild cells in the error of that.
    for _ in range(choice.FILLINGS * bool((missing := y.isnan() & kept[:, None]).any())):
        filled = (pad(X, (0, 1), value=1.0) @ ridge.head(sums).to(X)).where(missing, filled)
        sums = sums_of(X, filled, weights)
    some = slice(None, None, -(-len(X) // choice.MOST_ROWS))
    leverages = ridge.leverages(X[some], weights[some]).clamp(max=0.999)[:, None]
    predicted = (pad(X[some], (0, 1), value=1.0) @ ridge.head(sums).to(X) - leverages * filled[some]) / (1 - leverages)
    return bool(kept[some].sum() < 2) or choice.cells_are_wrong(y[some], predicted, kept[some])


def _fit_head(
    rows: Rows, y: Tensor, weights: Tensor, found: _Found, options: Options, monitor: Monitor
) -> tuple[Tensor, Ridge]:
    """Return the head from standardised features to standardised targets. A row of weight zero is not read."""
    columns, group, gapped = found.columns, rows.group, y.isnan().any(1) & (weights > 0)
    side = 1 + (rows.features if columns.axes is None else columns.axes.shape[1])

    def summed(chosen: Tensor, head: Tensor | None) -> Tensor:
        sums = weights.new_zeros(side + 1, side + y.shape[1], dtype=torch.float64)
        for place, X in rows.chunks(y.shape[1], stretch=4):
            monitor.show("fitting the head")
            index = chosen[place].nonzero()[:, 0]
            X, Y = columns.standardise(X[index]), found.model.targets.standardise(y[place][index])
            if head is not None:
                Y = Y.where(~Y.isnan(), torch.addmm(head[-1].to(X), X, head[:-1].to(X)))
            sums += sums_of(X, Y, weights[place][index])
        return group.sum(sums)

    counts = group.sum(torch.stack([(weights > 0).sum(), gapped.sum()]))
    sums = complete = summed((weights > 0) & ~gapped, None)
    head = complete.new_zeros(side, y.shape[1])
    if has_gaps := bool(counts[1]):
        sums = complete + summed(gapped, head)
    fixed = None if options.fixed_l2 is None else options.fixed_l2 * columns.inverse_scale.max().double() ** 2

    def factored() -> Ridge:
        eps = torch.finfo(columns.centre.dtype).eps
        return group.once(lambda: Ridge.of(sums, counts[0], options.fit_intercept, fixed, eps), rows.device)

    ridge = factored()
    for _ in range(FILLINGS * has_gaps):
        head, before = ridge.head(sums), head
        if (head - before).norm() <= FILLING_TOLERANCE * head.norm():
            break
        sums = complete + summed(gapped, head)
    ridge = factored() if has_gaps else ridge  # the penalty that the filled targets call for
    return ridge.head(sums), ridge
