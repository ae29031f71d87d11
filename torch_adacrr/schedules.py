"""The paper's interval schedules, for regression when the noise level is known.

Each shrinks AdaHT's interval geometrically, by `beta` an iteration, from a bound `d0` on the starting error down to
the noise level. `d0=None` estimates the bound from the data, as the paper does. All are in the units of `y`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ._core.checks import check_number
from .functional import GAMMA

__all__ = ["Geometric", "HeavyTail", "Schedule", "Theorem"]


class Schedule(ABC):
    """What the loop asks of a schedule."""

    d0: float | None
    beta: float

    def __post_init__(self) -> None:
        if self.d0 is not None:
            check_number("d0", self.d0, 0, closed=True)
        check_number("beta", self.beta, 0, 1)

    @abstractmethod
    def interval(self, t: int, d0: Tensor | float, size: int) -> Tensor | float:
        """The interval at iteration `t`, from 1. `size` counts the rows, or in a sparse fit the features."""

    def gamma(self, rows: int) -> float:
        """AdaHT's γ for this many rows."""
        return GAMMA


@dataclass(frozen=True)
class _NoiseBound(Schedule):
    sigma: float
    d0: float | None = None
    beta: float = 0.98

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma, 0, closed=True)
        super().__post_init__()


class Geometric(_NoiseBound):
    """The schedule of the paper's experiments: `3 sqrt(2σ² + 2 β^(2(t−2)) d0²)`.

    `sigma` is an upper bound on the noise level. The paper passes twice the true one.
    """

    def interval(self, t: int, d0: Tensor | float, size: int) -> Tensor | float:
        return 3 * (2 * self.sigma**2 + 2 * (self.beta ** (t - 2) * d0) ** 2) ** 0.5


class Theorem(_NoiseBound):
    """The schedule of the paper's proof: `18 sqrt((2σ² + 2 β^(2(t−1)) d0²) log n)`, with `log p` when sparse.

    Its constants are cautious: it keeps corruption of up to a hundred times `sigma`. Prefer `Geometric` in practice.
    """

    def interval(self, t: int, d0: Tensor | float, size: int) -> Tensor | float:
        return 18 * ((2 * self.sigma**2 + 2 * (self.beta ** (t - 1) * d0) ** 2) * math.log(max(size, 2))) ** 0.5

    def gamma(self, rows: int) -> float:
        log_rows = math.log(max(rows, 3))
        return 2 * log_rows / math.log(log_rows)


@dataclass(frozen=True)
class HeavyTail(Schedule):
    """For noise with no variance: `18 (ρ / √8 + β^(t−1) d0 sqrt(log n))`.

    Noise beyond `rho` counts as corruption. The paper uses 0.3 for unit Cauchy noise.
    """

    rho: float
    d0: float | None = None
    beta: float = 0.98

    def __post_init__(self) -> None:
        check_number("rho", self.rho, 0)
        super().__post_init__()

    def interval(self, t: int, d0: Tensor | float, size: int) -> Tensor | float:
        return 18 * (self.rho / math.sqrt(8) + self.beta ** (t - 1) * d0 * math.sqrt(math.log(max(size, 2))))
