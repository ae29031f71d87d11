"""Descends from several starts side by side, and picks the best fit by one criterion."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._loop.iteration import Monitor, iterate
from ..linear.penalty import SHORT_ROWS_PER_FEATURE
from .descent import Descent, Regression, State
from .rules import CONCENTRATION, Automatic, Concentration, has_few_rows
from .starts import Start

# Another start's fit must lower the criterion by this, and by `LUCK` over the number of rows.
MARGIN = 0.05
LUCK = 4.0
# Another fit is worth a warning if its criterion is this close, and it shares under this much of the kept rows.
CLOSE, SHARED_ROWS = 0.5, 0.5
# A start that has not settled after this many steps of descent is out.
MOST_STEPS = 50


class Choice(NamedTuple):
    state: State
    moved: Tensor  # (outputs, 1): whether another start won
    contested: Tensor  # whether a fit on mostly other rows came close


def criterion(state: State) -> Tensor:
    """Return the log variance of the weights, plus a price on dropping rows: a narrow group must be clearly better."""
    return (state.log_variance - state.kept.log()).nan_to_num(math.inf, math.inf)


def choose_fit(base: Regression, best: State, starts: list[Start], open_outputs: Tensor, monitor: Monitor) -> Choice:
    """Return the `best` fit so far, or for the `open_outputs` a better one that is reached from one of the `starts`."""
    which, outputs = (torch.stack([start.useful for start in starts]) & open_outputs)[..., 0].nonzero(as_tuple=True)
    if not len(outputs):
        return Choice(best, torch.zeros_like(open_outputs), torch.zeros_like(open_outputs))
    # Each pair of a start and an output is fitted as if it were an output of its own.
    # A heavy penalty would favour a flat line through a cluster of targets, so the starts have none if they can.
    unpenalised = (
        base.options.l2 == "auto" and base.design.rows.total >= SHORT_ROWS_PER_FEATURE[0] * base.design.features
    )
    options = replace(base.options, update="fc", l2=0.0 if unpenalised else base.options.l2)
    problem = Regression(base.design, base.targets.take(outputs), options, base.settled_step)
    theta = torch.stack([best.theta if start.theta is None else start.theta for start in starts])[which, outputs]
    allowed = torch.stack([start.allowed for start in starts])[which, outputs]
    shares, unfitted = theta.new_tensor([(start.share, start.theta is None) for start in starts])[which].split(1, dim=1)
    state = replace(best.take(outputs), theta=theta)
    on_allowed = problem.least_squares(replace(state, mask=allowed.where(unfitted > 0, state.mask)))
    found, scores = _descend(problem, on_allowed.where(unfitted > 0, state), Concentration(shares, allowed), monitor)

    table = theta.new_full((len(starts), len(best.kept)), math.inf).index_put_((which, outputs), scores[:, 0])
    pairs = torch.arange(len(which), device=which.device)
    place = torch.zeros_like(table, dtype=torch.int64).index_put_((which, outputs), pairs)
    least, winner = table.min(0, keepdim=True)
    better = criterion(best) - MARGIN - LUCK / base.design.rows.total > least.T
    chosen = found.take(place.gather(0, winner)[0]).where(better, best)
    contests = torch.zeros_like(table, dtype=torch.bool)
    contests[which, outputs] = _contests(base, found, scores, chosen.take(outputs))[:, 0]
    return Choice(chosen, better, contests.any(0)[:, None] | _contests(base, best, criterion(best), chosen))


def _descend(problem: Regression, state: State, opening: Concentration, monitor: Monitor) -> tuple[State, Tensor]:
    """Return where each start ends, and its criterion, which is infinite if it has not settled."""
    concentration = Descent(problem, opening, state)
    iterate(concentration, monitor.aside(len(CONCENTRATION)), "other starts")
    rule = Automatic(problem.design.intercept, test_each=has_few_rows(problem))
    descent = Descent(problem, rule, concentration.state)
    iterate(descent, monitor.aside(MOST_STEPS), "other starts")
    return descent.state, criterion(descent.state).masked_fill(descent.active, math.inf)


def _contests(problem: Regression, losers: State, scores: Tensor, winners: State) -> Tensor:
    """Return whether each loser scores nearly as well as its winner, on enough rows that are mostly other ones."""
    apart = problem.count(losers.mask & winners.mask) < SHARED_ROWS * torch.minimum(losers.kept, winners.kept)
    return apart & (scores < criterion(winners) + CLOSE) & (losers.kept > 5 * losers.parameters + 30)
