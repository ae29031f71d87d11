"""Targets and columns on which a robust fit could do worse than plain ridge."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

from benchmarks.synthetic import regression
from torch_adacrr import fit

TARGETS = {
    "mostly 3": lambda z, random: (3 + 0.25 * z + 0.4 * random.standard_t(4, len(z))).round().clip(1, 5),
    "skewed counts": lambda z, random: random.negative_binomial(0.7, 0.7 / (0.7 + 3 * np.exp(0.3 * z))),
    "mostly zero": lambda z, random: (z + 2 * random.normal(size=len(z)) > 1) * random.geometric(0.08, len(z)) / 10,
    "waiting times": lambda z, random: random.exponential(np.exp(0.3 * z)),
    "counts with extra zeros": lambda z, random: (random.random(len(z)) < 0.6) * random.poisson(5 * np.exp(0.3 * z)),
    "skewed noise": lambda z, random: z + random.lognormal(0, 1, len(z)),
}


@pytest.mark.parametrize("wrong_share", [0, 0.15])
@pytest.mark.parametrize("name", TARGETS)
def test_skewed_and_tied_targets_are_explained_about_as_well_as_by_ridge(name, wrong_share):
    random = np.random.default_rng(0)
    X = random.normal(size=(8000, 4))
    y = TARGETS[name](X.sum(1) / 2, random).astype(float)
    wrong = random.random(8000) < wrong_share
    result = fit(X[:4000], (y + wrong * random.uniform(20, 60, 8000) * y.std())[:4000], task="regression")
    ridge = RidgeCV().fit(X[:4000], y[:4000]).score(X[4000:], y[4000:])
    assert r2_score(y[4000:], result.predict(X[4000:])) > ridge - 0.03 and not result.mask[wrong[:4000]].any()


@pytest.mark.parametrize("name", ["skewed counts", "mostly zero", "waiting times", "counts with extra zeros"])
def test_skewed_amounts_keep_their_mean_in_small_samples(name):
    for seed in range(10):
        random = np.random.default_rng(seed)
        X = random.normal(size=(200, 4))
        y = TARGETS[name](X.sum(1) / 2, random).astype(float)
        assert fit(X, y, task="regression").fitted.mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("share", [0.3, 0.7])
@pytest.mark.parametrize("others", ["noisier", "other slopes", "floored"])
def test_rows_that_follow_the_features_stay_however_tight_another_group_is(others, share):
    p, tight = regression(3000, 5, sigma=0.01), torch.arange(3000) < share * 3000
    noise = regression(3000, 5, seed=1).X[:, 0]
    loose = {"noisier": p.y + noise, "other slopes": p.y + 2 * p.X[:, 0] + noise, "floored": (p.y + noise).relu()}
    assert fit(torch.cat([p.X, tight[:, None]], 1), p.y.where(tight, loose[others])).mask.float().mean() > 0.95


def test_errors_on_one_side_do_not_pass_for_a_tail():
    p, wrong = regression(4000, 5, sigma=1), torch.arange(4000) % 5 == 0
    assert fit(p.X, p.y + 7 * wrong).mask[wrong].float().mean() < 0.01


def test_a_tight_flat_group_is_taken_for_clean_only_if_the_other_rows_say_nothing():
    p, loud = regression(3000, 3, sigma=1), torch.arange(3000) % 5 < 2
    quiet = 1e-3 * regression(3000, 3, seed=1).y
    assert p.error(fit(p.X, p.y.where(loud, quiet)).weight) < 0.7 * p.weight.norm()
    assert fit(p.X, quiet + 100 * loud * (1 + p.y.flip(0).abs())).noise_fraction == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("size", [1e-6, 1e-30])
@pytest.mark.parametrize(("rows", "sigma"), [(2000, 1), (2000, 1e-3), (2000, 0), (30, 0.1)])
def test_columns_that_hardly_vary_get_small_weights(rows, sigma, size):
    p = regression(rows, 63, sigma=sigma)
    X, y = p.X.float(), (p.y - p.X[:, :3] @ p.weight[:3]).float()
    X[:, :3] *= size
    result = fit(X, y)
    assert result.weight.abs().max() < 2 * p.weight.abs().max()
    torch.testing.assert_close(result.predict(X), fit(X[:, 3:], y).predict(X[:, 3:]), atol=0.02, rtol=0)


def test_a_wild_row_does_not_hide_a_column_that_hardly_varies():
    p = regression(2000, 60)
    X, y = p.X.clone(), p.y - p.X[:, 0] * p.weight[0]
    X[:, 0] *= 1e-7
    X[0] = -9999
    assert fit(X, y).weight.abs().max() < 10 * p.weight.abs().max()


def test_a_column_in_other_units_keeps_its_weight():
    p, units = regression(2000, 60, rate=0.2), torch.ones(60, dtype=torch.float64)
    units[:2] = 1e-6
    assert p.error(fit(p.X * units, p.y).weight * units) < 1.1 * p.error(p.oracle(True))
