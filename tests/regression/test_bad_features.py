import numpy as np
import pytest
import torch

from benchmarks import sweep
from benchmarks.synthetic import regression, scaled_rows
from torch_adacrr import fit


@pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")
def test_few_random_problems_fail():
    problems = [sweep.draw(seed, widths=(2, 4, 8)) for seed in range(9000, 9054)]
    assert sum(p.is_failed_by(sweep.ours(p.X, p.y)(p.X).numpy()) for p in problems) <= 3


@pytest.mark.parametrize("factor", [3, 10, 100])
@pytest.mark.parametrize("seed", range(3))
def test_scaled_rows_with_unrelated_targets_are_dropped(seed, factor):
    p = scaled_rows(seed, factor)
    result = fit(p.X, p.y)
    assert p.error(result.weight) < 1.4 * p.error(p.oracle(True))
    assert result.noise_fraction == pytest.approx(0.2, abs=0.02)


def heavy_tailed(seed, rows=6000):
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, 3))
    return X, X @ [1.0, -2.0, 0.5] + random.laplace(size=rows)


def test_standard_errors_hold_under_heavy_tails():
    results = [fit(*heavy_tailed(seed), l2=0) for seed in range(25)]
    scores = torch.cat([(r.weight - torch.tensor([1.0, -2.0, 0.5])) / r.standard_errors for r in results])
    assert 0.8 < scores.std() < 1.2


@pytest.mark.parametrize("sigma", [1, 10])
def test_heavy_tails_on_both_sides_are_cut(sigma):
    p = regression(3000, kind="cauchy", sigma=sigma)
    assert p.error(fit(p.X, p.y).weight) < 0.25 * sigma


@pytest.mark.parametrize("every", [10, 20])
def test_a_fill_value_just_outside_the_range_is_found_whole(every):
    random = np.random.default_rng(0)
    X, filled = random.standard_normal((4000, 3)), np.arange(4000) % every == 0
    y = np.maximum(200 + X @ [60, 40, 0] + 50 * random.standard_normal(4000), 15 + 10 * random.random(4000))
    assert not fit(X, np.where(filled, -1, y)).mask[filled].any()
