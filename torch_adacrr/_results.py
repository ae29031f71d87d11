"""What a fit returns."""

import dataclasses
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from . import _storage
from ._checks import check_integer, missing_extra
from ._data.arrays import Array, as_features, in_column_order
from ._data.rows import Rows
from ._data.sources import ArraySource
from ._loop import Record
from ._torch import CPU, plain_numerics

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """A fitted linear head and its verdict on each row. In a distributed fit, per-row fields cover this rank's rows.

    Attributes:
        weight: `(outputs, features)`, as in `nn.Linear`, in the units of the `X` that was given.
        bias: `(outputs,)`.
        mask: Shaped like `y`, and `True` for the rows that were kept.
        present: One per row, and `False` where `sample_weight` was zero. Such rows are neither kept nor suspected.
        noise_fraction: The estimated share of wrong labels.
        converged: Whether the loop came to rest. If not, the fit also warned.
        history: One dict per iteration, with its `stage`, `kept_fraction` and `loss`.
        feature_names: The columns of `X`, if it was a DataFrame.
        index: The index of `X` or `y`, if either was a pandas object with one other than 0, 1, 2, ….
    """

    task: ClassVar[str]
    weight: Tensor
    bias: Tensor
    mask: Tensor
    present: Tensor
    noise_fraction: float
    converged: bool
    history: list[Record]
    feature_names: list[str] | None = None
    index: list[Any] | None = None

    @property
    def n_iter(self) -> int:
        """The number of iterations of the loop."""
        return len(self.history)

    @abstractmethod
    def predict(self, X: Any) -> Any:
        """Predictions shaped like `y`, on the result's device. A DataFrame's columns are matched by name."""

    def suspects(self, k: int | None = None) -> Tensor:
        """The positions of the rows judged wrong, worst first, and at most `k` of them."""
        if k is not None:
            check_integer("k", k, 0)
        rows = (~_columns(self.mask).all(1) & self.present).nonzero()[:, 0]
        return rows[self._suspicion()[rows].argsort(descending=True, stable=True)][:k]

    def to_linear(self) -> nn.Linear:
        """A new, trainable `nn.Linear` that holds a copy of the head."""
        with plain_numerics():
            head = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")  # draws no random numbers
            head.weight, head.bias = nn.Parameter(self.weight.clone()), nn.Parameter(self.bias.clone())
        return head

    def to(self, device: torch.device | str) -> Self:
        """The same result with its tensors on `device`."""
        moved = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **moved)  # type: ignore[arg-type]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result for `torch_adacrr.load`. An existing file is replaced whole, or not at all."""
        _storage.write(self._state(), path)

    def to_frame(self) -> "pandas.DataFrame":
        """One row per sample: `given`, `predicted`, `score` and `kept`. With several outputs, one set for each.

        The score is the residual in noise levels for regression, and `confidence` for classes.
        """
        try:
            import pandas
        except ImportError as error:
            raise missing_extra("to_frame()", "pandas", "pandas") from error
        table: dict[str, Any] = {}
        for name, values in {**self._table(), "kept": self.mask}.items():
            columns = _columns(values.to(CPU).numpy() if isinstance(values, Tensor) else values).T
            table |= {name if len(columns) == 1 else f"{name}_{i}": column for i, column in enumerate(columns)}
        return pandas.DataFrame(table, index=None if self.index is None else pandas.Index(self.index))

    def __repr__(self) -> str:
        kept = self.mask[self.present]
        lines = [
            f"torch_adacrr {self.task}: {len(kept):,} rows, {self.weight.shape[1]:,} features, {self._outputs()}",
            f"  kept       {int(kept.sum()):,} of {kept.numel():,} labels ({kept.sum() / max(kept.numel(), 1):.1%})",
            f"  noise      about {self.noise_fraction:.1%} of labels are wrong",
            f"  converged  {'yes' if self.converged else 'NO'}, after {self.n_iter} iterations",
        ]
        return "\n".join(lines)

    @abstractmethod
    def _suspicion(self) -> Tensor: ...

    @abstractmethod
    def _table(self) -> dict[str, Array]: ...

    @abstractmethod
    def _outputs(self) -> str: ...

    def _state(self) -> dict[str, Any]:
        return _storage.encode(self.task, vars(self))

    def _linear(self, X: Any) -> Tensor:
        features = as_features(in_column_order(X, self.feature_names))
        if features.shape[1] != self.weight.shape[1]:
            raise ValueError(f"`X` must have {self.weight.shape[1]} features, as in the fit, got {features.shape[1]}.")
        if isinstance(features, Tensor) and features.device != self.weight.device:
            raise ValueError(
                f"`X` must be on the result's device, {self.weight.device}, got {features.device}. Use result.to()."
            )
        with plain_numerics():
            rows = Rows(ArraySource(features))
            rows.check_finite()
            return rows.linear(self.weight, self.bias)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionResult(Result):
    """A `Result` for real-valued targets.

    Attributes:
        targets: `y` as it was given.
        fitted: The prediction for each training row, shaped like `y`.
        scale: The noise level of the kept rows, per output.
        standard_errors: Shaped like `weight`. In a sparse fit they take the support as known, and are zero off it.
    """

    task: ClassVar[str] = "regression"
    targets: Tensor
    fitted: Tensor
    scale: Tensor
    standard_errors: Tensor

    @property
    def residuals(self) -> Tensor:
        """`y` minus the prediction, shaped like `y`. NaN where `y` is."""
        return (self.targets - self.fitted).to(self.fitted.dtype)

    def predict(self, X: Any) -> Tensor:
        outputs = self._linear(X)
        return outputs.view(len(outputs), *self.mask.shape[1:])

    def _scores(self) -> Tensor:
        return _columns(self.residuals).abs() / self.scale.clamp(min=torch.finfo(self.scale.dtype).tiny)

    def _suspicion(self) -> Tensor:
        return self._suspicion_of(_columns(self.residuals), _columns(self.mask))

    def _suspicion_of(self, residuals: Tensor, mask: Tensor) -> Tensor:
        # In logs, since an exact fit has a scale of zero. A missing target ranks worst.
        scores = residuals.abs().log() - self.scale.clamp(min=torch.finfo(self.scale.dtype).tiny).log()
        return scores.nan_to_num(torch.inf).masked_fill(mask, -torch.inf).amax(1)

    def _table(self) -> dict[str, Array]:
        return {"given": self.targets, "predicted": self.fitted, "score": self._scores()}

    def _outputs(self) -> str:
        levels = ", ".join(f"{level:.3g}" for level in self.scale[:3].tolist()) + ", …" * (len(self.scale) > 3)
        return f"{len(self.scale)} output{'s' * (len(self.scale) > 1)}, noise level {levels}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassificationResult(Result):
    """A `Result` for class labels. Labels are tensors if they are numbers or booleans, and arrays if strings.

    Attributes:
        classes: The sorted labels. Row `i` of `weight` belongs to `classes[i]`.
        given_index: Per row, the position in `classes` of its given label, or -1 where the row is absent.
        suggested_index: Per row, the position in `classes` of its most probable label.
        confidence: Per row, the probability that its given label is right. Zero where the row is absent.
        relabelled: Per row, whether it was masked and then trained on under its suggested label. A masked row that
            resembles no class is not.
        transition: `(classes, classes)`: the probability that true class `i` was labelled `j`.
    """

    task: ClassVar[str] = "classification"
    classes: Any
    given_index: Tensor
    suggested_index: Tensor
    confidence: Tensor
    relabelled: Tensor
    transition: Tensor

    @property
    def suggested(self) -> Any:
        """Per row, the most probable label."""
        return self._labels(self.suggested_index)

    def predict(self, X: Any) -> Any:
        best = self._linear(X).argmax(1)
        return self._labels(best.view(len(best), *self.mask.shape[1:]))

    def predict_proba(self, X: Any) -> Tensor:
        """`(rows, classes)` probabilities of the true label, in the order of `classes`."""
        with plain_numerics():
            return self._linear(X).softmax(1)

    def _labels(self, index: Tensor) -> Any:
        return self.classes[index if isinstance(self.classes, Tensor) else index.to(CPU).numpy()]

    def _suspicion(self) -> Tensor:
        return -self.confidence

    def _table(self) -> dict[str, Array]:
        given = self._labels(self.given_index)
        if not self.present.all():
            given = np.where(self.present.to(CPU).numpy(), np.array(given.tolist(), dtype=object), np.array(None))
        return {"given": given, "predicted": self.suggested, "score": self.confidence}

    def _outputs(self) -> str:
        return f"{len(self.classes):,} classes"


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result written by `Result.save`, onto the CPU. No code in the file is run."""
    return from_state(_storage.read(path), f"`path` ({os.fspath(path)})")


def from_state(state: Any, source: str) -> Result:
    task, fields = _storage.decode(state, source)
    kinds: dict[str, type[Result]] = {kind.task: kind for kind in (RegressionResult, ClassificationResult)}
    try:
        return kinds[task](**fields)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{source} must hold a whole torch_adacrr result, got a damaged one: {error}") from error


def _columns(values: Any) -> Any:
    return values[:, None] if values.ndim == 1 else values
