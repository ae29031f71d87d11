"""Uneven noise, rows far out in the features, caps, and bad conditioning."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch

from benchmarks.synthetic import far_rows, regression
from torch_adacrr import fit

from ..helpers import agreement, least_squares


def growing_noise(seed):
    p = regression(1000, 4, sigma=0, seed=seed)
    size = (1.2 * p.X[:, 0]).exp()
    noise = torch.randn(1000, generator=torch.Generator().manual_seed(seed + 100), dtype=torch.float64)
    return torch.cat([size[:, None], p.X[:, 1:]], 1), 2 * size + p.X[:, 1:] @ p.weight[1:] + 0.3 * size * noise, size


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_grows_with_size_is_kept_and_gross_errors_in_it_are_found(seed):
    X, y, _ = growing_noise(seed)
    assert fit(X, y).mask.float().mean() > 0.97
    wrong = torch.arange(1000) % 20 == 0
    result = fit(X, given := y + wrong * 30 * y.std())
    assert not (result.mask | result.judge(X, given).mask)[wrong].any() and result.mask[~wrong].float().mean() > 0.96


@pytest.mark.parametrize("seed", range(6))
def test_noise_that_grows_steeply_is_not_taken_for_errors_in_the_range(seed):
    random = np.random.default_rng(seed)
    X = np.c_[random.lognormal(0, 1.5, 1000), random.normal(size=(1000, 4))]
    y = 2 * X[:, 0] + X[:, 1:] @ random.normal(size=4) + 0.3 * X[:, 0] * random.normal(size=1000)
    assert fit(X, y).mask.float().mean() > 0.95


def test_standard_errors_are_the_sandwichs_under_uneven_noise():
    X, y, _ = growing_noise(0)
    result = fit(X, y, l2=0)
    expected = sm.OLS(y[result.mask].numpy(), sm.add_constant(X[result.mask].numpy())).fit(cov_type="HC3").bse[1:]
    np.testing.assert_allclose(result.standard_errors[0], expected, rtol=0.3)


def test_default_intervals_cover_a_weak_signal():
    covered = []
    for seed in range(30):
        p = regression(200, 10, sigma=8, seed=seed)
        result = fit(p.X, p.y)
        covered.append((result.weight - p.weight).abs() < 1.96 * result.standard_errors)
    assert torch.cat(covered).float().mean() > 0.91


@pytest.mark.filterwarnings("ignore::torch_adacrr.RivalGroupWarning")
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(("rate", "limit"), [(0, 1.3), (0.5, 2)])
def test_far_rows_do_not_capture_the_fit(clustered, rate, limit):
    for p in (far_rows(2000, 5, clustered, rate, seed) for seed in range(5)):
        assert p.error(fit(p.X, p.y).weight) < limit * p.error(p.oracle(True))


@pytest.mark.parametrize("seed", range(6))
def test_a_few_far_rows_among_few_do_not_pass_for_uneven_noise(seed):
    p = regression(50, 1, sigma=0.6, seed=seed)
    X, y = p.X.clone(), p.y + p.X[:, 0] * (1 - p.weight)
    X[:4], y[:4] = X[:4] / 10 - 8, y[:4] / 2 + 4
    result = fit(X, y)
    assert not result.mask[:4].any() and abs(result.weight - least_squares(X[4:], y[4:])[0]) < 0.2


def test_errors_are_found_beside_a_detection_limit():
    p = regression(2000, 5)
    floor = p.y.quantile(0.2)
    wrong = (torch.arange(2000) % 10 == 0) & (p.y > floor)
    result = fit(p.X, p.y.clamp(min=floor) + 1.5 * wrong)
    assert agreement(result.mask, ~wrong) > 0.98


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_between_two_lines_is_not_taken_for_right(seed):
    p, other = regression(2000, 30, seed=seed), regression(2000, 30, seed=seed + 50).weight
    p.clean[:840] = False
    assert p.error(fit(p.X, p.y + ~p.clean * (p.X @ other)).weight) < 1.5 * p.error(p.oracle(True))


def test_the_quietest_rows_are_not_taken_for_the_clean_ones():
    age = torch.arange(600.0).double() % 12
    noise = torch.randn(600, generator=torch.Generator().manual_seed(0))
    assert fit(age, (40 + 15 * age + (0.5 + 6 * age) * noise).round(), task="regression").mask.float().mean() > 0.97


def test_powers_of_a_calendar_year():
    year = np.linspace(1950, 2020, 200)
    X, y = (
        year[:, None] ** np.arange(1, 5),
        np.cos((year - 1985) / 12) + 0.1 * np.random.default_rng(0).normal(size=200),
    )
    np.testing.assert_allclose(fit(X, y, l2=0).predict(X), np.polynomial.Polynomial.fit(year, y, 4)(year), atol=0.03)
