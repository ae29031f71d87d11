import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.synthetic import regression
from torch_adacrr.sklearn import AdaCRRClassifier, AdaCRRRegressor

from .helpers import agreement, biased_blobs, noisy_blobs

EXPECTED_FAILURES = {
    f"check_sample_weight_equivalence_on_{form}_data": (
        "A weight scales a row's part in the fit, but the row is one piece of evidence when the cut and the penalty "
        "are chosen. Repeating it makes several."
    )
    for form in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")  # the checks fit random labels
@parametrize_with_checks([AdaCRRRegressor(), AdaCRRClassifier()], expected_failed_checks=lambda _: EXPECTED_FAILURES)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_regressor_in_a_grid_search():
    p = regression(600, 4, rate=0.2)
    pipeline = make_pipeline(StandardScaler(), AdaCRRRegressor())
    search = GridSearchCV(pipeline, {"adacrrregressor__l2": [0, 1e4]}, scoring="neg_median_absolute_error", cv=2)
    scaler, model = search.fit(p.X.numpy(), p.y.numpy()).best_estimator_
    assert model.l2 == 0 and p.error(model.coef_ / scaler.scale_) < 0.03 and np.isscalar(model.intercept_)
    assert agreement(model.inlier_mask_, p.clean) > 0.99


@pytest.mark.parametrize("classes", [2, 4])
def test_classifier_agrees_with_its_result(classes):
    X, y, truth = (part.numpy() for part in noisy_blobs(0.2, rows=500, classes=classes, separation=6))
    names = np.array(list("wxyz"))
    model = AdaCRRClassifier().fit(X, names[y])
    assert (model.predict(X) == names[truth]).mean() > 0.97 and agreement(model.inlier_mask_, y == truth) > 0.97
    np.testing.assert_allclose(model.predict_proba(X), model.result_.predict_proba(X), atol=1e-5)


def test_classifier_takes_verified_rows_and_unlabelled_ones():
    X, y, truth = (part.numpy() for part in biased_blobs())
    y[-300:] = -1
    model = AdaCRRClassifier(ignore_index=-1, class_weight="balanced", device="cpu")
    model.fit(X, y, verified=dict(enumerate(truth[:200])), groups=np.arange(3000) // 2)
    assert model.classes_.tolist() == [0, 1, 2] and model.score(X, truth) > 0.97
