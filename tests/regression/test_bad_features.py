import numpy as np
import pytest
import torch
from scipy import optimize, stats

from benchmarks import sweep
from benchmarks.synthetic import regression
from torch_adacrr import FitWarning, fit

from ..helpers import least_squares


@pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")
def test_few_random_problems_fail():
    problems = [sweep.draw(seed, widths=(2, 4, 8)) for seed in range(9000, 9054)]
    assert sum(p.is_failed_by(sweep.ours(p.X, p.y)(p.X).numpy()) for p in problems) <= 3


@pytest.mark.parametrize("seed", range(3))
def test_scaled_rows_with_unrelated_targets_are_dropped(seed):
    p, bad = regression(3000, 10, seed=seed), torch.arange(3000) % 5 == 0
    X, y = p.X * (1 + 2 * bad[:, None]), p.y.where(~bad, p.y.flip(0))
    result = fit(X, y)
    assert p.error(result.weight) < 2 * p.error(least_squares(X[~bad], y[~bad])[0])
    assert result.noise_fraction == pytest.approx(0.2, abs=0.02)


def heavy_tailed(seed, rows=6000):
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, 3))
    return X, X @ [1.0, -2.0, 0.5] + random.laplace(size=rows)


@pytest.mark.parametrize("seed", [1, 2])
def test_heavy_tails_get_the_t_estimate_of_the_kept_rows(seed):
    X, y = heavy_tailed(seed)
    result = fit(X, y, l2=0)
    X, y = X[result.mask], y[result.mask]
    assert stats.kurtosis(y - X @ [1.0, -2.0, 0.5]) > 0.5  # under other seeds the cut takes the tails off

    def loss(p):
        return -stats.t.logpdf(y - X @ p[:3] - p[3], np.exp(p[4]), scale=np.exp(p[5])).sum()

    wanted = optimize.minimize(loss, [1, -2, 0.5, 0, 1, 0]).x[:3]
    assert (
        np.linalg.norm(result.weight.numpy().ravel() - wanted)
        < np.linalg.norm(least_squares(X, y)[0].numpy() - wanted) / 2
    )


def test_standard_errors_hold_under_heavy_tails():
    results = [fit(*heavy_tailed(seed), l2=0) for seed in range(25)]
    scores = torch.cat([(r.weight - torch.tensor([1.0, -2.0, 0.5])) / r.standard_errors for r in results])
    assert 0.8 < scores.std() < 1.2


def test_a_long_tail_that_is_cut_off_gets_a_warning():
    p = regression(3000, kind="cauchy", sigma=1)
    with pytest.warns(FitWarning, match="no gap parts them"):
        fit(p.X, p.y)


def test_a_fill_value_just_outside_the_range_is_found_whole():
    random = np.random.default_rng(0)
    X, filled = random.standard_normal((4000, 3)), np.arange(4000) % 10 == 0
    y = np.maximum(200 + X @ [60, 40, 0] + 50 * random.standard_normal(4000), 15 + 10 * random.random(4000))
    assert not fit(X, np.where(filled, -1, y)).mask[filled].any()
