"""Noise whose level varies from row to row: a log-linear model of it, shrunk to a constant."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.record import Record
from .design import Design

TERMS = 4
# A term must stand this many deviations above the largest that chance would give.
TERM_MARGIN = 1.3


@dataclass(frozen=True, eq=False)
class LocalScale(Record):
    """Each term is the `asinh` of a standardised column or prediction, or its size. All are `(outputs, TERMS, ...)`."""

    weight: Tensor
    bias: Tensor
    folded: Tensor
    low: Tensor  # the model is not trusted far beyond the rows that it was fitted on
    high: Tensor
    slopes: Tensor
    centres: Tensor

    def of(self, projections: Tensor) -> Tensor:
        """`(outputs, rows)`, with a geometric mean near 1, from the rows' `(outputs × TERMS, rows)` projections."""
        terms = projections.unflatten(0, (-1, TERMS)).float().asinh()
        terms = terms.abs().where(self.folded, terms).clamp_(self.low, self.high)
        return terms.sub_(self.centres).mul_(self.slopes).sum(1).exp_()

    def even(self, outputs: int) -> "LocalScale":
        """One that is constant, for this many outputs."""
        return LocalScale(*(part.new_zeros(outputs, *part.shape[1:]) for part in vars(self).values()))

    def without(self, outputs: Tensor) -> "LocalScale":
        return replace(self, slopes=self.slopes.masked_fill(outputs[..., None], 0.0))

    def on(self, design: Design) -> Tensor:
        return self.of(design.predict(design.from_raw(self.weight, self.bias).flatten(0, 1)))


def fit_local_scale(design: Design, X: Tensor, theta: Tensor, residuals: Tensor, used: Tensor) -> LocalScale | None:
    """By greedy selection on the `used` of some transformed rows `X`. `None` if the noise is even for every output."""
    fitted, counts = theta[:, :-1].to(X) @ X.T, used.sum(1, keepdim=True).clamp(min=1)
    middle = fitted.sort().values[:, len(X) // 2, None]
    inverse = (1 / (fitted - middle).abs().mean(1, keepdim=True)).nan_to_num(0.0, 0.0)
    columns = (X - design.median.to(X)) * design.inverse_spread.to(X)
    terms = torch.cat([columns.T, (fitted - middle) * inverse]).float().asinh_()
    terms, share = torch.cat([terms, terms.abs()]), (used / counts).float()
    means = share @ terms.T
    variances = (share @ terms.square().T - means**2).clamp(min=1e-4)

    sizes = residuals.where(used, 0.0).abs().float()
    # A floor under the sizes, or the few that are nearly zero would be most of the logarithms' variance.
    logs = (sizes + 0.05 * (share * sizes).sum(1, keepdim=True) + 1e-30).log()
    logs -= (share * logs).sum(1, keepdim=True)
    chance = (math.sqrt(2 * math.log(len(terms))) + TERM_MARGIN) ** 2
    picks: list[Tensor] = []
    slopes: list[Tensor] = []
    for _ in range(TERMS):
        covariances = (share * logs) @ terms.T
        explained, pick = (covariances**2 / variances).max(1, keepdim=True)
        evidence = counts * explained / ((share * logs**2).sum(1, keepdim=True) + 1e-6)
        if not picks and not (evidence > chance).any():
            return None
        picks.append(pick)
        slopes.append((covariances / variances).gather(1, pick) * (1 - chance / evidence).clamp(min=0))
        logs -= slopes[-1] * (terms[pick[:, 0]] - means.gather(1, pick))

    chosen, sources = torch.cat(picks, 1), len(terms) // 2
    source, features = chosen % sources, design.features
    own = torch.nn.functional.one_hot(source.clamp(max=features), features + 1)[..., :-1] * design.inverse_spread
    other = (source - features).clamp(min=0)
    by_column = torch.cat([own, -(own @ design.median)[..., None]], -1)
    by_prediction = (torch.cat([theta[:, :-1], -middle], 1) * inverse)[other]
    weight, bias = design.to_raw(by_column.where(source[..., None] < features, by_prediction))
    seen = terms[chosen].where(used[:, None], means.gather(1, chosen)[..., None])
    bounds = seen.amin(2, keepdim=True) - 1, seen.amax(2, keepdim=True) + 1
    return LocalScale(
        weight,
        bias,
        (chosen >= sources)[..., None],
        *bounds,
        torch.stack(slopes, 1),
        means.gather(1, chosen)[..., None],
    )
