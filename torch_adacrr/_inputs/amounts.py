"""Whether integers look like amounts, such as ages, counts and prices, and not like the numbers of classes."""

import numpy as np

from .._core.checks import MAX_SIDE

# Up to this many whole values may be labels or ratings, whatever they are.
FEW_VALUES = 20
# A shape shows among at least this many values. A tail ends in one that has fewer than this many rows.
LEAST_VALUES, RARE_ROWS = 8, 5
# Past the commonest amount, the logarithms of rank and count have a correlation of at least this size.
SMOOTH_TAIL = 0.75
# Counts are smooth if those of neighbours correlate by this many standard errors.
SMOOTH_DEVIATIONS = 3.0


def like_amounts(tally: dict[int, int]) -> bool:
    """`tally` holds how many rows have each value.

    Classes are numbered from 0 or 1, or have scattered codes, and a class's number says nothing of its size.
    """
    rows = sum(tally.values())
    distinct = len(tally) > rows / 2 and (len(tally) > 5 or len(tally) == rows > 2)
    if len(tally) > MAX_SIDE or (distinct and not 0 <= min(tally) <= max(tally) <= FEW_VALUES):  # as in a small batch
        return True
    if len(tally) < LEAST_VALUES:
        return False
    values, counts = np.array(sorted(tally.items()), dtype=float).T
    is_compact = 2 * len(values) > values[-1] - values[0]
    # Scattered values of which some are rare are more likely measured than codes.
    unlike_classes = (abs(values[0]) > 1 or _is_smooth(counts)) if is_compact else counts.min() < RARE_ROWS
    are_round = len(values) > 5 * FEW_VALUES and np.median(values % 10) == 0
    return bool((len(values) > FEW_VALUES and unlike_classes) or are_round or _thin_out(values, counts))


def _is_smooth(counts: np.ndarray) -> bool:
    """Return whether neighbouring values are about as common, without being in the order of their counts."""
    ranks = np.searchsorted(np.sort(counts), counts) + 1e-3 * (np.arange(len(counts)) % 2)  # never constant
    alike, trend = np.corrcoef([ranks[1:], ranks[:-1], np.arange(1, len(ranks))])[0, 1:]
    return bool(alike - trend**2 > SMOOTH_DEVIATIONS / len(counts) ** 0.5 and alike > 0.5)


def _thin_out(values: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether the counts fall away smoothly from one peak: into a tail of rare values, or on both sides."""
    peak = int(counts.argmax())
    sides = counts[: peak + 1], counts[peak:][::-1]
    rising = [(np.maximum.accumulate(own) - own <= 5 * np.sqrt(np.maximum.accumulate(own))).all() for own in sides]
    if counts[peak] < 2 * RARE_ROWS or not rising[0]:
        return False
    if rising[1] and min(map(len, sides)) > 2 and 10 * max(counts[0], counts[-1]) < counts[peak]:
        return True
    if len(tail := np.log(counts[peak:])) < LEAST_VALUES / 2 or counts[-1] >= RARE_ROWS:
        return False
    # Classes that are numbered by frequency thin out too, but from the first number on and without a gap.
    by_frequency = values[-1] - values[0] == len(values) - 1 and counts[peak] - counts[0] < 3 * np.sqrt(counts[peak])
    third, last = np.histogram(values, 4, weights=counts)[0][2:]
    smooth = np.corrcoef(np.log1p(np.arange(len(tail))), tail)[0, 1] < -SMOOTH_TAIL
    return bool(not by_frequency and smooth and (2 * last < third or last < RARE_ROWS))
