"""Every output is safe to use: the suggested labels, and the head as it is served."""

import pytest
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks import class_sweep, labels
from torch_adacrr import fit

from ..helpers import agreement, noisy_blobs, tagged


def test_right_labels_on_weak_features_are_suspected_but_hardly_changed():
    changed = []
    for seed in range(4):
        X, y = labels.blobs(3000, 20, 4, 1.2, seed)
        result = fit(X, y)
        changed.append(1 - agreement(result.suggested, y))
        assert len(result.suspects()) > 300 and not (result.relabelled & result.mask).any()
    assert sum(changed) / 4 < 0.04


def test_the_alternative_is_the_likeliest_other_class():
    X, y, truth = noisy_blobs()
    result = fit(X, y, verified={row: int(truth[row]) for row in range(10)})
    for verdict in (result, result.judge(X, y)):
        changed = verdict.suggested != y
        assert (verdict.alternative != y).all() and torch.equal(
            verdict.alternative[changed], verdict.suggested[changed]
        )
    runner_up = result.predict_proba(X).scatter(1, y[:, None], -1).argmax(1)
    assert agreement(result.alternative, runner_up) > 0.6


@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize("task", ["classes", "tags"])
def test_columns_that_hardly_vary_get_no_wild_weights(task, options):
    X, y, _ = noisy_blobs(features=100) if task == "classes" else tagged()
    X = torch.cat([X, labels.blobs(len(X), 103 - X.shape[1], seed=5)[0]], 1)
    X[:, -3:] *= torch.tensor([1e-3, 1e-7, 1e-30])
    weight = fit(X, y, **options).weight.abs()
    assert weight[:, -3:].max() < weight[:, :-3].max()


@pytest.mark.parametrize("features", [5, 60])
def test_a_needed_column_may_be_a_million_times_smaller(features):
    X = labels.blobs(1500, features, 2, 0)[0]
    y = (X[:, 0] > 0).long()
    X[:, 0] *= 1e-6
    assert agreement(fit(X, y).predict(X), y) > 0.95


def test_a_dead_column_that_tells_a_little_leaves_the_head_fit_for_half_precision():
    X, y = labels.blobs(1500, 60, 2, 1.5)
    X[:, 0] = (X[:, 0] + 1.5 * y) * 1e-7
    assert fit(X, y).weight.abs().max() < 10


@pytest.mark.parametrize("value", [-9999.0, 1e37])
@pytest.mark.parametrize("columns", [slice(None), slice(2)], ids=["rows", "cells"])
def test_a_few_wild_values_do_not_decide_the_scale(value, columns):
    X, y, truth = noisy_blobs(features=8, separation=3)
    spoilt = X.clone()
    spoilt[:15, columns] = value
    assert agreement(fit(spoilt, y).predict(X), truth) > agreement(fit(X, y).predict(X), truth) - 0.01


def test_two_classes_of_unequal_size_keep_their_shares():
    X, y = labels.blobs(6000, 10, 2, 1.0)
    X, y = (part[(y == 0) | (torch.arange(6000) % 3 == 0)] for part in (X, y))
    result = fit(X, y)
    assert result.predict_proba(X)[:, 1].mean().item() == pytest.approx(0.25, abs=0.04)
    assert agreement(result.predict(X), y) > LogisticRegression().fit(X.numpy(), y).score(X.numpy(), y) - 0.01


@pytest.mark.parametrize("features", [4, 30])
@pytest.mark.parametrize("rate", [0.0, 0.2])
def test_a_narrow_table_with_correlated_columns_is_fitted_as_well_as_by_a_plain_head(features, rate):
    generator = torch.Generator().manual_seed(1)
    X = torch.randn(6000, features, generator=generator) + 2 * torch.randn(6000, 1, generator=generator)
    weight = torch.randn(features, generator=generator)
    truth = (X @ (weight - weight.mean()) > 0).long()
    y = labels.spoil(truth, "symmetric", rate, 1)[:3000]
    plain = LogisticRegression().fit(X[:3000].numpy(), y).score(X[3000:].numpy(), truth[3000:])
    assert agreement(fit(X[:3000], y).predict(X[3000:]), truth[3000:]) > plain - 0.015


@pytest.mark.filterwarnings("ignore")
def test_few_random_problems_end_behind_doing_nothing():
    gains = torch.tensor([class_sweep.gains(seed) for seed in range(40)])
    assert ((gains < -10).sum(0) <= 1).all() and (gains.mean(0) > torch.tensor([0.5, 2.5])).all()


@pytest.mark.parametrize("bands", [5, 12])
def test_clean_bands_of_a_noisy_quantity_keep_their_labels(bands):
    X = labels.blobs(3000, 4, 2, 0)[0]
    amounts = X[:, 0] + 0.6 * X[:, 3]
    y = amounts.argsort().argsort() * bands // 3000
    assert agreement(fit(X[:, :3].exp(), y).suggested, y) > 0.95


@pytest.mark.filterwarnings("ignore:The features predict")
def test_answers_reach_the_head_when_the_labels_say_nothing():
    X, truth = labels.blobs(1000, 20, 3, 3)
    y = torch.randint(3, (1000,), generator=torch.Generator().manual_seed(5))
    result = fit(X, y, verified={row: int(truth[row]) for row in fit(X, y).to_verify(100).tolist()})
    assert agreement(result.predict(X), truth) > agreement(fit(X, truth).predict(X), truth) - 0.04
