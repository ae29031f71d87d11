"""Weighs each kept row by its probability of being right, and fits the head again."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..search.cut_test import CutTest
from ..search.rules import Fixed
from ..search.stages import Search
from ..special.targets import sorted_finite
from ..target_model import ErrorTable
from .mixture import BINS, MOST_COLUMNS, find_errors

# The table counts at most this many rows.
TABLE_ROWS = 16_384
# A better line shows more errors. So there are up to this many rounds, until the weights change by less than this.
ROUNDS, SETTLED_CHANGE = 4, 0.02
# The weighted line may lose this much rank correlation to luck.
RANK_TOLERANCE = 0.003


class Weighted(NamedTuple):
    search: Search
    table: ErrorTable
    wrong: Tensor | None  # what the table says of each kept row, if it finds any error


def weigh_errors_in_range(search: Search) -> Weighted:
    """Alternate the mixture with a weighted fit, for the outputs whose cut is too wide to see errors in the range."""
    design, state = search.problem.design, search.state
    own = unweighted = Weighted(search, ErrorTable.empty(state.theta, BINS, MOST_COLUMNS), None)
    if search.plain or not design.features or not (blunt := ~search.is_sharp()).any():
        return unweighted
    y = search.problem.targets.y
    ordered = sorted_finite(design.group.concat(y.where(state.mask, math.nan)[:, design.rows.pick(TABLE_ROWS)], 1))
    ranks = _ranks(ordered, y)
    theta, predicted, sample = _held_out(search, ranks, blunt)
    first = _rank_correlations(sample)
    for _ in range(ROUNDS):
        if (found := design.group.once(functools.partial(_tables, sample), design.device)) is None:
            break
        table = ErrorTable(*design.to_raw(theta), *found)
        wrong = table.look_up(predicted, y).where(state.mask, 0.0)
        change = search.problem.count((wrong if own.wrong is None else wrong - own.wrong).abs())
        if not (own := _refitted(own.search, unweighted, table, wrong)).search.converged:
            return own
        theta, predicted, sample = _held_out(own.search, ranks, blunt)
        if (change < SETTLED_CHANGE * state.kept).all():
            break
    if own.wrong is None:
        return own
    # True errors leave the true line the best at ranking all the targets, and pass the cuts' test.
    stands = ~(_rank_correlations(sample) < first - RANK_TOLERANCE)
    stands &= ~CutTest(search.problem, state).follows_features(wrong[:, None])
    if stands.all():
        return own
    table, wrong = replace(table, wrong=table.wrong * stands[..., None]), wrong * stands
    return _refitted(search, unweighted, table, wrong) if table.wrong.any() else unweighted


def _refitted(search: Search, unweighted: Weighted, table: ErrorTable, wrong: Tensor) -> Weighted:
    """Fit the same rows with these weights. If the iterations run out first, no row gets a weight."""
    design = unweighted.search.problem.design.reweighted(1 - wrong)
    problem = search.problem.changed(design=design, update=search.problem.update.on(design))
    if (search := replace(search, problem=problem).settled(Fixed(search.state.mask), "errors in range")).converged:
        return Weighted(search, table, wrong)
    return unweighted._replace(search=replace(unweighted.search, converged=False))


def _held_out(search: Search, ranks: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the targets' `ranks`, which errors in a long tail move less than they move the targets.

    Return that line, each row's prediction without itself, and an `(outputs, 2, rows)` sample of those and the targets.
    The sample is NaN for dropped rows, and for all but the chosen `outputs`.
    """
    problem, state, picked = search.problem, search.state, search.problem.design.rows.pick(TABLE_ROWS)
    theta, predicted = problem.leave_one_out(state, ranks)
    pairs = torch.stack([predicted[:, picked], problem.targets.y[:, picked]], 1)
    pairs = pairs.where((state.mask[:, picked] & outputs)[:, None], math.nan)
    return theta, predicted, problem.group.concat(pairs, 2)


def _ranks(ordered: Tensor, values: Tensor) -> Tensor:
    """From 0 to 2. Tied values share the middle of their ranks."""
    below, through = (torch.searchsorted(ordered, values, right=right) for right in (False, True))
    return (below + through).to(values) / ordered.shape[-1]


def _rank_correlations(sample: Tensor) -> Tensor:
    values = sample.nan_to_num(math.inf)
    ranks = _ranks(values.sort().values, values).masked_fill_(sample.isnan(), math.nan)
    ranks = torch.nn.functional.normalize((ranks - ranks.nanmean(2, keepdim=True)).nan_to_num_(0.0), dim=2)
    return ranks.prod(1).sum(1, keepdim=True)


def _tables(sample: Tensor) -> list[Tensor] | None:
    """Return the edges and the probabilities of an `ErrorTable`, or `None` if no output has errors."""
    row_edges, column_edges = (np.full((len(sample), size - 1), np.inf) for size in (BINS, MOST_COLUMNS))
    wrong = np.zeros((len(sample), BINS, MOST_COLUMNS))
    for output, pairs in enumerate(sample.cpu().numpy()):
        if (found := find_errors(*pairs[:, np.isfinite(pairs).all(0)])) is not None:
            rows, columns = found[2].shape
            row_edges[output, : rows - 1], column_edges[output, : columns - 1], wrong[output, :rows, :columns] = found
    return [torch.from_numpy(part).to(sample) for part in (row_edges, column_edges, wrong)] if wrong.any() else None
