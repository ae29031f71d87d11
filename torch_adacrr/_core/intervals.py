"""95% intervals for a share, from a random sample of the rows. The audit and `evaluate` both take theirs from here."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .record import Record

Z = 1.96
# No interval is given until this many sampled rows have an answer.
LEAST_ANSWERS = 20
# The predictors are charged with this many mistakes that the sample did not show. A few lucky rows would flatter them.
UNSEEN_MISTAKES = 1.5
# The ridge on their slopes, in rows.
RIDGE = 0.25
# The standard deviation of a slope that the sample does not show.
UNKNOWN_SLOPE = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Record):
    """A share from 0 to 1, a difference of two shares or a correlation, with its 95% confidence interval.

    Attributes:
        estimate: The best single figure.
        low: The lower end of the interval.
        high: The upper end.
    """

    estimate: float
    low: float
    high: float

    def __repr__(self) -> str:
        return f"{self.estimate:.1%} (from {self.low:.1%} to {self.high:.1%})"

    @classmethod
    def of_share(cls, share: float, rows: float) -> "Interval":
        """Wilson's interval for a share that was seen in this many rows, drawn at random."""
        return cls(share, *(_wilson(share, 1 / max(rows, 1), z) for z in (-Z, Z)))

    def _within(self, least: float, most: float, shift: float = 0.0, scale: float = 1.0) -> "Interval":
        ends = (self.estimate, self.low, self.high)
        return Interval(*(min(max(scale * value + shift, least), most) for value in ends))


def share_interval(
    outcomes: Tensor, predictors: Tensor, means: Tensor, weights: Tensor, variance_factors: Tensor | float = 1.0
) -> Interval:
    """Return the mean outcome of all the rows, by the regression estimator of survey sampling.

    Args:
        outcomes: From 0 to 1 for each sampled row, or NaN if it was skipped. Skipped rows are often the hard ones, so
            they count as 0 for the lower end and as 1 for the upper.
        predictors: `(sampled rows, k)`: numbers from about 0 to 1 that are known for every row without its answer.
            They count by their slopes, so poor ones cost next to nothing.
        means: `(k,)`: their means over all the rows.
        weights: How many rows each sampled row stands for, up to a common factor.
        variance_factors: Each row's finite-population correction, times any charge for a model that was tuned on it.
    """
    known = ~outcomes.isnan()
    if not known.any():
        return Interval(0.5, 0.0, 1.0)
    outcomes, predictors, shares = outcomes.double(), predictors.double(), weights.double() / weights.sum()
    centre, inverse_rows = shares @ predictors, shares @ shares
    centred = predictors - centre
    ridge = RIDGE * inverse_rows * torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
    whitened = torch.linalg.solve(centred.T * shares @ centred + ridge, centred.T).T
    # Under these weights the sample's predictors have the means of all the rows.
    calibrated = shares * (1 + whitened @ (means.double() - centre))
    leverages = shares * torch.linalg.vecdot(whitened, centred)

    usual = shares[known] @ outcomes[known] / shares[known].sum()
    filled = torch.stack([outcomes.where(known, fill) for fill in (usual, usual * 0, usual * 0 + 1)])
    spread = filled - (filled @ shares)[:, None]
    residuals = (spread - spread * shares @ whitened @ centred.T) / (1 - leverages).clamp(min=0.1)
    estimates = (filled @ calibrated).clamp(0, 1)
    variances = (residuals.square() + UNSEEN_MISTAKES * shares) @ (calibrated.square() * variance_factors)
    # What the sample cannot match, as a kind of row that it lacks, has a slope of which nothing is known.
    variances += (means - calibrated @ predictors).square().sum() * UNKNOWN_SLOPE**2
    # This is one over the size of the plain sample that would be as precise.
    inverse_sizes = variances / (estimates * (1 - estimates) + UNSEEN_MISTAKES * inverse_rows)
    (estimate, least, most), (_, for_least, for_most) = estimates.tolist(), inverse_sizes.tolist()
    low, high = _wilson(least, for_least, -Z), _wilson(most, for_most, Z)
    return Interval(estimate, min(low, estimate), max(high, estimate))


def _wilson(share: float, inverse_size: float, z: float) -> float:
    """Return one end of Wilson's score interval."""
    pad = z * z * inverse_size
    end = (share + pad / 2 + z * math.sqrt(inverse_size * (share * (1 - share) + pad / 4))) / (1 + pad)
    return min(max(end, 0.0), 1.0)
