"""scikit-learn estimators over `torch_adacrr.fit`. They take and return NumPy arrays."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ._core.checks import missing_extra
from ._core.numerics import CPU
from ._fit import ClassWeight, Device, fit
from ._inputs.annotations import positions_in
from ._inputs.arrays import as_array, as_numbers, collected, in_column_order, is_gap, is_pandas
from ._inputs.coding import encode_labels
from ._inputs.dataset import check_row_order, described
from ._inputs.gaps import is_no_label
from ._inputs.votes import Votes
from ._loop.options import OutlierMode, Penalty, Task, UpdateName
from ._results.verdict import as_columns
from ._stored.results import pickled_estimator
from .schedules import Schedule

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise missing_extra("torch_adacrr.sklearn", "scikit-learn", "sklearn") from error

__all__ = ["AdaCRRClassifier", "AdaCRRRegressor"]

_X_FORMS: dict[str, Any] = {"dtype": (np.float64, np.float32), "accept_sparse": "csr"}


class _AdaCRR(BaseEstimator):
    def __getstate__(self) -> dict[str, Any]:
        """A pickled estimator gets passed on as the model, so its `result_` leaves out the training targets."""
        state = dict(super().__getstate__())
        return state | ({"result_": self.result_.without_targets()} if "result_" in state else {})

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        other = memo[id(self)] = object.__new__(type(self))
        other.__dict__ = copy.deepcopy(dict(vars(self)), memo)
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickled_estimator(type(self), state))

    def _fit(self, X: Any, y: Any, task: Task, sample_weight: Any, index: Any, **options: Any) -> None:
        """Validation has made arrays of the tables, so the result gets their names and their `index` here."""
        if sample_weight is not None and np.isscalar(sample_weight):
            sample_weight = np.full(X.shape[0], sample_weight)
        options = self.get_params(deep=False) | options
        result = fit(X, y, task=task, sample_weight=sample_weight, progress=False, **options).to("cpu")
        self.result_ = replace(result, **described(list(getattr(self, "feature_names_in_", ())) or None, index))
        self.coef_, self.intercept_ = self.result_.weight.numpy(), self.result_.bias.numpy()
        self.inlier_mask_, self.n_iter_ = self.result_.mask.numpy(), self.result_.n_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, collected(X), **_X_FORMS, reset=False) @ self.coef_.T + self.intercept_


class AdaCRRRegressor(RegressorMixin, _AdaCRR):
    """Robust least squares. The arguments are those of `torch_adacrr.fit`.

    Attributes:
        coef_: `(features,)`, or `(outputs, features)` for a 2-D `y`.
        intercept_: A number, or `(outputs,)`.
        inlier_mask_: Shaped like `y`, and `True` for the rows that were kept.
        result_: The whole `RegressionResult`.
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
        outliers: OutlierMode = "auto",
    ) -> None:
        self.update, self.sparsity, self.l2, self.fit_intercept = update, sparsity, l2, fit_intercept
        self.schedule, self.max_iter, self.seed, self.device, self.outliers = schedule, max_iter, seed, device, outliers

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        index = _index_of(X, y, sample_weight)
        if is_pandas(y) or _has_gaps(y, None):  # scikit-learn would lose the names, or refuse the gaps
            X = validate_data(self, collected(X), **_X_FORMS)
        else:
            X, y = validate_data(self, collected(X), y, **_X_FORMS, multi_output=True, y_numeric=True)
        self._fit(X, y, "regression", sample_weight, index)
        if self.inlier_mask_.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._linear(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of each output on the rows that have its target, averaged over the outputs."""
        predicted = as_columns(self.predict(X))
        targets = as_columns(np.asarray(as_numbers(in_column_order(y, self.result_.target_names, "y"), "y")))
        check_consistent_length(predicted, targets, sample_weight)
        known = ~np.isnan(targets) * (1.0 if sample_weight is None else np.asarray(sample_weight)[:, None])
        outputs = zip(np.where(np.isnan(targets), 0, targets).T, predicted.T, known.T, strict=True)
        return float(np.mean([r2_score(given, own, sample_weight=weights) for given, own, weights in outputs]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _index_of(X: Any, y: Any, sample_weight: Any) -> Any:
    index = next((part.index for part in (X, y) if is_pandas(part)), None)
    check_row_order(index, y, "y")
    check_row_order(index, sample_weight, "sample_weight")
    return index


def _has_gaps(y: Any, ignore_index: Any) -> bool:
    """Return whether some targets are missing, but not all. Those scikit-learn may refuse in its own words."""
    if np.ma.is_masked(y) or isinstance(y, Votes):
        return True
    items = set(np.asarray(y).ravel().tolist()) if hasattr(y, "__len__") and not hasattr(y, "tocsr") else set()
    gaps = [is_gap(item) or is_no_label(item, ignore_index) for item in items]
    return any(gaps) and not all(gaps)


class AdaCRRClassifier(ClassifierMixin, _AdaCRR):
    """A logistic head for noisy labels. The arguments are those of `torch_adacrr.fit`.

    Attributes:
        classes_: The sorted labels.
        coef_: `(classes, features)`, or `(1, features)` for two classes, as in `LogisticRegression`.
        intercept_: `(classes,)`, or `(1,)` for two classes.
        inlier_mask_: `True` for the rows that were kept.
        result_: The whole `ClassificationResult`.
    """

    def __init__(
        self,
        *,
        update: UpdateName = "fc",
        sparsity: int | None = None,
        l2: Penalty = "auto",
        fit_intercept: bool = True,
        max_iter: int | None = None,
        seed: int = 0,
        device: Device = None,
        class_weight: ClassWeight = None,
        ignore_index: Any = None,
    ) -> None:
        self.update, self.sparsity, self.l2, self.fit_intercept = update, sparsity, l2, fit_intercept
        self.max_iter, self.seed, self.device = max_iter, seed, device
        self.class_weight, self.ignore_index = class_weight, ignore_index

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, verified: Any = None) -> Self:
        index = _index_of(X, y, sample_weight)
        if is_pandas(verified) and index is not None:  # the index is lost on the way to arrays
            verified = dict(zip(positions_in(index, verified), as_array(verified, "verified").tolist(), strict=True))
        if _has_gaps(y, self.ignore_index):  # scikit-learn would refuse rows with no label
            X = validate_data(self, collected(X), **_X_FORMS)
        else:
            X, y = validate_data(self, collected(X), y, **_X_FORMS)
            check_classification_targets(y)
        self._fit(X, y, "classification", sample_weight, index, groups=groups, verified=verified)
        self.classes_ = np.asarray(self.result_.classes)
        if len(self.classes_) == 2:
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the rows that have a label."""
        classes, predicted = self.classes_.tolist(), self.predict_log_proba(X).argmax(1)
        labels = encode_labels(as_array(y, "y").reshape(-1), "y", CPU, self.ignore_index, classes)
        given = labels.recoded(classes, unknown=len(classes)).numpy()
        check_consistent_length(predicted, given, sample_weight)
        if not (labelled := given >= 0).any():
            raise ValueError("`y` must have a label to score against, got only gaps.")
        if isinstance(labels.names[0], str | bytes) != isinstance(classes[0], str | bytes):
            raise ValueError(f"`y` must hold labels like {classes[0]!r}, got {labels.names[0]!r}.")
        weights = None if sample_weight is None else np.asarray(sample_weight)[labelled]
        return float(np.average((predicted == given)[labelled], weights=weights))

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
