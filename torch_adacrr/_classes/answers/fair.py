"""The fair sample of the verified rows.

The seed gives each row a uniform draw, and so fixes one order of the rows. The fair sample is the start of that order,
as far as it has been looked at. Finding it takes no state but the answers themselves.
"""

import torch
from torch import Tensor

from ..._rows.fingerprint import uniform_hash
from ..labels.forms import NOT_VERIFIED

# The first rows offered all belong to the fair sample. After them, one row in `FAIR_EVERY` does.
FIRST_FAIR = 50
FAIR_EVERY = 3
# A fair sample is half believed once it has this many answers.
HALF_FAIR = 10
# A skipped row cancels this many answers, so a fair sample with a quarter skipped is not believed at all.
SKIP_COST = 3


def row_draws(ids: Tensor, seed: int) -> Tensor:
    """Return a uniform number for each row, from its integer id."""
    return 1 - uniform_hash(ids, seed + 1)


def redraw(draws: Tensor, seed: int) -> Tensor:
    """Return another uniform number for each row, which is independent of its draw."""
    return uniform_hash((draws * 2**52).long(), seed)


def audit_cutoff(draws: Tensor, verified: Tensor) -> float:
    """Return the largest draw in the fair sample, or zero if the sample is empty.

    A row that was passed over does not end the sample. It ends where the rows looked at lead the others by most.
    """
    ordered, order = draws.sort()
    lead = (2 * (verified[order] != NOT_VERIFIED).long() - 1).cumsum(0)
    last = len(lead) - 1 - lead.flip(0).argmax()
    return float(ordered[last] * (lead[last] > 0))


def belief_in_answers(fair: Tensor, verified: Tensor) -> Tensor:
    """Return how far, from 0 to 1, the `fair` rows show that no row was picked by its answer.

    Whoever picks in that way must skip fair rows, or answer many more rows outside the fair sample than were offered.
    """
    answered, size = verified >= 0, fair.sum().float()
    borne_out = ((fair & answered).sum() - SKIP_COST * (fair & ~answered).sum()).clamp(min=0)
    return borne_out / (torch.maximum(size, answered.sum().float() / FAIR_EVERY) + HALF_FAIR)
