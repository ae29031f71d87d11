"""scikit-learn estimators over `torch_adacrr.fit`. They take and return NumPy arrays."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from ._core.checks import missing_extra
from ._fit import ClassWeight, Device, fit
from ._inputs.annotations import positions_in
from ._inputs.arrays import as_array, is_gap, is_pandas
from ._loop.options import Penalty, Task, UpdateName
from .schedules import Schedule

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise missing_extra("torch_adacrr.sklearn", "scikit-learn", "sklearn") from error

__all__ = ["AdaCRRClassifier", "AdaCRRRegressor"]

_FLOATS = (np.float64, np.float32)


class _AdaCRR(BaseEstimator):
    def __init__(
        self,
        *,
        update: UpdateName = "fc",
        sparsity: int | None = None,
        l2: Penalty = "auto",
        fit_intercept: bool = True,
        schedule: Schedule | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        device: Device = None,
    ) -> None:
        self.update = update
        self.sparsity = sparsity
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.schedule = schedule
        self.max_iter = max_iter
        self.seed = seed
        self.device = device

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator pickled by an earlier release lacks the later parameters."""
        super().__setstate__(vars(type(self)()) | state)

    def _fit(self, X: Any, y: Any, task: Task, sample_weight: Any, **options: Any) -> None:
        if sample_weight is not None and np.isscalar(sample_weight):
            sample_weight = np.full(X.shape[0], sample_weight)
        options = self.get_params(deep=False) | options
        self.result_ = fit(X, y, task=task, sample_weight=sample_weight, progress=False, **options).to("cpu")
        self.coef_, self.intercept_ = self.result_.weight.numpy(), self.result_.bias.numpy()
        self.inlier_mask_, self.n_iter_ = self.result_.mask.numpy(), self.result_.n_iter

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=_FLOATS, reset=False) @ self.coef_.T + self.intercept_


class AdaCRRRegressor(RegressorMixin, _AdaCRR):
    """Robust least squares. The arguments are those of `torch_adacrr.fit`.

    Attributes:
        coef_: `(features,)`, or `(outputs, features)` for a 2-D `y`.
        intercept_: A number, or `(outputs,)`.
        inlier_mask_: Shaped like `y`, and `True` for the rows that were kept.
        result_: The whole `RegressionResult`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, dtype=_FLOATS, multi_output=True, y_numeric=True)
        self._fit(X, y, "regression", sample_weight)
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._linear(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class AdaCRRClassifier(ClassifierMixin, _AdaCRR):
    """A logistic head for noisy labels. The arguments are those of `torch_adacrr.fit`.

    Attributes:
        classes_: The sorted labels.
        coef_: `(classes, features)`, or `(1, features)` for two classes, as in `LogisticRegression`.
        intercept_: `(classes,)`, or `(1,)` for two classes.
        inlier_mask_: `True` for the rows that were kept.
        result_: The whole `ClassificationResult`. Its labels are positions in `classes_`.
    """

    def __init__(
        self,
        *,
        update: UpdateName = "fc",
        sparsity: int | None = None,
        l2: Penalty = "auto",
        fit_intercept: bool = True,
        schedule: Schedule | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        device: Device = None,
        class_weight: ClassWeight = None,
        ignore_index: Any = None,
    ) -> None:
        shared = {
            "update": update,
            "sparsity": sparsity,
            "l2": l2,
            "fit_intercept": fit_intercept,
            "schedule": schedule,
        }
        super().__init__(**shared, max_iter=max_iter, seed=seed, device=device)  # type: ignore[arg-type]
        self.class_weight = class_weight
        self.ignore_index = ignore_index

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, verified: Any = None) -> Self:
        index = next((part.index for part in (X, y) if is_pandas(part)), None)
        if is_pandas(verified) and index is not None:  # the index is lost on the way to arrays
            verified = dict(zip(positions_in(index, verified), as_array(verified, "verified").tolist(), strict=True))
        if hasattr(y, "__iter__") and any(map(is_gap, y)):  # scikit-learn would refuse rows with no label
            X = validate_data(self, X, dtype=_FLOATS)
        else:
            X, y = validate_data(self, X, y, dtype=_FLOATS)
            check_classification_targets(y)
        self._fit(X, y, "classification", sample_weight, groups=groups, verified=verified)
        self.classes_ = np.asarray(self.result_.classes)
        self.result_ = replace(self.result_, classes=torch.arange(len(self.classes_)), ignore_index=None)
        if len(self.classes_) == 2:
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        logits = self._linear(X)
        return logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_log_proba(self, X: Any) -> np.ndarray:
        logits = self._linear(X)
        if len(self.classes_) == 2:
            logits = np.pad(logits, ((0, 0), (1, 0)))
        return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]
