"""A mixture of right and wrong targets, fitted to a small table of counts: bins of the prediction by bins of `y`.

Right targets follow an ordered logit of the prediction, which allows any skew, floor or ties. Wrong ones ignore the
prediction, or run against it. The table is so small that NumPy on the host is quickest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Each axis is cut at this many quantiles. A target that holds half a bin's rows also gets a column of its own.
BINS = 20
MOST_COLUMNS = 3 * BINS
# In nats: what each wrong row must add to the likelihood, what all must add, and the further gain that is believed.
ROW_PRICE, LEAST_EVIDENCE, FULL_EVIDENCE = 0.02, 4.0, 6.0
# A value is a fill value if this share of its rows are wrong.
FILL_SHARE = 0.9
# Scoring stops after this many steps, or once a step gains less than this many nats.
MOST_STEPS, SETTLED_GAIN = 30, 0.05

# The parameters that all the columns share, each with two starting values and the deviation of its prior round zero.
SHARED = {
    "slope": ((1.8, 1.8), 30.0),  # of the right targets' logit
    "bend": ((0.0, 0.0), 0.3),  # its curvature
    "uneven": ((0.0, 0.0), 0.2),  # how fast its noise grows with the prediction
    "zeros": ((0.3, 0.05), 30.0),  # the root of the share of an amount's zeros that are right whatever the prediction
    "level": ((-1.2, -0.5), 10.0),  # the log odds that a target is wrong
    "against": ((0.7, 1.0), 0.7),  # the root of the wrong targets' falling slope
    "spread": ((0.0, 1.0), 0.7),  # 0 if wrong targets are spread as all targets are, and 1 if evenly over the range
}
# Each column has two more: a correction to its size, and to its log odds of being wrong.
SIZE_DEVIATION, ODDS_DEVIATION = 0.5, 2.5


class CountTable(NamedTuple):
    counts: Floats  # (rows, columns)
    scores: Floats  # each row's mean prediction, standardised
    sparseness: Floats  # the log of each column's width over its count, centred
    zeros: Floats  # the share of the targets in each column that are zero, where none is negative

    def chances(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return each cell's probability, given its row, with a right target and with a wrong one.

        Each row of `parameters` is a model of its own. One without the columns' odds has no wrong targets.
        """
        shares = self.counts.sum(0) / self.counts.sum()
        slope, bend, uneven, zeros, level, against, spread = parameters.T[: len(SHARED), :, None]
        sizes, odds = np.split(parameters[:, len(SHARED) :], [len(shares)], 1)
        extra = shares * self.zeros * np.tanh(zeros**2)
        wrong = (shares - extra) * (_sigmoid(level + spread * self.sparseness + odds) if odds.size else 0)
        scores, rate = self.scores + bend * (self.scores**2 - 1) / 4, wrong.sum(1)[:, None, None]
        noise = np.exp(uneven * self.scores.clip(-2, 2))
        right = _ordered_logit((shares - extra - wrong) * np.exp(sizes) + 1e-12, slope, scores, noise)
        right = (1 - rate - extra.sum(1)[:, None, None]) * right + extra[:, None] + 1e-12
        return right, rate * (_ordered_logit(wrong + 1e-12, -(against**2), scores, noise**0) if odds.size else right)


def find_errors(predicted: Floats, y: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Return the edges of both axes' bins, and each cell's probability of being wrong. `None` if no row is wrong."""
    row_edges, column_edges = _edges(predicted, 1.0), _edges(y, 1 / (2 * BINS))
    if len(y) < 5 * BINS or min(len(row_edges), len(column_edges)) < 2 or not predicted.std():
        return None
    rows, columns = row_edges.searchsorted(predicted), column_edges.searchsorted(y)
    counts = np.zeros((len(row_edges) + 1, len(column_edges) + 1))
    np.add.at(counts, (rows, columns), 1)
    scores = np.bincount(rows, (predicted - predicted.mean()) / predicted.std()) / counts.sum(1)
    sparseness = np.log(np.diff(np.r_[y.min(), column_edges, y.max()]) / counts.sum(0))
    zeros = np.bincount(columns, (y == 0) & (y.min() == 0)) / counts.sum(0)
    table = CountTable(counts, scores, (sparseness - np.median(sparseness)).clip(-3, 3), zeros)

    starts = np.array([first for first, _ in SHARED.values()]).T
    clean_cost, _ = _minimise(table, np.r_[starts[0], np.zeros(len(zeros))])
    cost, found = min(
        (_minimise(table, np.r_[start, np.zeros(2 * len(zeros))]) for start in starts), key=lambda end: end[0]
    )
    (right,), (wrong,) = table.chances(found[None])
    # Where rows come in clusters the counts scatter more than they should, and their evidence is worth less.
    totals = counts.sum(1, keepdims=True)
    expected, price = (right + wrong) * totals, ROW_PRICE * (wrong * totals).sum()
    dispersion = ((counts - expected) ** 2 / (expected + 0.5)).sum() / (expected / (expected + 0.5)).sum()
    if (evidence := (clean_cost - cost + price) / max(dispersion, 1) - price - LEAST_EVIDENCE) <= 0:
        return None
    chances = wrong / (right + wrong)
    # The other rows of a fill value fit only by chance.
    overall = (chances * counts).sum(0) / counts.sum(0)
    fills = (overall > FILL_SHARE) & (np.bincount(column_edges.searchsorted(np.unique(y))) == 1)
    return row_edges, column_edges, -np.expm1(-evidence / FULL_EVIDENCE) * np.maximum(chances, fills * overall)


def _edges(values: Floats, common_share: float) -> Floats:
    """Return edges at the quantiles and on both sides of each common value. All lie halfway between two values."""
    distinct, counts = np.unique(values, return_counts=True)
    common = np.flatnonzero(counts > common_share * len(values))
    after = np.unique(np.r_[counts.cumsum().searchsorted(np.arange(1, BINS) * len(values) / BINS), common, common - 1])
    after = after[(after >= 0) & (after < len(distinct) - 1)][: MOST_COLUMNS - 1]
    return np.unique((distinct[after] + distinct[after + 1]) / 2)


def _minimise(table: CountTable, parameters: Floats) -> tuple[float, Floats]:
    """Return the least penalised negative log-likelihood and its parameters, by Fisher scoring on differences."""
    counts, size, step = table.counts, len(parameters), 1e-6
    deviations = np.r_[[own for _, own in SHARED.values()], np.repeat([SIZE_DEVIATION, ODDS_DEVIATION], len(counts.T))]
    precisions, totals = deviations[:size] ** -2, counts.sum(1, keepdims=True)

    def evaluate(models: Floats) -> tuple[Floats, Floats]:
        right, wrong = table.chances(models)
        rates = wrong[:, 0].sum(1)
        # Inside the range, nothing but their number tells the right rows from a group that follows another rule.
        prices = totals.sum() * (ROW_PRICE * rates + (rates - 0.5).clip(min=0) ** 2)
        # Extra zeros pay as wrong rows do, or they would stand in for all the wrong zeros.
        prices += ROW_PRICE * (counts.sum(0) @ table.zeros) * np.tanh(models[:, list(SHARED).index("zeros")] ** 2)
        return prices + models**2 @ precisions / 2 - (counts * np.log(right + wrong)).sum((1, 2)), right + wrong

    for _ in range(MOST_STEPS):
        costs, chances = evaluate(parameters + step * np.eye(size + 1, size, -1))
        slopes = ((chances[1:] - chances[0]) / step * np.sqrt(totals / (chances[0] + 1e-4))).reshape(size, -1)
        move = np.linalg.solve(slopes @ slopes.T + np.diag(precisions + 0.1), (costs[0] - costs[1:]) / step)
        trials = parameters + np.outer([0, 0.03, 0.1, 0.3, 0.6, 1, 2], move / max(1, np.abs(move).max() / 3))
        tried = np.nan_to_num(evaluate(trials)[0], nan=np.inf)
        parameters = trials[tried.argmin()]
        if not costs[0] - tried.min() > SETTLED_GAIN:
            break
    return float(tried.min()), parameters


def _ordered_logit(sizes: Floats, slope: Floats, scores: Floats, noise: Floats) -> Floats:
    """Return `(models, rows, columns)` probabilities whose columns have about these `sizes` over all the rows."""
    below = (sizes.cumsum(1) / sizes.sum(1, keepdims=True))[:, :-1].clip(1e-9, 1 - 1e-9)
    # A standard normal score adds its slope² to the logistic noise's variance, which acts like 2.9.
    thresholds = np.log(below / (1 - below)) * np.sqrt(1 + slope**2 / 2.9)
    cumulative = _sigmoid((thresholds[:, None] - (slope * scores)[..., None]) / noise[..., None])
    return np.diff(cumulative, prepend=0.0, append=1.0)


def _sigmoid(logits: Floats) -> Floats:
    return 1 / (1 + np.exp(-logits.clip(-30, 30)))
