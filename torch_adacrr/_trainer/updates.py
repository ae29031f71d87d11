"""The update of a step, FC or GD, and what it remembers of earlier steps."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.checks import check_side
from .._core.numerics import converted
from .._core.record import Record
from .._loop.options import Options
from .._regression.rowwise.choice import FEW_OUTPUTS
from .._stream.filter import Filter
from . import paper
from .head import Head, forward, head_from
from .least_squares import KeptRows
from .losses import Loss
from .whitened import ROWS_PER_FEATURE, Whitener, better_start

# Under `mask_fn` no fit takes back an early mask. So "auto" remembers only this many rows for each weight, which is
# as many as least squares needs, and damps the step while it has fewer.
ROWS_PER_WEIGHT = 20


class Masked(NamedTuple):
    """A batch with its mask."""

    X: Tensor
    loss: Loss
    outputs: Tensor  # of the head
    mask: Tensor  # with a column for each output, or one for classes
    new: Tensor | bool  # which of the rows have not come before
    own_mask: bool  # whether the mask is of the head's residuals, and not the filter's


@dataclass(frozen=True, eq=False)
class Updates(Record):
    rows: int = 0  # that have come, leaving out later epochs
    stepped: int = 0  # the same with those, and with all the rows of `fit`
    kept: KeptRows | None = None
    revision: int = 0  # of the filter, when `kept` or `whitener` was last renewed
    whitener: Whitener | None = None
    fitted: Tensor | None = None  # an earlier head, with the bias last. It stands in for the rows that are not stored
    unstored: int = 0
    class_shares: Tensor | None = None  # of those rows
    classes: int = 0  # how many the filter's fit had at the last step

    def standing_in(self, head: Head, rows: int, stored: int, row_filter: Filter | None) -> "Updates":
        """Return the state in which `head` was made from `rows`, of which only some are `stored`."""
        fitted = torch.cat([head[0], head[1][:, None]], 1) if rows > stored else None
        shares = None if row_filter is None else _class_shares(row_filter, len(head[0]))
        own = replace(self, rows=stored, kept=None, fitted=fitted, unstored=rows - stored, class_shares=shares)
        return replace(own, classes=_fitted_classes(row_filter))

    def step(
        self, batch: Masked, head: Head, row_filter: Filter, options: Options, memory: float | None
    ) -> tuple["Updates", Head]:
        """Return what to remember, and the new head."""
        X, loss = batch[:2]
        rows, classes = self.rows + len(X) * (batch.new is not False), _fitted_classes(row_filter)
        own = replace(self.to(X.device), rows=rows, stepped=self.stepped + len(X), classes=classes)
        if memory is None:
            by_mask_fn = batch.own_mask and loss.kind == "squared" and options.update == "fc"
            memory = max(ROWS_PER_WEIGHT * (X.shape[1] + 1) - len(X), 1) if by_mask_fn else math.inf
            memory = memory if options.schedule is None else 0
        # Until a fit can judge the rows, they must not spoil a head that many others have made.
        if row_filter.fit is None and not batch.own_mask and own.unstored and loss.kind == "squared":
            return own, head
        if options.update == "gd":
            if options.lr is not None or options.schedule is not None:
                return own, paper.gradient_step(X, loss, batch.mask, head, options)
            # By now the steps are too small to learn a new class, so they start again from the fit that has it.
            if batch.own_mask or not 0 < self.classes < classes:
                return own._descend(batch, head, row_filter, options, memory)

        if loss.kind != "squared":
            if row_filter.fit is None or (own.revision == row_filter.revision and own.stepped > len(X)):
                return own, head
            head = head_from(row_filter.fit.result.to(X.device), len(head[0]), row_filter.fit.classes)
            own = replace(own, revision=row_filter.revision, whitener=None)
        elif batch.own_mask and options.is_sparse(X.shape[1]):
            head = paper.sparse_step(X, loss.targets, batch.mask, head, options)
        else:
            own, head = own._solve(batch, head, row_filter, options, memory)
        unstored = min(own.unstored, memory - own.rows + len(X))
        if own.fitted is None or unstored <= 0 or options.is_sparse(X.shape[1]):
            return own, head
        return own, own._blended(head, unstored, row_filter)

    def _blended(self, head: Head, unstored: float, row_filter: Filter) -> Head:
        """Move the head towards the earlier one, by the share of the rows that only that one has seen.

        Each class goes by its own rows. One that the earlier head hardly knew moves with its nearest rivals instead.
        """
        assert self.fitted is not None
        moved, share = torch.cat([head[0], head[1][:, None]], 1), unstored / (unstored + self.rows)
        lacking, rows = len(moved) - len(self.fitted), row_filter.sample.rows
        change = pad(converted(self.fitted, moved) - moved[: len(self.fitted)], (0, 0, 0, lacking))
        if self.class_shares is None or rows is None or (shares := _class_shares(row_filter, len(moved))) is None:
            moved += share * change
            return moved[:, :-1], moved[:, -1]
        old, new = unstored * pad(self.class_shares.to(moved), (0, lacking)), self.rows * shares.to(moved)
        own = (old / (old + new)).nan_to_num(0.0)[:, None]
        level = (new @ (own * change) / (new @ own)).nan_to_num(0.0)  # one vector added to all classes changes nothing
        change, known = own * (change - level), (own / share).clamp(max=1)
        logits, given = forward(rows.X.to(moved), head), rows.suggested[:, 0]
        means = moved.new_zeros(len(moved), len(moved)).index_add_(0, given, logits) / (shares * len(given))[:, None]
        rivals = (means + known.T.log()).softmax(1).nan_to_num(0.0)
        moved += change + (1 - known) * (rivals @ change)
        return moved[:, :-1], moved[:, -1]

    def _solve(
        self, batch: Masked, head: Head, row_filter: Filter, options: Options, memory: float
    ) -> tuple["Updates", Head]:
        """Add the batch's kept rows. A refit starts again from the stored rows, so no early mistake stays."""
        X, intercept, kept = batch.X, options.fit_intercept, self.kept
        fit, sparse, outputs = None if batch.own_mask else row_filter.fit, options.is_sparse(X.shape[1]), len(head[0])
        check_side(options.sparsity or 0 if sparse else X.shape[1], "features", "Use update='gd'.")
        expected = head if fit is None else (converted(fit.result.weight, X), converted(fit.result.bias, X))
        if fit is not None and (kept is None or self.revision < row_filter.overruled):
            stored, y, weights = _stored_rows(row_filter, batch)
            columns = expected[0].abs().topk(options.sparsity or 0).indices if sparse else None
            kept = KeptRows.none(
                stored, 1 if fit.result.outliers == "rowwise" else outputs, outputs, intercept, columns
            )
            kept = kept.add(*_by_group(kept, expected, stored, y, weights), intercept)
        else:
            # Before the first fit, a factor for each of many outputs would take gigabytes.
            shared = not batch.own_mask and outputs > FEW_OUTPUTS
            kept = kept or KeptRows.none(X, 1 if shared else outputs, outputs, intercept)
            if batch.new is not False or memory == 0:
                mask = batch.mask & batch.new[:, None] if isinstance(batch.new, Tensor) and memory else batch.mask
                kept = kept.add(*_by_group(kept, expected, X, batch.loss.targets, mask), intercept, memory)
        if self.kept is None or self.revision != row_filter.revision:
            unit = 1.0 if (rows := row_filter.sample.rows) is None else rows.weights.mean()  # that it was tuned for
            kept = kept.renewed(options, _tuned_penalty(row_filter, X) * unit * bool(memory))
        damps = batch.own_mask and memory and options.schedule is None and options.l2 == "auto"
        damping = (X.shape[1] + 1 - kept.count / ROWS_PER_WEIGHT).clamp(min=0) if damps else None
        return replace(self, kept=kept, revision=row_filter.revision), kept.solve(head, options, damping)

    def _descend(
        self, batch: Masked, head: Head, row_filter: Filter, options: Options, memory: float
    ) -> tuple["Updates", Head]:
        X, loss, outputs, mask = batch[:4]
        whitener, first = self.whitener, self.stepped == len(X)
        if whitener is None or self.revision != row_filter.revision:
            stored, y, weights = _stored_rows(row_filter, batch)
            rows = stored, loss._replace(targets=y), weights > 0
            whitener = Whitener.of(*rows, options, _tuned_penalty(row_filter, X))
            # The rows that a fit has just masked may have led the earlier steps astray.
            if first or (loss.kind == "squared" and not self.unstored and self.revision < row_filter.overruled):
                head = better_start(*rows, head, options.fit_intercept)
                outputs = forward(X, head)
        of_penalty = len(X) / max(min(self.rows + self.unstored, memory), len(X))
        of_step = 1 / (1 + min(self.stepped - len(X), memory) / (ROWS_PER_FEATURE * X.shape[1] + 2 * len(X)))
        head = whitener.step(X, loss, mask, head, outputs, options, (of_penalty, of_step))
        return replace(self, whitener=whitener, revision=row_filter.revision), head


def _stored_rows(row_filter: Filter, batch: Masked) -> tuple[Tensor, Tensor, Tensor]:
    """Return the stored rows' features and targets in the batch's form, and their weights, which are zero if masked."""
    row_filter.merge()
    if (rows := row_filter.sample.rows) is None:
        return batch.X, batch.loss.targets, batch.mask
    X, kept = rows.X.to(batch.X).nan_to_num(0.0, 0.0, 0.0), rows.suspicion <= 0
    targets = Loss.of(rows.y, row_filter.task, batch.outputs.shape[1], X).targets
    return X, targets, (kept if batch.loss.kind == "softmax" else kept & targets.isfinite()) * rows.weights[:, None]


def _by_group(kept: KeptRows, head: Head, X: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the outputs share a mask, a kept row's missing output is taken to be what `head` predicts."""
    if len(kept.factor) == y.shape[1]:
        return X, y, weights
    return X, y.where(weights > 0, forward(X, head)), weights.amax(1, keepdim=True)


def _tuned_penalty(row_filter: Filter, like: Tensor) -> Tensor:
    """Return the penalty that the last fit of real targets chose, with a row for each output, or else zero."""
    penalty = getattr(row_filter.fit and row_filter.fit.result, "_penalty", None)
    if penalty is None:
        return like.new_zeros(1, 1)
    return converted(penalty, like).view(len(penalty), -1)


def _fitted_classes(row_filter: Filter | None) -> int:
    classes = row_filter and row_filter.fit and row_filter.fit.classes
    return len(classes) if isinstance(classes, Tensor) else 0


def _class_shares(row_filter: Filter, outputs: int) -> Tensor | None:
    """Return each output's share of the stored rows, if the outputs are those of a softmax."""
    rows = row_filter.sample.rows
    if rows is None or row_filter.task != "classification" or outputs == 1:
        return None
    return rows.suggested[:, 0].bincount(minlength=outputs) / len(rows.keys)
