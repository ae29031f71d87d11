"""Intervals for a model's accuracy, and for the difference between two, from the checked rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._classes.labels.forms import NOT_VERIFIED
from .._core.intervals import LEAST_ANSWERS, Interval, Z, share_interval
from .design import Disputes, chances


class Predictions(NamedTuple):
    labels: Tensor  # (rows,): class numbers
    sureness: Tensor | None  # (rows,): the probability of that class, if the model gave one


class Checked:
    """Some models' predictions, with the `given` labels and the `answers`. Both are negative where there is none."""

    def __init__(self, models: list[Predictions], given: Tensor, answers: Tensor, draws: Tensor) -> None:
        self.models, self.given, self.answers, self.draws = models, given, answers, draws
        self.disputes = Disputes([model.labels for model in models])
        self.chances = chances(draws, answers != NOT_VERIFIED, self.disputes)
        self.sampled = draws < self.chances
        self.count = int((self.sampled & (answers >= 0)).sum())
        self.enough = self.count >= min(LEAST_ANSWERS, len(given))

    def offered(self, k: int) -> Tensor:
        keys = (self.draws / self.disputes.weights()).masked_fill_(self.answers != NOT_VERIFIED, torch.inf)
        return keys.topk(min(k, int(keys.isfinite().sum())), largest=False).indices

    def agreement(self, model: int) -> float:
        return float((self.models[model].labels == self.given).sum() / (self.given >= 0).sum().clamp(min=1))

    def accuracy(self, model: int) -> Interval:
        right = self.models[model].labels == self.answers
        return self._mean(right.double(), self._predictors(model, slice(None)), slice(None))

    def difference(self, first: int, second: int) -> Interval:
        """Two accuracies differ only on the rows where the predictions do."""
        rows = (self.models[first].labels != self.models[second].labels).nonzero()[:, 0]
        if not len(rows):
            return Interval(0.0, 0.0, 0.0)
        own, other = (self.models[model].labels[rows] == self.answers[rows] for model in (first, second))
        ours, theirs = (self._predictors(model, rows) for model in (first, second))
        # A model that gave no probabilities has no predictor for them, and the other's is then left out.
        predictors = [(a - b) / 2 for a, b in zip(ours, theirs, strict=False)]
        found = self._mean((1 + own.double() - other.double()) / 2, predictors, rows)
        share = len(rows) / len(self.given)
        return found._within(-1.0, 1.0, shift=-share, scale=2 * share)

    def difference_on_new_rows(self, first: int, second: int) -> Interval:
        """These rows are a sample too, and its error adds to that of the checks."""
        found, rows = self.difference(first, second), len(self.given) + 2
        # As in Bonett and Price's interval, each model wins one more row, so that a few disputes settle nothing.
        disputed = (int((self.models[first].labels != self.models[second].labels).sum()) + 2) / rows
        centre = found.estimate * len(self.given) / rows
        luck = Z * math.sqrt((disputed - centre**2) / rows)
        low = min(centre - math.hypot(found.estimate - found.low, luck), found.low)
        high = max(centre + math.hypot(found.high - found.estimate, luck), found.high)
        return Interval(found.estimate, low, high)._within(-1.0, 1.0)

    def _predictors(self, model: int, rows: Tensor | slice) -> list[Tensor]:
        """Return the signs that a model is right: agreeing with the label or with other models, and being sure."""
        labels, sureness = self.models[model]
        predictors = [(labels[rows] == self.given[rows]) + (self.given[rows] < 0).double() / 2]
        if len(self.models) > 1:
            predictors.append(1 - self.disputes.by_model[model][rows].double() / (len(self.models) - 1))
        return predictors if sureness is None else [*predictors, sureness[rows].double()]

    def _mean(self, outcomes: Tensor, predictors: list[Tensor], rows: Tensor | slice) -> Interval:
        """Return the mean outcome over these `rows`, within what all the answers make certain."""
        answered, sampled = self.answers[rows] >= 0, self.sampled[rows].nonzero()[:, 0]
        own = self.chances[rows].clamp(1e-12, 1)
        # Rows that were unlikely to be offered may differ from the rest, and the sample may have few of them.
        predictors, own = [*predictors, own.min() / own], own[sampled]
        found = share_interval(
            outcomes[sampled].masked_fill(~answered[sampled], torch.nan),
            torch.stack([predictor[sampled] for predictor in predictors], 1),
            torch.stack([predictor.mean() for predictor in predictors]),
            1 / own,
            1 - own,
        )
        least = float((outcomes * answered).mean())
        return found._within(least, min(least + float((~answered).double().mean()), 1.0))
