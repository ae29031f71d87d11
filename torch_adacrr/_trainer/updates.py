"""The update of a step, FC or GD, and what it remembers of earlier steps."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_side
from .._core.numerics import converted
from .._core.record import Record
from .._filter.row_filter import RowFilter
from .._filter.stored_fit import StoredFit
from .._loop.options import Options
from . import paper
from .head import Head, head_from, predict
from .least_squares import KeptRows
from .losses import Loss
from .whitened import Whitening, better_start

# Under `mask_fn` no fit takes back an early mask. So "auto" remembers only this many rows for each weight, which is
# as many as least squares needs, and damps the step while it has fewer.
ROWS_PER_WEIGHT = 20


class Batch(NamedTuple):
    X: Tensor
    loss: Loss
    mask: Tensor  # with a column for each output, or one for classes
    new: np.ndarray  # whether each row has not come before
    own_mask: bool  # whether the mask is of the head's residuals, and not the filter's


@dataclass(frozen=True, eq=False)
class Updates(Record):
    rows: int = 0  # that have come, each counted once
    stepped: int = 0  # the same with repeats, and with all the rows of `fit`
    kept: KeptRows | None = None
    revision: int = 0  # of the filter's verdicts, when `kept` was last built from them
    whitening: Whitening | None = None
    fitted: Tensor | None = None  # the head of `fit`, with the bias last. It stands in for the rows that are not stored
    unstored: int = 0

    @classmethod
    def after_fit(cls, head: Head, rows: int, stored: int) -> "Updates":
        fitted = torch.cat([head[0], head[1][:, None]], 1) if rows > stored else None
        return cls(stored, rows, fitted=fitted, unstored=rows - stored)

    def step(
        self, batch: Batch, head: Head, row_filter: RowFilter, options: Options, memory: float | None
    ) -> tuple["Updates", Head]:
        """Return what to remember, and the new head."""
        X, loss, mask = batch[:3]
        own = replace(self.to(X.device), rows=self.rows + int(batch.new.sum()), stepped=self.stepped + len(X))
        if memory is None:
            by_mask_fn = batch.own_mask and loss.kind == "squared" and options.update == "fc"
            memory = max(ROWS_PER_WEIGHT * (X.shape[1] + 1) - len(X), 1) if by_mask_fn else math.inf
            memory = memory if options.schedule is None else 0
        if options.update == "gd":
            if options.lr is not None or options.schedule is not None:
                return own, paper.gradient_step(X, loss, mask, head, options)
            return own._descend(batch, head, row_filter, options, memory)

        if loss.kind != "squared":
            if row_filter.fit is None:
                return own, head
            head = head_from(row_filter.fit.result, len(head[0]), getattr(row_filter.fit, "classes", None))
        elif batch.own_mask and options.is_sparse(X.shape[1]):
            head = paper.sparse_step(X, loss.targets, mask, head, options)
        else:
            own, head = own._solve(batch, head, row_filter, options, memory)
        unstored = min(own.unstored, memory - own.rows + len(X))
        if own.fitted is None or unstored <= 0 or options.is_sparse(X.shape[1]):
            return own, head
        moved, fitted = converted(torch.cat([head[0], head[1][:, None]], 1), X), converted(own.fitted, X)
        moved[: len(fitted)].lerp_(fitted, unstored / (unstored + own.rows))
        return own, (moved[:, :-1], moved[:, -1])

    def _solve(
        self, batch: Batch, head: Head, row_filter: RowFilter, options: Options, memory: float
    ) -> tuple["Updates", Head]:
        """Add the batch's kept rows. A refit starts again from the stored rows, so no early mistake stays."""
        X, intercept, fit, kept = batch.X, options.fit_intercept, row_filter.fit, self.kept
        sparse, outputs, damping = options.is_sparse(X.shape[1]), len(head[0]), X.new_zeros(())
        check_side(options.sparsity or 0 if sparse else X.shape[1], "features", "Use update='gd'.")
        if fit is not None and not batch.own_mask and (kept is None or self.revision != row_filter.revision):
            stored, y, mask = (part.to(X.device) for part in row_filter.stored_rows())
            columns = converted(fit.result.weight, X).abs().topk(options.sparsity or 0).indices if sparse else None
            groups = 1 if fit.result.outliers == "rowwise" else outputs
            kept = KeptRows.none(stored.to(X.dtype), groups, outputs, intercept, columns)
            kept = kept.add(*_by_group(kept, fit, stored.to(X.dtype), y.to(X.dtype), mask), intercept)
            kept = replace(kept, penalty=_tuned_penalty(row_filter, X) if memory else None)
        else:
            kept = kept or KeptRows.none(X, outputs, outputs, intercept)
            new = batch.mask & torch.from_numpy(batch.new | (memory == 0)).to(X.device)[:, None]
            kept = kept.add(*_by_group(kept, fit, X, batch.loss.targets, new), intercept, memory)
        if batch.own_mask and memory and options.schedule is None and options.l2 == "auto":
            damping = (X.shape[1] + 1 - kept.count / ROWS_PER_WEIGHT).clamp(min=0)
        return replace(self, kept=kept, revision=row_filter.revision), kept.solve(head, options, damping)

    def _descend(
        self, batch: Batch, head: Head, row_filter: RowFilter, options: Options, memory: float
    ) -> tuple["Updates", Head]:
        X, loss, mask = batch[:3]
        if self.stepped == len(X):
            head = better_start(X, loss, mask, head, options.fit_intercept)
        whitening = (self.whitening or Whitening.none(X)).updated(X, loss, mask, options.fit_intercept, memory)
        penalty = (options.fixed_l2 or 0.0) * whitening.inverse_scales().square() + _tuned_penalty(row_filter, X)
        ridge = penalty * len(X) / max(min(self.rows + self.unstored, memory), len(X))
        head = whitening.step(X, loss, mask, head, options, ridge, min(self.stepped - len(X), memory))
        return replace(self, whitening=whitening), head


def _by_group(
    kept: KeptRows, fit: StoredFit | None, X: Tensor, y: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Where the outputs share a mask, a kept row's missing output is taken to be what the last fit predicts."""
    if fit is None or len(kept.factor) == y.shape[1]:
        return X, y, mask
    head = converted(fit.result.weight, X), converted(fit.result.bias, X)
    return X, y.where(mask, predict(X, head)), mask.any(1, keepdim=True)


def _tuned_penalty(row_filter: RowFilter, like: Tensor) -> Tensor:
    """Return the penalty that the last fit of real targets chose, with a row for each output, or else zero."""
    penalty = getattr(row_filter.fit and row_filter.fit.result, "_penalty", None)
    return like.new_zeros(1, 1) if penalty is None else converted(penalty, like).view(len(penalty), -1)
