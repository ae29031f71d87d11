"""What an FC step on real targets remembers of earlier batches, and the system that it solves."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.checks import check_number
from .._core.scales import floored
from .._loop.options import Options

# With this many rows for each weight, least squares needs neither earlier rows nor damping.
ROWS_PER_WEIGHT = 20
# Earlier rows fade until their mean squared error is at most this many times that of the newly kept rows.
ERROR_RATIO = 1.5
# In that comparison the earlier error counts as this many new rows, so that a short batch cannot decide it.
STEADYING_ROWS = 10
# The least ridge, in rows. It gives every system the full rank that CUDA's only driver needs.
LEAST_RIDGE = 1e-10


def read_memory(memory: Any) -> float | None:
    """Return the number of earlier rows to fit, or `None` for "auto"."""
    if isinstance(memory, str):
        if memory != "auto":
            raise ValueError(f"`memory` must be 'auto', a number of at least 0, or math.inf, got {memory!r}.")
        return None
    if not (isinstance(memory, float) and memory == math.inf):
        check_number("memory", memory, 0, closed=True)
    return float(memory)


class Memory(NamedTuple):
    """One output's earlier batches.

    Attributes:
        rows: The kept rows as `[X, 1, y]`, or their triangular factor, which has the same least-squares solution.
        size: How many rows those stand for, now that they have faded.
        unseen: How many rows the head was fitted to that are not among them. They hold it back in their place.
        residuals: Those of the latest rows, kept or not, which help a small batch to find its cut.
    """

    rows: Tensor | None
    size: float
    unseen: float
    residuals: Tensor | None

    @classmethod
    def empty(cls, unseen: float) -> "Memory":
        return cls(None, 0.0, float(unseen), None)

    def to(self, device: torch.device) -> "Memory":
        rows, residuals = (None if part is None else part.to(device) for part in (self.rows, self.residuals))
        return self._replace(rows=rows, residuals=residuals)

    def shifted(self, offset: Tensor) -> "Memory":
        """Move the earlier targets along with the intercept. Their slopes hold wherever the clean rows are centred."""
        if self.rows is None:
            return self
        return self._replace(rows=self.rows + pad(offset * self.rows[:, -2:-1], (self.rows.shape[1] - 1, 0)))

    def with_rows(self, X: Tensor, y: Tensor, weights: Tensor, most: float | None, options: Options) -> "Memory":
        """Add a batch's kept rows, and fade the earlier ones to at `most` this many."""
        batch, enough = torch.cat([X, y[:, None]], 1), ROWS_PER_WEIGHT * X.shape[1]
        if most is None:
            most = max(enough - len(X), 0) if options.schedule is None else 0
        share = min(most / self.size, 1.0) if self.size else 0.0
        unseen = max(min(self.unseen - len(X), min(most, enough) - share * self.size), 0.0)
        if self.rows is None or not share:
            return self._replace(rows=batch, size=float(len(X)), unseen=unseen)
        # The first masks are the worst. Rows that they let through would outweigh all the later ones.
        old, new = (self._squared_error(part, options.fit_intercept, weights) for part in (self.rows, batch))
        new = (new + STEADYING_ROWS * old / self.size) / (len(X) + STEADYING_ROWS)
        share = min(float((ERROR_RATIO * new * self.size / old).nan_to_num(1.0)), share)
        rows = torch.cat([batch, self.rows * math.sqrt(share)])
        return self._replace(rows=rows, size=len(X) + share * self.size, unseen=unseen)

    def system(self, weights: Tensor, most: float | None, options: Options) -> tuple[Tensor, Tensor]:
        """Return `A` and `b`, whose least-squares solution is the change to the `weights`."""
        assert self.rows is not None
        # The paper's step is exact, and so is one under a penalty that the user chose.
        exact = options.l2 != "auto" or options.schedule is not None or most == 0
        lacking = (len(weights) - self.size / ROWS_PER_WEIGHT) if not exact else 0.0
        return ridged(self.rows, weights, self.size, max(lacking, 0.0) + self.unseen, options)

    def compressed(self) -> "Memory":
        assert self.rows is not None
        tall = len(self.rows) > self.rows.shape[1]
        return self._replace(rows=torch.linalg.qr(self.rows, mode="r").R) if tall else self

    @staticmethod
    def _squared_error(rows: Tensor, intercept: bool, weights: Tensor) -> Tensor:
        """Return the sum of the squared residuals, about their mean if the intercept is free to move there."""
        residuals, ones = rows[:, -1] - rows[:, :-1] @ weights, rows[:, -2]
        explained = ((residuals @ ones) ** 2 / (ones @ ones)).nan_to_num(0.0)
        return (residuals @ residuals - intercept * explained).clamp(min=0)


def ridged(rows: Tensor, weights: Tensor, count: float, damping: float, options: Options) -> tuple[Tensor, Tensor]:
    """Return the system for the change to the `weights`, from `count` rows of `[X, 1, y]`. It has full column rank.

    `damping` holds the weights where they are, as that many rows of uncorrelated features would. Unlike `l2` it leaves
    the solution of repeated steps as it is.
    """
    X, ones, residuals = rows[:, :-2], rows[:, -2], rows[:, -1] - rows[:, :-1] @ weights
    centred = X - torch.outer(ones, (ones @ X / (ones @ ones)).nan_to_num(0.0)) * options.fit_intercept
    variances, squares = centred.square().sum(0) / max(count, 1), X.square().sum(0)
    floors = variances
    if options.l2 == "auto":
        floors = floored(variances.sqrt(), ((rows[:, -1] @ centred).square() / variances).nan_to_num(0.0, 0.0)).square()
    l2 = options.fixed_l2 or 0.0
    ridge = (damping + LEAST_RIDGE) * floors + (floors - variances).clamp(min=0) + LEAST_RIDGE**2 * squares + l2
    roots = pad(ridge.where(ridge > 0, 1.0), (0, 1), value=LEAST_RIDGE).sqrt()
    A = torch.cat([torch.cat([X, ones[:, None] * options.fit_intercept], 1), roots.diag()])
    return A, torch.cat([residuals, pad(-l2 * weights[:-1], (0, 1)) / roots])[:, None]
