"""One fit of the stored rows, ready to be asked about a batch."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._classes.labels.forms import Labels, Shares
from .._core.numerics import CPU, on_host
from .._results import AnyResult, ClassificationResult, MultilabelResult
from .._results.labels import judge_rows
from .._results.verdict import as_columns
from .._rows.rows import Rows


class BatchVerdicts(NamedTuple):
    kept: np.ndarray  # (rows, outputs): whether the label is no suspect
    unchanged: np.ndarray  # (rows, outputs): whether the fit would leave the label as it is
    suggested: np.ndarray  # (rows,): the class to train under, or zero for other tasks
    outside: np.ndarray  # (rows,): whether the fit did not see the row
    suspicion: np.ndarray  # (rows,): of those rows, or minus infinity if they are kept. It is NaN for the others


class StoredFit:
    """Rows that it saw get the fit's own verdict, which for labels is out of sample. Others get `result.judge`'s."""

    def __init__(self, result: AnyResult, keys: Tensor, numbers: Tensor, verified: dict[int, Any]) -> None:
        self.result, self.keys, self.numbers, self.verified = result, keys, numbers, verified
        verdict, order = result._verdict(), keys.numpy().argsort()
        kept = as_columns(verdict.mask | ~verdict.labelled).to(CPU).numpy()
        unchanged, suggested, self.kept_share = kept, np.zeros(len(keys), np.int64), kept.mean()
        if isinstance(result, ClassificationResult):
            self.classes = result.classes.to(CPU).long().numpy()
            # A row that resembles no class keeps its own, and is masked.
            given, changed = result.classes[result.given_index].to(CPU), result.relabelled.to(CPU)
            unchanged, suggested = ~changed.numpy()[:, None], result.suggested.to(CPU).where(changed, given).numpy()
        elif isinstance(result, MultilabelResult):
            unchanged = kept | as_columns(result.suggested == result.given).to(CPU).numpy()
        self.sorted_keys, self.sorted_verdicts = keys.numpy()[order], (kept[order], unchanged[order], suggested[order])

    def knows(self, keys: np.ndarray) -> np.ndarray:
        return self.sorted_keys[self._places(keys)] == keys

    def kept(self, keys: np.ndarray) -> np.ndarray:
        """Return the mask of rows that the fit saw. It is `False` for any others."""
        return self.sorted_verdicts[0][self._places(keys)] & self.knows(keys)[:, None]

    def verdicts(self, X: Tensor, y: Tensor, keys: np.ndarray) -> BatchVerdicts:
        places = self._places(keys)
        outside, suspicion = self.sorted_keys[places] != keys, np.full(len(keys), np.nan)
        kept, unchanged, suggested = (part[places] for part in self.sorted_verdicts)
        if outside.any():
            index = torch.from_numpy(outside.nonzero()[0])
            kept[outside], unchanged[outside], suggested[outside], worst = self.judge(X[index], y[index])
            suspicion[outside] = np.where(kept[outside], -np.inf, worst).max(1)
        return BatchVerdicts(kept, unchanged, suggested, outside, suspicion)

    def judge(self, X: Tensor, y: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray | int, np.ndarray]:
        """Judge as `result.judge` does, but in one host sync, as these rows and labels are already checked."""
        rows = Rows.of(X.nan_to_num(0.0, 0.0, 0.0))  # mixed precision overflows now and then, in a step that is skipped
        if self.result.weight.device != rows.source.device:
            self.result = self.result.to(rows.source.device)
        result, shares = self.result, []
        if result.task == "regression":
            own = result if rows.device == rows.source.device else result.to(rows.device)
            kept, suspicion = (part.numpy() for part in on_host(*own._judge_rows(rows, y.to(rows.device))))
            return kept, kept, 0, suspicion
        if result.task == "multilabel":
            codes, classes, model = y.nan_to_num(-1.0).long().numpy(), 2, result._model
        else:
            given = (y.argmax(1, keepdim=True) if y.is_floating_point() else y).numpy()
            # In sorted data, a class that the fit has not met is just the next one. It counts as no label.
            codes = np.where(np.isin(given, self.classes), self.classes.searchsorted(given), -1)
            classes, model = len(self.classes), result._label_model()
            shares = [y[:, None, self.classes].float().nan_to_num(0.0).to(rows.device)] if y.shape[1] > 1 else []
        assert model is not None
        index = torch.from_numpy(codes).to(rows.device)
        labels = (Shares if shares else Labels)(classes, index, torch.full_like(index, -1), *shares)
        found = judge_rows(model, rows, labels)
        mask, best, confidence = (part.numpy() for part in on_host(found.mask, found.suggested, found.confidence))
        kept = mask | (codes < 0)
        suggested = 0 if result.task == "multilabel" else np.where(codes < 0, given, self.classes[best])[:, 0]
        return kept, kept | (best == codes), suggested, -confidence

    def _places(self, keys: np.ndarray) -> np.ndarray:
        return self.sorted_keys[:-1].searchsorted(keys)
