"""Whether a row's target is likelier given its features than as any row's target. It is a mixture, fitted by EM."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import count_alike
from ..._core.record import Record
from ..._loop.iteration import Outcome
from ..._rows.fingerprint import row_hashes
from ..._rows.rows import Rows
from .ridge import Columns, Ridge, sums_of

# Targets are compared along this many principal axes, with one variance each. A full covariance would overfit.
AXES = 128
# Each axis takes this many rows, or the axes would be fitted to the rows' own targets.
ROWS_PER_AXIS = 24
# Each density is Student's t with these degrees of freedom: a right pair, any row's target, and a wild target.
FREEDOM = (8.0, 8.0, 2.0)
# A wild target has this many times the variance of any row's target, in every direction.
WILD_VARIANCE = 25.0
# The shares of those three that the search starts from.
FIRST_SHARES = (0.7, 0.29, 0.01)
# The search has settled once a row's probability of being right changes by less than this on average.
SETTLED_CHANGE = 2e-3
# This many rounds take the new mask whole.
FULL_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class PairModel(Record):
    """All that it takes to judge a row."""

    targets: Columns
    axes: Tensor  # (outputs, axes)
    weight: Tensor  # (features, axes): from raw features to the targets along those axes
    bias: Tensor
    mean: Tensor  # of the right pairs' targets
    variances: Tensor  # (3, axes)
    log_shares: Tensor  # (3,)

    def judge(self, rows: Rows, y: Tensor) -> Tensor:
        """Return each row's log odds of being wrong."""
        odds = [
            self.odds(y[place], torch.addmm(self.bias, X.to(self.bias.dtype), self.weight))
            for place, X in rows.chunks(y.shape[1])
        ]
        return torch.cat([self.bias[:0], *odds])

    def odds(self, y: Tensor, predicted: Tensor) -> Tensor:
        logs = self.log_densities(*self.departures(y, predicted)) + self.log_shares
        odds = (logs[:, 1:].logsumexp(1) - logs[:, 0]).nan_to_num(math.inf, math.inf)
        return odds.masked_fill(y.isinf().any(1), math.inf)

    def departures(self, y: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each target less its prediction and less the mean, along the axes, and the share that is not missing.

        A missing output departs from neither.
        """
        y = self.targets.standardise(y)
        missing = y.isnan()
        residuals, centred = (
            (y - expected @ self.axes.T).masked_fill_(missing, 0.0) @ self.axes for expected in (predicted, self.mean)
        )
        return residuals, centred, 1 - missing.sum(1) / y.shape[1]

    def log_densities(self, residuals: Tensor, centred: Tensor, known: Tensor) -> Tensor:
        """Return `(rows, 3)`, up to a constant for each row."""
        freedom, axes = residuals.new_tensor(FREEDOM), known[:, None].to(residuals) * residuals.shape[1]
        distances = self.distances(residuals, centred)
        constants = ((freedom + axes) / 2).lgamma() - (freedom / 2).lgamma() - axes / 2 * freedom.log()
        return (
            constants - axes / 2 * self.variances.log().mean(1) - (freedom + axes) / 2 * (distances / freedom).log1p()
        )

    def distances(self, residuals: Tensor, centred: Tensor) -> Tensor:
        precisions = self.variances.reciprocal().T
        return torch.cat([residuals.square() @ precisions[:, :1], centred.square() @ precisions[:, 1:]], 1)


class PairSearch:
    """The loop of mask and refit on a sample. Its mask is soft: each row's probability of being a right pair."""

    def __init__(self, X: Tensor, y: Tensor, row_weights: Tensor, columns: Columns, intercept: bool) -> None:
        """`X` is standardised by `columns`."""
        self.X, self.y, self.row_weights, self.columns, self.intercept = X, y, row_weights, columns, intercept
        self.rounds = 0
        self.usable = y.isfinite().any(1) & ~y.isinf().any(1)
        # A flat map fits rows that share one target exactly, as when it was filled with zeros. So those count less.
        copies = count_alike(row_hashes(y + 0.0))  # which turns -0.0 into 0.0
        self.say = copies.to(X.dtype).rsqrt()
        start = _ordinary_rows(y, self.usable, self.usable & (copies == 1))
        targets = Columns.of(y[start].to(X.dtype), intercept)
        # An output that is mostly one value, as a sparse one is, would seem wild in every row where it is not.
        targets = replace(targets, inverse_scale=targets.inverse_scale * _untied_share(y[start]).to(X.dtype).sqrt())
        filled = targets.standardise(y[start]).nan_to_num_(0.0)
        values, axes = torch.linalg.eigh((filled.T @ filled).double())
        count = min(AXES, len(filled) // ROWS_PER_AXIS + 1, max(int((values > 1e-5 * values.mean()).sum()), 1))
        axes = axes[:, -count:].to(X.dtype)
        zeros, shares = axes.new_zeros(axes.shape[1]), axes.new_tensor(FIRST_SHARES)
        self.model = PairModel(targets, axes, zeros, zeros, zeros, zeros, shares.log())
        self.mask, self.predicted = start.to(X.dtype), zeros.expand(len(X), -1)
        self.residual, self.centred, self.known = self.model.departures(y, self.predicted)
        self._refit()

    def residuals(self) -> Tensor:
        return self.model.log_densities(self.residual, self.centred, self.known)

    def select(self, residuals: Tensor) -> Tensor:
        chances = (residuals + self.model.log_shares).softmax(1).nan_to_num(0.0) * self.usable[:, None]
        self.model = replace(self.model, log_shares=((chances.sum(0) + 0.5) / (self.usable.sum() + 1.5)).log())
        return chances[:, 0]

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        # Rows that vouch for each other can swap sides for ever, so later rounds move the mask less.
        mask, self.rounds = self.mask.lerp(mask, min(1.0, FULL_ROUNDS / (self.rounds + 1))), self.rounds + 1
        change, self.mask = (mask - self.mask).abs().mean(), mask
        self._refit()
        change, kept, loss = torch.stack(
            [change, (mask > 0.5).to(mask).mean(), self.model.variances[0].mean().sqrt()]
        ).tolist()
        return Outcome(change < SETTLED_CHANGE, kept, loss)

    def evidence(self) -> Tensor:
        """Return by how many nats the features favour a right pair's own target, on average."""
        logs = self.residuals()
        return self.mask @ (logs[:, 0] - logs[:, 1]).where(self.mask > 0, 0.0) / self.mask.sum()

    def _refit(self) -> None:
        """Fit the ridge, predict each row without its own target, and measure both spreads on the right pairs."""
        weights, counted = self.mask * self.say * self.row_weights, (self.mask > 1e-6)[:, None]
        Z = (self.predicted + self.residual).where(counted, 0.0)  # which fills a missing output with its prediction
        sums = sums_of(self.X, Z, weights)
        ridge = Ridge.of(sums, self.mask.sum(), self.intercept, None, torch.finfo(Z.dtype).eps)
        head, leverages = ridge.head(sums), ridge.leverages(self.X, weights).clamp(max=0.999)[:, None]
        self.predicted = (torch.addmm(head[-1].to(Z), self.X, head[:-1].to(Z)) - leverages * Z) / (1 - leverages)

        shares = self.mask * self.say / (self.mask @ self.say).clamp(min=1e-30)
        weight, bias = (part.to(Z.dtype) for part in self.columns.to_raw(head))
        self.model = replace(self.model, weight=weight, bias=bias, mean=shares @ Z)
        self.residual, self.centred, self.known = self.model.departures(self.y, self.predicted)
        # Both are measured on the same rows, so features that say nothing favour neither.
        own, anyone = (shares @ part.square().where(counted, 0.0) for part in (self.residual, self.centred))
        variances = torch.stack([own, anyone, WILD_VARIANCE * anyone.mean().expand_as(own)]) / (
            shares @ self.known.to(Z)
        )
        self.model = replace(self.model, variances=variances + 1e-6 * anyone.mean() + 1e-30)


def _median(y: Tensor) -> Tensor:
    ordered = y.nan_to_num(math.inf).sort(0).values
    return ordered.gather(0, (~y.isnan()).sum(0, keepdim=True) // 2).nan_to_num(0.0, 0.0)


def _untied_share(y: Tensor) -> Tensor:
    """Return about the share of each output's values that differ from its median, and never zero."""
    few = y[:: len(y) // 512 + 1]
    return ((few != _median(few)).sum(0) + 1) / (len(few) + 1)


def _ordinary_rows(y: Tensor, usable: Tensor, distinct: Tensor) -> Tensor:
    """Return the rows to start from: those at most three times as far from the median as the nearest fifth lie.

    Those measures are taken on the `distinct` targets.
    """
    distinct = distinct if distinct.sum() > 2 else usable
    few = y[distinct][:: int(distinct.sum()) // 512 + 1].double()
    centre = _median(few)
    scale = (few - centre).abs().nanmean(0) / _untied_share(few)
    distances = ((y - centre.to(y)) / scale.where(scale > 0, 1.0).to(y)).square_().nanmean(1).where(usable, math.inf)
    positive = distances[distinct & (distances > 0)].sort().values
    return usable if not len(positive) else distances <= 9 * positive[len(positive) // 5]
