import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks import labels
from torch_adacrr import FitWarning, fit
from torch_adacrr._classes import sample

from ..helpers import agreement, noisy_blobs


@pytest.mark.parametrize(("kind", "rate"), [("symmetric", 0.3), ("symmetric", 0.6), ("pair", 0.35)])
def test_finds_the_wrong_labels_and_the_flips(kind, rate):
    X, y, truth = noisy_blobs(rate, kind, rows=3000)
    result = fit(X, y)
    assert labels.f1(result.mask, y == truth) > 0.97
    assert agreement(result.suggested, truth) > 0.97 and agreement(result.predict(X), truth) > 0.97
    assert result.noise_fraction == pytest.approx(rate, abs=0.02)
    flips = torch.zeros(5, 5).index_put_((truth, y), torch.ones(3000), accumulate=True) / 600
    torch.testing.assert_close(result.transition, flips, atol=0.06, rtol=0)
    assert (result.confidence[result.suspects()].diff() >= 0).all()


def test_clean_labels_on_good_features_are_left_alone():
    result = fit(*labels.blobs(3000, 20, 5, 4))
    assert result.noise_fraction < 0.025 and len(result.suspects()) < 45


def test_suspects_are_reported_however_weak_the_features():
    X, y, truth = noisy_blobs(0.3, "pair", rows=3000, separation=1.3)
    assert labels.f1(fit(X, y).mask, y == truth) > 0.45


@pytest.mark.parametrize("seed", range(3))
def test_few_rows_are_enough_to_find_wrong_labels(seed):
    X, y, truth = noisy_blobs(rows=150, features=4, classes=3, separation=6, seed=seed)
    assert labels.f1(fit(X, y).mask, y == truth) > 0.8


def test_a_rare_class_on_weak_features_is_predicted_as_well_as_by_a_plain_head():
    X = labels.blobs(4000, 10, 2, 0)[0]
    y = (2 * X[:, 0] + torch.rand(4000, generator=torch.Generator().manual_seed(1)).logit() > 4).long()
    assert agreement(fit(X, y).predict(X), y) > LogisticRegression().fit(X.numpy(), y).score(X.numpy(), y) - 0.015


def test_probabilities_are_calibrated_for_the_true_label():
    X, y, truth = noisy_blobs(0.4, rows=12_000, separation=2.5)
    sureness, predicted = fit(X[:4000], y[:4000]).predict_proba(X[4000:]).max(1)
    assert sureness.mean().item() == pytest.approx(agreement(predicted, truth[4000:]), abs=0.03)


@pytest.mark.parametrize("intercept", [True, False])
def test_fixed_penalty_is_scikit_learns(intercept):
    X, y = labels.blobs(600, 8, 3, 8)
    X = X.double() * torch.logspace(-1, 1, 8) + 2
    weights = 1.0 + torch.arange(600) % 3
    result = fit(X, y, l2=50.0, fit_intercept=intercept, sample_weight=weights)
    expected = LogisticRegression(C=1 / 50, fit_intercept=intercept, tol=1e-10, max_iter=5000)
    np.testing.assert_allclose(result.weight, expected.fit(X.numpy(), y.numpy(), weights.numpy()).coef_, atol=5e-3)


@pytest.mark.parametrize("options", [{"update": "gd"}, {"l2": 0}, {"fit_intercept": False}], ids=str)
def test_options_still_give_a_good_head(options):
    X, y, truth = noisy_blobs()
    result = fit(X, y, **options)
    assert agreement(result.predict(X), truth) > 0.97
    assert result.bias.any() == options.get("fit_intercept", True)


def test_twins_cannot_vouch_for_each_other():
    X, y, truth = noisy_blobs(rows=400, features=100, separation=6)
    assert labels.f1(fit(X.repeat(6, 1), y.repeat(6)).mask, (y == truth).repeat(6)) > 0.95


def test_a_class_with_one_row_is_kept():
    X, y, _ = noisy_blobs()
    y[0] = 99
    result = fit(X, y)
    assert result.mask[0] and result.suggested[0] == 99 and result.classes[-1] == 99


def test_rows_that_fit_no_class_are_masked_and_not_relabelled():
    X, y = labels.blobs(3300, 32, 10, 6)
    X[3000:] = torch.randn(300, 32, generator=torch.Generator().manual_seed(3))
    result = fit(X, y)
    assert result.mask[3000:].float().mean() < 0.15 and result.relabelled[3000:].float().mean() < 0.03
    assert result.mask[:3000].float().mean() > 0.99


def test_useless_features_warn_and_keep_everything():
    with pytest.warns(FitWarning, match="no better than chance"):
        assert fit(*labels.blobs(separation=0)).mask.all()


@pytest.mark.parametrize(("rows", "features"), [(2, 1), (5, 3), (40, 300)])
def test_tiny_and_wide_data(rows, features):
    X, y = labels.blobs(rows, features, 2, 12)
    assert agreement(fit(X, y).predict(X), y) == 1


def test_constant_features_predict_the_commonest_class():
    result = fit(torch.ones(12, 2), torch.tensor([0, 1, 1] * 4))
    torch.testing.assert_close(
        result.predict_proba(torch.ones(1, 2)), torch.tensor([[1 / 3, 2 / 3]]), atol=0.01, rtol=0
    )


def test_rows_outside_the_sample_are_judged_as_well(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 800)
    X, y, truth = noisy_blobs(rows=6000)
    result = fit(X, y)
    assert labels.f1(result.mask, y == truth) > 0.97 and agreement(result.predict(X), truth) > 0.97


def test_zero_weight_means_absent():
    X, y, truth = noisy_blobs()
    present = torch.arange(len(y)) % 4 > 0
    result, expected = fit(X, y.where(present, 77), sample_weight=present), fit(X[present], y[present])
    torch.testing.assert_close(result.weight, expected.weight)
    assert present[result.suspects()].all() and agreement(result.suggested, truth) > 0.97
    assert result.to_frame()["given"].isna().tolist() == (~present).tolist()


@pytest.mark.parametrize(("rate", "least_accuracy"), [(0, 0.925), (0.4, 0.91)])
def test_banking77(banking, rate, least_accuracy):
    y = labels.spoil(banking["y"], "symmetric", rate, seed=0)
    result = fit(banking["X"], y)
    assert agreement(result.predict(banking["X_test"]), banking["y_test"]) >= least_accuracy
    assert labels.f1(result.mask, y == banking["y"]) >= 0.96 if rate else result.noise_fraction <= 0.015


def test_odd_labels_and_the_seed_move_no_verdict_on_the_rest():
    X, y, _ = noisy_blobs(rows=3000, separation=3)
    expected = fit(X, y).mask
    assert agreement(fit(X, y.index_put((torch.arange(3),), torch.arange(5, 8))).mask, expected) > 0.98
    assert agreement(fit(X, y, seed=1).mask, expected) > 0.98


def test_the_noise_estimate_rises_with_the_noise():
    X, truth = labels.blobs(2000, separation=3.5)
    found = [fit(X, labels.spoil(truth, "symmetric", rate / 10, 1)).noise_fraction for rate in range(7)]
    np.testing.assert_allclose(found, np.arange(7) / 10, atol=0.03)


@pytest.mark.parametrize("jitter", [1e-6, 0.1])
def test_near_copies_cannot_vouch_for_each_other(jitter):
    X, y, truth = (part.repeat_interleave(4, 0) for part in noisy_blobs(rows=400, features=100, separation=6))
    X = X + jitter * torch.randn(X.shape, generator=torch.Generator().manual_seed(5))
    assert labels.f1(fit(X, y).mask, y == truth) > 0.95


def test_rows_of_one_group_cannot_vouch_for_each_other():
    X, y, truth = (part.repeat_interleave(10, 0) for part in noisy_blobs(rows=200, features=100, separation=7))
    X = X + 0.7 * torch.randn(X.shape, generator=torch.Generator().manual_seed(5))
    grouped, alone = (fit(X, y, groups=groups).mask for groups in (torch.arange(2000) // 10, None))
    assert labels.f1(grouped, y == truth) > 0.9 > labels.f1(alone, y == truth)


@pytest.mark.parametrize("gap", [-100, None, np.nan])
def test_unlabelled_rows_get_a_suggestion_and_are_no_suspects(gap):
    X, y, truth = noisy_blobs()
    given = [label if row % 2 else gap for row, label in enumerate(y.tolist())]
    result = fit(X, given, task="classification", ignore_index=-100)
    assert result.classes.tolist() == [0, 1, 2, 3, 4] and result.present.tolist() == [False, True] * 750
    assert (result.suspects() % 2 == 1).all() and agreement(result.suggested[::2], truth[::2]) > 0.97


def test_a_likely_marker_is_never_silently_a_class():
    X, y = labels.blobs(300, classes=3)
    with pytest.raises(ValueError, match="ignore_index"):
        fit(X, y - 1)
    assert fit(X, y.masked_fill(y == 2, -100)).classes.tolist() == [0, 1]
    assert fit(X, 2 * (y > 0) - 1).classes.tolist() == [-1, 1]


@pytest.mark.parametrize("weights", ["balanced", {1: 10.0}], ids=str)
def test_class_weights_move_the_head_and_no_verdict(weights):
    X, y = labels.blobs(4000, 10, 2, 1.5)
    rows = (y == 0) | (torch.arange(4000) % 10 == 0)
    plain, weighted = fit(X[rows], y[rows]), fit(X[rows], y[rows], class_weight=weights)
    peer = LogisticRegression(class_weight=weights).fit(X[rows].numpy(), y[rows].numpy())
    assert torch.equal(plain.confidence, weighted.confidence)
    assert (
        agreement(weighted.predict(X), peer.predict(X.numpy()))
        > 0.96
        > agreement(plain.predict(X), weighted.predict(X))
    )


@pytest.mark.parametrize(("per_class", "sampled"), [(25, 20_000), (100, 1500)])
def test_similar_classes_do_as_well_as_their_means(per_class, sampled, monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", sampled)
    sets = [labels.similar_classes(50, per_class, seed) for seed in range(3)]
    assert (
        np.mean([labels.accuracy(fit(d["X"], d["y_noisy"]), d) - labels.class_means_accuracy(d) for d in sets]) > -2.5
    )


def test_a_sample_with_few_rows_of_each_class_does_not_spoil_the_head(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 700)
    data = labels.similar_classes(210, 80)
    assert labels.accuracy(fit(data["X"], data["y_noisy"]), data) > labels.class_means_accuracy(data)
