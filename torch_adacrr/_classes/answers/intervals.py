"""95% intervals for a share, from a fair sample of the rows and a model's guess at every row."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.record import Record

Z = 1.96
# The model is charged with this many mistakes that the sample did not show. A few lucky rows would flatter it.
UNSEEN_MISTAKES = 2.0
# A few weights of the model were tuned on these same answers. Each is charged as Akaike's final prediction error does.
TUNED_WEIGHTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Record):
    """A share from 0 to 1, with its 95% confidence interval.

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

    def _within(self, least: float, most: float, shift: float = 0.0) -> "Interval":
        return Interval(*(min(max(value + shift, least), most) for value in (self.estimate, self.low, self.high)))


def share_interval(
    outcomes: Tensor, skipped: Tensor, guesses: Tensor, mean_guess: float, population: float
) -> Interval:
    """Return the share of rows with some outcome, by prediction-powered inference (Angelopoulos et al. 2023).

    Args:
        outcomes: For each fair row, whether it has the outcome.
        skipped: Where that is not known. Skipped rows are often the hard ones, so they are counted both ways.
        guesses: The model's probability for each fair row, made without that row's answer.
        mean_guess: The mean of those probabilities over all the rows.
        population: The number of all the rows.
    """
    if not len(outcomes):
        return Interval(mean_guess, 0.0, 1.0)
    count, guesses = len(outcomes), guesses.double()
    filled = torch.stack([guesses, torch.zeros_like(guesses), torch.ones_like(guesses)]).where(skipped, outcomes)
    spread, guess_spread = filled - filled.mean(1, keepdim=True), guesses - guesses.mean()
    # The guesses count by their regression slope, so that a poor model costs nothing.
    slope = (spread @ guess_spread / (guess_spread @ guess_spread + 1e-9)).clamp(0, 1)
    shares = (filled.mean(1) + slope * (mean_guess - guesses.mean())).clamp(0, 1)
    left, whole = (
        (part.square().sum(1) + UNSEEN_MISTAKES) for part in (spread - slope[:, None] * guess_spread, spread)
    )
    # This is one over the size of the plain sample that would be as precise.
    inverse_sizes = left / whole * max(1 - count / population, 0) * (1 + 2 * TUNED_WEIGHTS / count) / count
    (estimate, least, most), (_, for_least, for_most) = shares.tolist(), inverse_sizes.tolist()
    low, high = _wilson(least, for_least, -Z), _wilson(most, for_most, Z)
    return Interval(estimate, min(low, estimate), max(high, estimate))


def _wilson(share: float, inverse_size: float, z: float) -> float:
    """Return one end of Wilson's score interval."""
    pad = z * z * inverse_size
    end = (share + pad / 2 + z * math.sqrt(inverse_size * (share * (1 - share) + pad / 4))) / (1 + pad)
    return min(max(end, 0.0), 1.0)
