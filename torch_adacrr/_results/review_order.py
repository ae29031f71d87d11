"""The order in which rows are offered for checking, and answers for a second look."""

import torch
from torch import Tensor

from .._classes.answers.fair import FAIR_EVERY, FIRST_FAIR, redraw
from .._classes.fit import ClassFit
from .._classes.labels.forms import NOT_VERIFIED, chance_of

# The chance that any other row is offered grows as this power of its doubt.
DOUBT_POWER = 4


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


def recheck_order(verified: Tensor, found: ClassFit, draws: Tensor) -> Tensor:
    """A slip is an answer that nothing else supports. One in the fair sample costs more, as it also sways the audit."""
    rows, (sampled, posterior) = (verified >= 0).nonzero()[:, 0], found.left_out
    chances = torch.ones_like(draws).index_copy_(0, sampled, chance_of(posterior, verified[sampled]).to(draws))
    return rows[(chances[rows] / (1 + (draws[rows] <= found.audit_cutoff))).argsort(stable=True)]
