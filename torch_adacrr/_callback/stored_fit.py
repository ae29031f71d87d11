"""One fit of the stored rows, ready to be asked about a batch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._results import AnyResult, ClassificationResult, Verdict
from .._results.verdict import as_columns


class StoredFit:
    """Rows that it saw get the fit's own verdict, which for labels is out of sample. Others get `result.judge`'s."""

    def __init__(self, result: AnyResult, keys: Tensor, numbers: Tensor, verified: dict[int, Any]) -> None:
        self.result, self.keys, self.numbers, self.verified = result, keys, numbers, verified
        self.order = keys.numpy().argsort()
        self.sorted_keys, self.mask = keys.numpy()[self.order], _kept(result._verdict())[self.order]
        # The class that each row should train under. A row that resembles no class keeps its own, and is masked.
        self.suggested: np.ndarray | None = None
        self.changes: dict[tuple[int, int], int] = {}  # by row number and given label
        if isinstance(result, ClassificationResult):
            given = result.classes[result.given_index].to(CPU)
            suggested, changed = result.suggested.to(CPU), result.relabelled.to(CPU)
            self.suggested = suggested.where(changed, given).numpy()[self.order]
            rows = zip(numbers[changed].tolist(), given[changed].tolist(), strict=True)
            self.changes = dict(zip(rows, suggested[changed].tolist(), strict=True))

    def find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places in `mask`, and which of them are the rows' own."""
        places = self.sorted_keys[:-1].searchsorted(keys)
        return places, self.sorted_keys[places] == keys

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the mask and the suggested classes at places that `find` gave."""
        return self.mask[places], None if self.suggested is None else self.suggested[places]

    def judge(self, X: Tensor, y: Tensor) -> tuple[np.ndarray, list[float], Any]:
        """Return the mask, how suspect each row is, and for classes the suggested labels."""
        # Mixed precision overflows now and then, and such a step is skipped anyway.
        verdict = self.result.judge(X.nan_to_num(0.0, 0.0, 0.0), y.squeeze(1))
        mask = _kept(verdict)
        if not y.is_floating_point():  # in sorted data, a class that the fit has not met is just the next one
            mask |= ~torch.isin(y, self.result.classes.to(CPU)).numpy()
        return mask, _worst(verdict), None if self.suggested is None else verdict.suggested.to(CPU).numpy()

    def suspects(self) -> dict[int, float]:
        """By row number, with their suspicion. A sequence is as suspect as its worst token."""
        numbers, worst = self.numbers.tolist(), _worst(self.result._verdict())
        return {numbers[row]: worst[row] for row in self.result.suspects().flip(0).tolist()}


def _kept(verdict: Verdict) -> np.ndarray:
    return as_columns(verdict.mask | ~verdict.labelled).to(CPU).numpy()


def _worst(verdict: Verdict) -> list[float]:
    return as_columns(verdict.suspicion.where(verdict.labelled & ~verdict.mask, -torch.inf)).amax(1).tolist()
