"""When a descent may stop. It works in NumPy, on a few numbers for each output."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# An output has settled once its step is this small, squared, against its standard errors: a tenth of one.
SETTLED_STEP = 0.01
# Or once the variance, or a step under one standard error, has not fallen for this many steps, as when a few
# rows keep changing sides.
PATIENCE = 4
# Among this many kept rows, a cut at this many noise levels has so few rows near it that each exact step is a
# fiftieth of the last. So the descent may stop a step early,
MANY_ROWS, GAP = 1000, 3.5
# if its step was under five standard errors, and under this share of the noise, which leaves the cut where it was.
EARLY_STEP, EARLY_SHARE = 25.0, 0.05


class StepFigures(NamedTuple):
    distance: NDArray[np.float64]  # squared, in fitted values
    parameters: NDArray[np.float64]
    kept: NDArray[np.float64]
    noise: NDArray[np.float64]
    rounding: NDArray[np.float64]
    cut: NDArray[np.float64]
    log_variance: NDArray[np.float64]  # infinite unless the cut was chosen by it


class Settling:
    def __init__(self, settled_step: float, exact: bool) -> None:
        self.settled_step, self.exact = settled_step, exact
        self.least_variance = self.least_size = np.array(np.inf)
        self.stalls = np.array(0)

    @np.errstate(all="ignore")
    def after(self, step: StepFigures) -> NDArray[np.bool_]:
        """Return which outputs have settled."""
        noise, automatic = np.maximum(step.noise, step.rounding**2), self.exact & (step.log_variance < np.inf)
        size = step.distance / (step.parameters.clip(min=1) * noise)
        in_a_gap = automatic & (step.kept >= MANY_ROWS) & (step.cut**2 > GAP**2 * noise)
        early = in_a_gap & (size < EARLY_STEP) & (step.distance < EARLY_SHARE * step.kept * step.noise)

        # A gradient step may gain little, so it is going round in circles only if it is also near.
        stalled = (size >= self.least_size) & (size < 1) | automatic & (step.log_variance > self.least_variance - 1e-3)
        self.least_variance = np.minimum(self.least_variance, step.log_variance)
        self.least_size, self.stalls = np.minimum(self.least_size, size), (self.stalls + 1) * stalled
        return np.asarray((size <= self.settled_step) | early | (self.stalls >= PATIENCE))
