"""`held_out` and its score."""

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from torch_adacrr import fit

from ..helpers import noisy_blobs

pytestmark = pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("features", [5, 150, 600])
@pytest.mark.parametrize("kind", ["classes", "constrained", "tags", "values", "rowwise"])
def test_random_labels_score_as_chance_does(kind, features):
    def score(seed):
        X, y = normal(seed, 300, features), normal(seed + 99, 300, 3)
        y = {"classes": y[:, 0] > 0, "constrained": y[:, 0] > 0, "tags": y > 0, "values": y[:, 0]}.get(kind, y)
        options = {"constrained": {"l2": 0.01}, "rowwise": {"outliers": "rowwise"}}.get(kind, {})
        constant = 0 if y.is_floating_point() else float((y.float().mean(0) - 0.5).abs().mean() + 0.5)
        return fit(X, y, **options).held_out_score.estimate - (0.5 if kind == "tags" else constant)

    bound = {"values": 0.08, "rowwise": 0.08, "tags": 0.03}.get(kind, 0.025)
    assert abs(np.mean([score(seed) for seed in range(5)])) < bound


@pytest.mark.parametrize("features", [20, 90])
@pytest.mark.parametrize("outputs", [1, 3])
def test_real_targets_are_left_out_one_at_a_time(features, outputs):
    X = normal(0, 60, features).double()
    y = (X[:, :outputs] + normal(1, 60, outputs)).squeeze(1)
    result = fit(X, y, l2=5.0, outliers="rowwise" if outputs > 1 else "auto")
    # The mean of all the targets stands in for that of the others.
    expected = cross_val_predict(Ridge(5.0), X, y, cv=LeaveOneOut()) + ((y - y.mean(0)) / 59).numpy()
    assert result.mask.all() and np.allclose(result.held_out, expected, atol=1e-4)
    pairs = zip(expected.reshape(60, -1).T, y.view(60, -1).T, strict=True)
    assert result.held_out_score.estimate == pytest.approx(np.mean([spearmanr(*own)[0] for own in pairs]), abs=1e-3)


def test_classes_are_scored_beside_a_constant_and_absent_rows_are_left_out():
    X, y, _ = noisy_blobs(0.2, rows=500)
    result = fit(X, y, sample_weight=(torch.arange(500) >= 50).float())
    assert result.held_out_rows.tolist() == list(range(50, 500)) and result.held_out.shape == (450, 5)
    score = result.held_out_score
    assert score.estimate == pytest.approx(float((result.held_out.argmax(1) == y[50:]).float().mean()))
    assert score.low < score.estimate < score.high and score.estimate > 0.7
    assert f"{y[50:].bincount().max() / 450:.1%}" in repr(result) and str(score) in repr(result)
    assert result.without_targets().held_out is None and result.without_targets().held_out_score == score


def test_a_large_fit_scores_a_sample():
    X = normal(0, 30_000, 30)
    y = X[:, 0] + normal(1, 30_000)
    result = fit(X, y)
    assert len(result.held_out_rows) == 20_000 and result.held_out_score.estimate == pytest.approx(0.69, abs=0.02)
    assert (result.held_out - result.fitted[result.held_out_rows]).abs().max() < 0.05
    assert fit(X[:200], y[:200], sparsity=2).held_out_score is None


@pytest.mark.parametrize("outliers", ["cellwise", "rowwise"])
def test_a_copy_does_not_give_a_target_away(outliers):
    X, y = normal(0, 150, 384).repeat(2, 1), normal(1, 150, 2).repeat(2, 1)
    assert abs(fit(X, y, outliers=outliers).held_out_score.estimate) < 0.25


def test_rare_tags_are_scored_by_their_auc():
    X = normal(0, 1000, 10)
    tags = (X[:, :3] > 1) & (normal(1, 1000, 3) > 0.5)
    result = fit(X, tags)
    assert result.held_out_score.estimate == pytest.approx(roc_auc_score(tags, result.held_out), abs=1e-4)
    assert result.held_out_score.low > fit(normal(2, 1000, 10), tags).held_out_score.high
