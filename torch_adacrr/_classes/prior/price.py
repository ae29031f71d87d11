"""What a flip must gain in held-out likelihood to be believed.

A probability that levels off short of one looks like flips. It may only mean that the scores within a class are not
Gaussian, as a logistic curve assumes. A score adds up the columns, so that error is about the columns' own over their
number (the central limit theorem). Or it may be luck. Neither is likely if the classes lie in separate clusters.
"""

from typing import NamedTuple

from torch import Tensor

from ..labels.forms import one_hot
from ..sample import Sample

# In nats. The price is at most the first over the number of axes, plus the second over the number of labels.
MISFIT, LUCK = 4.0, 30.0
# A column with this negentropy counts as not Gaussian at all. A fair coin has 0.08.
NEGENTROPY = 0.05
# Where a boundary cuts one Gaussian cloud, this share of the rows have under a quarter of the median margin.
NEAR_SHARE = 0.134
# Counted flips are half trusted at this price.
HALF_TRUST = 0.01
MEASURED_ROWS, FEW_VALUES = 2000, 12


class Price(NamedTuple):
    nats: float
    nearness: float  # of the rows to the boundaries: 1 as in one cloud, and 0 as in separate clusters

    @classmethod
    def of(cls, sample: Sample, logits: Tensor) -> "Price":
        """`logits` are held out, and make no allowance for the classes' sizes."""
        rows = slice(None, None, -(-len(logits) // MEASURED_ROWS))
        X, (top, classes) = sample.columns(rows), logits[rows].topk(2)
        predicted, margins = one_hot(classes[..., 0], logits.shape[2]).flatten(1), top[..., 0] - top[..., 1]
        discrete = float(((X.sort(0).values.diff(dim=0) > 1e-3).sum(0) < FEW_VALUES).float().mean())
        X -= predicted @ (predicted.T @ X / predicted.sum(0).clamp(min=1)[:, None]) / logits.shape[1]
        X /= X.square().mean(0).sqrt() + 1e-6
        negentropies = (X**3).mean(0) ** 2 / 12 + ((X**4).mean(0) - 3) ** 2 / 48 - 3 / len(X)  # less what chance gives
        misfit = float((negentropies / NEGENTROPY).clamp(0, 1).mean())
        nearness = min(float((4 * margins <= margins.sort(0).values[len(X) // 2]).float().mean()) / NEAR_SHARE, 1)
        nearness *= min(2 * nearness, 1) ** 2  # wrong labels tilt the boundaries, which brings a few rows near them
        misfit *= max(nearness, discrete)  # a discrete column makes clusters whatever the classes are
        # A pair's flips are one rate for both labels, and raters do flip pairs. So luck is no likelier a cause.
        luck = 0.0 if sample.of_pairs else LUCK * nearness / sample.labelled
        return cls(MISFIT * misfit / sample.Z.shape[1] + luck, nearness)

    @property
    def trust(self) -> float:
        """How far, from 0 to 1, counted flips may be taken for errors where held-out labels cannot tell."""
        return HALF_TRUST / (HALF_TRUST + self.nats)
