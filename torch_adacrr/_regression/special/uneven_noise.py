"""Noise whose level varies from row to row: a log-linear model of it, shrunk to a constant."""

import math

import torch
from torch import Tensor

from ..linear.design import Design
from ..local_scale import TERMS, LocalScale

# A term must stand this many deviations above the largest that chance would give.
TERM_MARGIN = 1.3
# The term for size is a logarithm from a spread divided by this upwards, and flat below.
LOG_GAIN = 10.0


def scale_of_rows(model: LocalScale, design: Design) -> Tensor:
    return model.of(design.predict(design.from_raw(model.weight, model.bias).flatten(0, 1)))


def fit_local_scale(design: Design, X: Tensor, theta: Tensor, residuals: Tensor, used: Tensor) -> LocalScale | None:
    """By greedy selection on the `used` of some transformed rows `X`. `None` if the noise is even for every output."""
    features, counts = design.features, used.sum(1, keepdim=True).clamp(min=1)
    fitted = torch.addmm(theta[:, -1:].to(X), theta[:, :-1].to(X), X.T)
    middle = fitted.sort().values[:, len(X) // 2]
    medians = torch.cat([design.median, middle])
    inverse = torch.cat([design.inverse_spread, (1 / (fitted.T - middle).abs().mean(0)).nan_to_num(0.0, 0.0)])
    zeros = torch.cat([-design.shift / design.scale, torch.zeros_like(middle)])
    # Three terms from each source: its distance from its median, signed and not, and about the logarithm of its size.
    origins, gains = torch.stack([medians, medians, zeros]), torch.stack([inverse, inverse, LOG_GAIN * inverse])
    sources = torch.cat([X.T, fitted])
    z = (sources - origins[1:, :, None].to(X)).float().mul_(gains[1:, :, None].float())
    terms, share = z.new_empty(3, *sources.shape), (used / counts).float()
    torch.copysign(torch.abs(z, out=terms[1:]).log1p_()[0], z[0], out=terms[0])
    terms = terms.flatten(0, 1)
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

    chosen = torch.cat(picks, 1)
    source, origin, gain = chosen % len(sources), origins.flatten()[chosen], gains.flatten()[chosen]
    column = torch.nn.functional.one_hot(source.clamp(max=features), features + 1)
    lines = column.where(source[..., None] < features, theta[(source - features).clamp(min=0)])
    lines[..., -1] -= origin
    weight, bias = design.to_raw(lines * gain[..., None])
    seen = terms[chosen].where(used[:, None], means.gather(1, chosen)[..., None])
    bounds = seen.amin(2, keepdim=True) - 1, seen.amax(2, keepdim=True) + 1
    return LocalScale(
        weight,
        bias,
        (chosen >= len(sources))[..., None],
        *bounds,
        torch.stack(slopes, 1),
        means.gather(1, chosen)[..., None],
    )
