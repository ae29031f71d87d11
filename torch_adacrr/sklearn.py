"""scikit-learn estimators over `torch_adacrr.fit`. They take and return NumPy arrays."""

from typing import Any, Self

import numpy as np

from ._checks import missing_extra
from ._fit import fit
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
        update: str = "fc",
        sparsity: int | None = None,
        l2: float | str = "auto",
        fit_intercept: bool = True,
        schedule: Schedule | None = None,
        max_iter: int | None = None,
        seed: int = 0,
    ) -> None:
        self.update = update
        self.sparsity = sparsity
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.schedule = schedule
        self.max_iter = max_iter
        self.seed = seed

    def _fit(self, X: np.ndarray, y: np.ndarray, task: str, sample_weight: Any) -> None:
        if sample_weight is not None and np.isscalar(sample_weight):
            sample_weight = np.full(len(X), sample_weight)
        self.result_ = fit(X, y, task=task, sample_weight=sample_weight, progress=False, **self.get_params(deep=False))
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, dtype=_FLOATS)
        check_classification_targets(y)
        names, codes = np.unique(y, return_inverse=True)
        self._fit(X, codes, "classification", sample_weight)
        self.classes_ = names[self.result_.classes.numpy()]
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
