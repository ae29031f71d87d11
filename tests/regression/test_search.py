"""Data on which one descent from least squares settles in the wrong place."""

import warnings

import pytest
import torch

from benchmarks.synthetic import regression
from torch_adacrr import FitWarning, fit

from ..helpers import categories


@pytest.mark.parametrize("rate", [0.1, 0.6])
@pytest.mark.parametrize(
    ("rows", "kinds", "update"), [(300, 3, "fc"), (2000, 10, "fc"), (2000, 10, "gd"), (60_000, 30, "fc")]
)
def test_no_category_is_lost(rows, kinds, update, rate):
    for seed in range(4):
        X, y, truth, wrong = categories(rows, kinds, rate, seed)
        result = fit(X, y, update=update)
        assert (result.predict(X) - truth).abs().max() < 0.2
        assert result.mask[~wrong].float().mean() > 0.98


def test_a_category_with_no_kept_row_always_warns():
    lost = 0
    for seed in range(0, 8, 2):
        X, y, _, _ = categories(3000, 100, 0.6, seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            result = fit(X, y)
        is_lost = bool((X.any(0) & ~X[result.mask].any(0)).any())
        assert any("Every row of some kind" in str(warning.message) for warning in caught) == is_lost
        lost += is_lost
    assert lost


@pytest.mark.parametrize(("rows", "rate"), [(2000, 0.9), (10_000, 0.96)])
def test_a_spike_of_clean_rows_is_found_with_an_intercept(rows, rate):
    for seed in range(10):
        p = regression(rows, rate=rate, seed=seed, bias=2.0)
        assert p.error(fit(p.X, p.y).weight) < 3 * p.error(p.oracle(True))


@pytest.mark.filterwarnings("ignore:Another line")
@pytest.mark.parametrize("rate", [0.4, 0.45])
def test_the_larger_of_two_lines_wins(rate):
    for seed in range(10):
        p = regression(kind="zero", rate=rate, seed=seed)
        y = regression(seed=seed).y
        assert p.error(fit(p.X, y.where(p.clean, -y)).weight) < 1.5 * p.error(p.oracle(True))


def test_two_lines_of_nearly_one_size_get_a_warning():
    y = regression().y
    with pytest.warns(FitWarning, match="Another line"):
        fit(regression().X, y.where(torch.arange(len(y)) % 25 < 13, -y))
