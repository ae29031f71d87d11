"""One fit of the stored rows, ready to be asked about a batch."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._results import AnyResult, ClassificationResult, MultilabelResult, Verdict
from .._results.verdict import as_columns


class BatchVerdicts(NamedTuple):
    kept: np.ndarray  # (rows, outputs): whether the label is no suspect
    unchanged: np.ndarray  # (rows, outputs): whether the fit would leave the label as it is
    suggested: np.ndarray  # (rows,): the class to train under, or zero for other tasks
    outside: np.ndarray  # (rows,): whether the fit did not see the row
    suspicion: list[float]  # of those rows


class StoredFit:
    """Rows that it saw get the fit's own verdict, which for labels is out of sample. Others get `result.judge`'s."""

    def __init__(self, result: AnyResult, keys: Tensor, numbers: Tensor, verified: dict[int, Any]) -> None:
        self.result, self.keys, self.numbers, self.verified = result, keys, numbers, verified
        order, kept = keys.numpy().argsort(), _kept(result._verdict())
        unchanged, suggested = kept, np.zeros(len(keys), np.int64)
        self.changes: dict[tuple[int, int], int] = {}  # the suggested class, by row number and given label
        if isinstance(result, ClassificationResult):
            # A row that resembles no class keeps its own, and is masked.
            given, changed = result.classes[result.given_index].to(CPU), result.relabelled.to(CPU)
            unchanged, suggested = ~changed.numpy()[:, None], result.suggested.to(CPU).where(changed, given).numpy()
            rows = zip(numbers[changed].tolist(), given[changed].tolist(), strict=True)
            self.changes = dict(zip(rows, suggested[changed.numpy()].tolist(), strict=True))
        elif isinstance(result, MultilabelResult):
            unchanged = kept | as_columns(result.suggested == result.given).to(CPU).numpy()
        self.sorted_keys, self.sorted_verdicts = keys.numpy()[order], (kept[order], unchanged[order], suggested[order])

    @cached_property
    def numbered_result(self) -> AnyResult:
        """The result, with the user's row numbers as its index."""
        advice = {"_of_callback": True} if isinstance(self.result, ClassificationResult) else {}
        return replace(self.result, index=self.numbers.tolist(), **advice)  # type: ignore[arg-type]

    def knows(self, keys: np.ndarray) -> np.ndarray:
        return self.sorted_keys[self._places(keys)] == keys

    def verdicts(self, X: Tensor, y: Tensor, keys: np.ndarray) -> BatchVerdicts:
        places = self._places(keys)
        outside = self.sorted_keys[places] != keys
        kept, unchanged, suggested = (part[places] for part in self.sorted_verdicts)
        if not outside.any():
            return BatchVerdicts(kept, unchanged, suggested, outside, [])
        # Mixed precision overflows now and then, and such a step is skipped anyway.
        X, y = X[outside].nan_to_num(0.0, 0.0, 0.0), y[outside]
        verdict = self.result.judge(X, y.squeeze(1))
        kept[outside] = unchanged[outside] = _kept(verdict)
        if isinstance(self.result, ClassificationResult):
            given = y.argmax(1) if y.is_floating_point() else y[:, 0]
            # In sorted data, a class that the fit has not met is just the next one.
            unmet = ~torch.isin(given, self.result.classes.to(CPU))
            suggested[outside] = verdict.suggested.to(CPU).where(~unmet, given).numpy()
            kept[outside] |= unmet.numpy()[:, None]
            unchanged[outside] = kept[outside] | (suggested[outside] == given.numpy())[:, None]
        elif isinstance(self.result, MultilabelResult):
            unchanged[outside] |= (as_columns(verdict.suggested).to(CPU) == y).numpy()
        return BatchVerdicts(kept, unchanged, suggested, outside, _worst(verdict))

    def suspects(self) -> dict[int, float]:
        """By row number, with their suspicion. A sequence is as suspect as its worst token."""
        numbers, worst = self.numbers.tolist(), _worst(self.result._verdict())
        return {numbers[row]: worst[row] for row in self.result.suspects().flip(0).tolist()}

    def _places(self, keys: np.ndarray) -> np.ndarray:
        return self.sorted_keys[:-1].searchsorted(keys)


def _kept(verdict: Verdict) -> np.ndarray:
    return as_columns(verdict.mask | ~verdict.labelled).to(CPU).numpy()


def _worst(verdict: Verdict) -> list[float]:
    return as_columns(verdict.suspicion.where(verdict.labelled & ~verdict.mask, -torch.inf)).amax(1).tolist()
