"""The fair sample, and the order in which rows are offered for checking.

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
# The chance that any other row is offered grows as this power of its doubt.
DOUBT_POWER = 4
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


def fair_reach(draws: Tensor, verified: Tensor) -> float:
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


def offer_order(draws: Tensor, margins: Tensor, verified: Tensor, reach: float, looked_at: int, fair: int) -> Tensor:
    """Return the rows that nobody has looked at, in the order in which to check them.

    `looked_at` and `fair` count the rows looked at by all the processes, and those of them in the fair sample. Fair
    rows that were passed over come first. Then the rest of the fair order is merged with the rows in most doubt.
    """
    rows = draws.argsort(stable=True)
    if not looked_at:  # the model's doubts are not worth following until it has been checked
        return rows.int()
    rows = rows[verified[rows] == NOT_VERIFIED]
    passed_over, first = int((draws[rows] <= reach).sum()), max(FIRST_FAIR - fair, 0)
    place = torch.arange(-passed_over, len(rows) - passed_over, dtype=torch.float64, device=rows.device)
    turns = place.where(place < first, first + FAIR_EVERY * (place - first) + -looked_at % FAIR_EVERY)

    # Doubtful rows are drawn and not ranked, so that a batch is spread out.
    waits = (-redraw(draws[rows], looked_at).log()).log() - DOUBT_POWER * (1.01 - margins[rows]).log()
    by_doubt = first + 0.25 + waits.argsort().argsort() * (FAIR_EVERY / (FAIR_EVERY - 1))
    return rows[torch.minimum(turns, by_doubt).argsort(stable=True)].int()
