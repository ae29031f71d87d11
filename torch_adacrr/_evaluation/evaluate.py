"""`evaluate`, and what it returns."""

import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._classes.answers.fair import row_draws
from .._core.checks import check_integer
from .._core.intervals import LEAST_ANSWERS, Interval
from .._core.numerics import CPU, plain_numerics
from .._core.warnings import FitWarning, warn
from .._inputs.annotations import read_verified
from .._inputs.arrays import as_array
from .._inputs.dataset import read_dataset
from .._inputs.labels import read_labels
from .._inputs.limits import MOST_SINGLE_ROW_CLASSES
from .._inputs.votes import Votes
from .._results.base import data_frame
from .._stored.pickles import evaluation_state
from .estimates import Checked, Predictions
from .predictions import read_predictions

if TYPE_CHECKING:
    import pandas


class _ByModel(dict[Any, Any]):
    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"Expected the name of a model, one of {list(self)}, got {name!r}.")


class Evaluation:
    """How good some models are against the true labels of the same rows. `print` it for a ranked table.

    Attributes:
        agreement: By name, the share of the given labels that each model agrees with.
        accuracy: By name, an `Interval` for each model's accuracy against the true labels of these rows. It is `None`
            until 20 of the rows that `to_verify` offers are checked.
        rows: How many answers the intervals rest on.
    """

    def __init__(self, names: list[Any], checked: Checked) -> None:
        self._checked = checked
        self._places = {name: place for place, name in enumerate(names)}
        self.rows = checked.count
        self.agreement: dict[Any, float] = _ByModel({name: checked.agreement(at) for name, at in self._places.items()})
        self.accuracy: dict[Any, Interval | None] = _ByModel(
            {name: checked.accuracy(at) if checked.enough else None for name, at in self._places.items()}
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds only what was evaluated, as plain values."""
        checked = self._checked
        columns = [checked.given, checked.answers, checked.draws]
        return {"names": list(self._places), "models": list(map(tuple, checked.models)), "columns": columns}

    @plain_numerics()
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = evaluation_state(self, state)
        models = [Predictions(*own) for own in state["models"]]
        Evaluation.__init__(self, state["names"], Checked(models, *state["columns"]))

    @plain_numerics()
    def difference(self, a: Any, b: Any, new_rows: bool = False) -> Interval | None:
        """An `Interval` for the accuracy of model `a` less that of `b`, or `None` until enough rows are checked.

        It is for these rows. With `new_rows=True` it is for new rows like these, and so is wider: choose a model by it.
        """
        if not isinstance(new_rows, bool | np.bool_):
            raise TypeError(f"`new_rows` must be True or False, got {new_rows!r}.")
        for argument, name in (("a", a), ("b", b)):
            if name not in self._places:
                raise ValueError(f"`{argument}` must name one of the models, {list(self._places)}, got {name!r}.")
        measure = self._checked.difference_on_new_rows if new_rows else self._checked.difference
        return measure(self._places[a], self._places[b]) if self._checked.enough else None

    def to_frame(self) -> "pandas.DataFrame":
        """A table with a line for each model, best first: `agreement`, `accuracy`, and its interval's `low` and `high`.

        The last three are NaN until enough rows are checked.
        """
        ranked, unknown = self._ranked(), Interval(math.nan, math.nan, math.nan)
        found = [self.accuracy[name] or unknown for name in ranked]
        table = {
            "agreement": [self.agreement[name] for name in ranked],
            "accuracy": [interval.estimate for interval in found],
            "low": [interval.low for interval in found],
            "high": [interval.high for interval in found],
        }
        return data_frame(table, ranked)

    @plain_numerics()
    def to_verify(self, k: int) -> Tensor:
        """The positions of the next `k` rows to check. The models differ on most of them. Check them in order."""
        check_integer("k", k, 0)
        return self._checked.offered(k)

    def __repr__(self) -> str:
        checked, ranked = self._checked, self._ranked()
        width, answers = max(len("model"), *(len(str(name)) for name in ranked)), int((checked.answers >= 0).sum())
        unused = f", of which {self.rows:,} follow the order of to_verify and count" * (answers > self.rows)
        lines = [f"torch_adacrr evaluation: {len(checked.given):,} rows, {answers:,} checked{unused}"]
        lines.append(f"  {'model':<{width}}  agrees with y  true accuracy, with its 95% interval")
        lines += [
            f"  {name!s:<{width}}  {self.agreement[name]:>13.1%}  {self.accuracy[name] or 'unknown'}" for name in ranked
        ]
        if not checked.enough:
            advice = (
                f"Agreeing with wrong labels is no merit. Check the rows of to_verify(100), at least {LEAST_ANSWERS} "
                "of them, and pass the answers as verified=. Its keys are positions, and not entries of an index."
            )
            return "\n".join([*lines, textwrap.indent(textwrap.fill(advice, 100), "  ")])
        if len(ranked) > 1:
            lines.append("  Differences, with their 95% intervals for new rows like these:")
        # Each model is set against the best, and against the next one down.
        for a, b in dict.fromkeys([*((ranked[0], name) for name in ranked[1:]), *itertools.pairwise(ranked)]):
            found = self.difference(a, b, new_rows=True)
            assert found is not None
            verdict = f"settled, {a if found.low > 0 else b} is better" if found.low * found.high > 0 else "not settled"
            ends = f"from {100 * found.low:+.1f} to {100 * found.high:+.1f}"
            lines.append(f"  {a} less {b}: {100 * found.estimate:+.1f} points ({ends}): {verdict}")
        return "\n".join(lines)

    def _ranked(self) -> list[Any]:
        """Differences are known more closely than accuracies, so the models are ranked by their mean difference."""

        def lead(name: Any) -> float:
            differences = (self.difference(name, other) for other in self._places)
            return sum(self.agreement[name] if found is None else found.estimate for found in differences)

        return sorted(self._places, key=lead, reverse=True)


def evaluate(predictions: Any, y: Any, *, verified: Any = None, seed: int = 0, ignore_index: Any = None) -> Evaluation:
    """Measure and compare any models' predictions, on rows whose labels may be wrong too.

    Call it once to learn which rows to check, and again with the answers. It keeps no state, and runs on the CPU.

    Args:
        predictions: A model's labels `(rows,)` or probabilities `(rows, classes)`, or a mapping from names to those.
            A single model's name is `"model"`. Columns are the sorted classes, unless a table names them.
        y: The given labels, in any form of class labels that `fit` takes. Votes and shares count as their commonest.
        verified: The true labels that a person has checked, as in `fit`. Take the rows from `to_verify`.
        seed: It fixes the order in which rows are offered, so keep it the same from call to call.
        ignore_index: The label that means "no label".
    """
    check_integer("seed", seed, 0)
    models = dict(predictions) if isinstance(predictions, Mapping) else {"model": predictions}
    if not models:
        raise ValueError("`predictions` must hold at least one model, got an empty mapping.")
    warnings: list[FitWarning] = []
    with plain_numerics():
        rows = len(as_array(next(iter(models.values())), "predictions") if isinstance(y, Votes) else as_array(y, "y"))
        if not rows:
            raise ValueError("`y` must not be empty, got no rows.")
        # The labels are read as a fit reads them, beside a feature that stands in for `X`.
        data = read_dataset(torch.zeros(rows, 1, device=CPU), y, device=CPU)
        read = read_labels(
            data, ignore_index, read_verified(verified, data, ignore_index), MOST_SINGLE_ROW_CLASSES, warnings
        )
        given, classes = read.labels.given[:, 0], read.classes.tolist()
        used = (given + 1).bincount(minlength=len(classes) + 1)[1:].tolist()
        in_y = [label for label, count in zip(classes, used, strict=True) if count] or list(classes)
        arguments = (
            [f"predictions[{name!r}]" for name in models] if isinstance(predictions, Mapping) else ["predictions"]
        )
        found = [
            read_predictions(values, argument, rows, data.index, in_y, classes)
            for argument, values in zip(arguments, models.values(), strict=True)
        ]
        draws = row_draws(torch.arange(rows, device=CPU), seed)
        evaluation = Evaluation(list(models), Checked(found, given, read.labels.verified[:, 0], draws))
    warn(*warnings)
    return evaluation
