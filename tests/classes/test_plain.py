"""The default head is never behind logistic regression, and labels stay unless flips pay for themselves."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import labels, panel
from torch_adacrr import fit
from torch_adacrr._classes.prior.outliers import Outliers

from ..helpers import agreement, noisy_blobs

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def drawn(logits, random):
    return (logits + random.gumbel(size=logits.shape)).argmax(1)


def faint_direction(random):
    """The class lies along an axis with a thousandth of the widest one's variance."""
    hidden = random.normal(size=(4000, 40))
    X = hidden * np.logspace(0, -1.5, 40) @ np.linalg.qr(random.normal(size=(40, 40)))[0]
    return X, (hidden[:, -1] + 0.1 * random.normal(size=4000) > 0).astype(int)


def survey(random):
    """A few discrete answers that say little of the outcome, and not along a logistic curve."""
    X = random.integers(0, [2, 2, 3, 5], size=(4000, 4)).astype(float)
    return X, (random.random(4000) < 0.25 + 0.45 * X[:, 0] * (1 - 0.2 * X[:, 1])).astype(int)


def skewed_amounts(random):
    hidden = random.normal(size=(4000, 6))
    return np.exp(hidden), drawn(hidden @ random.normal(size=(6, 4)) / 2, random)


def uneven_classes(random):
    y = random.choice(6, 4000, p=[0.55, 0.2, 0.1, 0.07, 0.05, 0.03])
    return random.normal(size=(6, 200))[y] * 0.12 + random.normal(size=(4000, 200)), y


def small_units(random):
    X = random.normal(size=(4000, 24))
    return X * np.r_[1e-3, np.ones(23)], (X.sum(1) > 0).astype(int)


def beside_plain(X, y, truth):
    result = fit(X[:2000], y[:2000], task="classification")
    logistic = LogisticRegressionCV(Cs=np.logspace(-3, 3, 7), cv=3, scoring="neg_log_loss", max_iter=300)
    plain = make_pipeline(StandardScaler(), logistic).fit(X[:2000], y[:2000])
    ours, theirs = (np.asarray(model.predict_proba(X[2000:])) for model in (result, plain))
    assert np.mean(ours.argmax(1) == truth[2000:]) > np.mean(theirs.argmax(1) == truth[2000:]) - 0.015
    assert log_loss(truth[2000:], ours) < log_loss(truth[2000:], theirs) + 0.03
    return result, ours


KINDS = [faint_direction, survey, skewed_amounts, uneven_classes]


@pytest.mark.parametrize("make", [*KINDS, small_units])
def test_right_labels_stay_and_their_probabilities_add_up(make):
    X, y = make(np.random.default_rng(0))
    result, probabilities = beside_plain(X, y, y)
    assert agreement(result.suggested, torch.tensor(y[:2000])) > 0.98 and result.mask.float().mean() > 0.7
    np.testing.assert_allclose(probabilities.mean(0), np.bincount(y[:2000]) / 2000, atol=0.025)


@pytest.mark.parametrize("make", KINDS)
def test_with_flips_the_head_is_not_behind(make):
    X, truth = make(np.random.default_rng(1))
    beside_plain(X, labels.spoil(torch.tensor(truth), "symmetric", 0.2, 0).numpy(), truth)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("share", [0, 0.2])
def test_few_real_tables_end_behind(data_folder, share):
    found = [panel.compare_classes(*table, share) for table in panel.read(data_folder / "tables.npz", False)[::4]]
    assert all(sum(each[measure][1] for each in found) <= 2 for measure in found[0])


def test_rows_that_are_taken_for_outliers_do_not_move_the_classes_shares(monkeypatch):
    X, y, _ = noisy_blobs(0.1, rows=1500, features=8, classes=2, separation=1.5)
    X[:150, 0] += 40
    y[:150] = 1
    monkeypatch.setattr(Outliers, "posterior", lambda _, rows, *rest: (rows[:, 0] > 2).float())
    assert fit(X, y).predict_proba(X[150:])[:, 1].mean().item() == pytest.approx(0.5, abs=0.05)


def test_a_class_that_shows_in_one_of_many_columns_is_found():
    X, y, truth = noisy_blobs(0.2, rows=3000, features=500, classes=2, separation=0)
    X[:, 7] += 4 * truth
    assert agreement(fit(X[:1000], y[:1000]).predict(X[1000:]), truth[1000:]) > 0.95


@pytest.mark.parametrize("classes", [2, 5])
def test_flips_between_separate_clusters_need_not_show_in_the_likelihood(classes):
    X, y, truth = noisy_blobs(0.15, rows=600, classes=classes, separation=12)
    assert agreement(fit(X, y).suggested, truth) > 0.99


def test_each_tag_gets_its_own_penalty():
    random = np.random.default_rng(2)
    X, faint = faint_direction(random)
    tags = np.c_[faint, random.random(4000) < 0.3]
    probabilities = fit(X[:400], tags[:400], task="multilabel").predict_proba(X[400:]).numpy()
    assert np.mean((probabilities[:, 0] > 0.5) == faint[400:]) > 0.92
    assert probabilities[:, 1].std() < 0.08
