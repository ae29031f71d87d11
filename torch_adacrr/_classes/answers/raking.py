"""Raking: rescaling a posterior until each class, and the given labels, have the shares that they should."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.record import Record
from ..labels.forms import one_hot
from ..linear.logistic import normalised

STEPS = 12
TINY = 1e-6


class Margins(NamedTuple):
    sizes: Tensor  # each class's share of the rows
    right: Tensor  # the share of the rows whose given label is right

    @classmethod
    def of(cls, posterior: Tensor, given: Tensor) -> "Margins":
        return cls(posterior.mean(0), torch.linalg.vecdot(posterior, one_hot(given, posterior.shape[1])).mean())


@dataclass(frozen=True, eq=False)
class Raking(Record):
    class_factors: Tensor
    right_factor: Tensor

    def apply(self, posterior: Tensor, given: Tensor) -> Tensor:
        factors = one_hot(given, posterior.shape[1]).mul_(self.right_factor - 1).add_(1)
        return normalised(factors.mul_(self.class_factors).mul_(posterior))


def fit_raking(posterior: Tensor, given: Tensor, wanted: Margins) -> Raking:
    """Return the factors that give these rows the `wanted` margins, by iterative proportional fitting."""
    raking, labelled = Raking(torch.ones_like(wanted.sizes), torch.ones_like(wanted.right)), (given >= 0).float().mean()

    def odds(right: Tensor) -> Tensor:
        return (right + TINY) / ((labelled - right).abs() + TINY)

    for _ in range(STEPS):
        right = Margins.of(raking.apply(posterior, given), given).right
        raking = Raking(raking.class_factors, (raking.right_factor * odds(wanted.right) / odds(right)).clamp(TINY, 1e6))
        factors = raking.class_factors * (wanted.sizes + TINY) / (raking.apply(posterior, given).mean(0) + TINY)
        raking = Raking((factors / factors.max()).clamp(min=TINY**2), raking.right_factor)
    return raking
