import math
import statistics

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge, RidgeCV

from benchmarks.synthetic import regression
from torch_adacrr import ConvergenceWarning, FitWarning, RivalGroupWarning, RobustLinearTrainer, fit

from ..helpers import least_squares


@pytest.mark.filterwarnings("ignore::torch_adacrr.RivalGroupWarning")
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("case", "limit"),
    [
        ({"sigma": 1}, 1.05),
        ({"kind": "paper", "rate": 0.7}, 1.2),
        ({"kind": "paper", "rate": 0.7, "sigma": 1}, 1.5),
        ({"kind": "paper", "rate": 0.9}, 1.5),
        ({"rate": 0.8, "p": 50}, 1.2),
        ({"rate": 0.95, "n": 10_000}, 1.5),
        ({"rate": 0.3, "n": 1000, "p": 200}, 1.2),
        ({"kind": "shuffled", "rate": 0.4}, 1.2),
        ({"kind": "shuffled", "rate": 0.7}, 1.2),
        ({"kind": "zero", "rate": 0.3}, 1.2),
    ],
    ids=str,
)
def test_error_is_near_the_oracles(case, limit, intercept):
    problems = [regression(seed=seed, bias=2.0 * intercept, **case) for seed in range(9)]
    errors = [p.error(fit(p.X, p.y, fit_intercept=intercept).weight) for p in problems]
    assert statistics.median(errors) <= limit * statistics.median(p.error(p.oracle(intercept)) for p in problems)


@pytest.mark.filterwarnings("ignore::torch_adacrr.RivalGroupWarning")
@pytest.mark.parametrize("update", ["fc", "gd"])
@pytest.mark.parametrize("kind", ["uniform", "paper"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_recovery_is_exact_without_dense_noise(dtype, kind, update):
    p = regression(sigma=0, rate=0.7, kind=kind, bias=1.0)
    result = fit(p.X.to(dtype), p.y.to(dtype), update=update)
    assert p.error(result.weight) < 50 * torch.finfo(dtype).eps
    assert torch.equal(result.mask, p.clean)


def test_clean_rows_are_kept():
    p = regression(sigma=1)
    result = fit(p.X, p.y)
    assert result.noise_fraction < 0.01
    assert result.scale.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("n", [3000, 60_000])
def test_weights_and_errors_are_least_squares_on_the_mask(n):
    p = regression(n, 5, rate=0.3, bias=4.0)
    result = fit(p.X, p.y, l2=0)
    X, y = p.X[result.mask], p.y[result.mask]
    weight, bias = least_squares(X, y)
    torch.testing.assert_close(result.weight[0], weight)
    torch.testing.assert_close(result.residuals, p.y - p.X @ weight - bias)
    classical = (y - X @ weight - bias).std() * torch.linalg.inv(X.T.cov() * len(X)).diagonal().sqrt()
    torch.testing.assert_close(result.standard_errors[0], classical, rtol=0.02, atol=0)


@pytest.mark.parametrize("rate", [0, 0.3, 0.7])
def test_intervals_cover_the_truth(rate):
    covered = []
    for seed in range(30):
        p = regression(2000, rate=rate, seed=seed)
        result = fit(p.X, p.y)
        covered.append((result.weight - p.weight).abs() < 1.96 * result.standard_errors)
    assert 0.92 <= torch.cat(covered).float().mean() <= 0.98


@pytest.mark.parametrize(("n", "p"), [(500, 10), (30, 80)])
def test_fixed_penalty_and_weights_are_scikit_learns(n, p):
    problem = regression(n, p, sigma=1, bias=3.0)
    X, weights = problem.X * torch.logspace(-1, 1, p), 1.0 + torch.arange(n) % 3
    result = fit(X, problem.y, l2=40.0, sample_weight=weights)
    kept = result.mask
    ridge = Ridge(40.0).fit(X[kept].numpy(), problem.y[kept].numpy(), weights[kept].numpy())
    np.testing.assert_allclose(result.weight[0], ridge.coef_, atol=1e-7)
    np.testing.assert_allclose(result.bias[0], ridge.intercept_, atol=1e-7)


@pytest.mark.parametrize(("n", "p"), [(300, 100), (100, 300)])
def test_automatic_penalty_matches_tuned_ridge(n, p):
    problem = regression(n, p, sigma=12)
    ridge = RidgeCV(np.logspace(-2, 5, 30)).fit(problem.X.numpy(), problem.y.numpy())
    assert problem.error(fit(problem.X, problem.y).weight) < 1.05 * problem.error(ridge.coef_)


def test_each_output_is_fitted_as_if_alone():
    problems = [regression(1500, 6, rate=rate) for rate in (0, 0.3, 0.6)]
    y = torch.stack([p.y for p in problems], 1) * torch.tensor([1, 1e-4, 1e4])
    result = fit(problems[0].X, y, l2=0)
    assert result.mask.shape == result.residuals.shape == result.predict(problems[0].X).shape == y.shape
    for column in range(3):
        alone = fit(problems[0].X, y[:, column], l2=0)
        assert ((result.weight[column] - alone.weight).abs() < alone.standard_errors).all()


def test_largest_group_wins_and_its_rival_is_reported():
    p = regression(2000, 5)
    with pytest.warns(RivalGroupWarning, match="moved by -50"):
        result = fit(p.X, p.y + 50 * (torch.arange(2000) < 1200))
    assert result.bias.item() == pytest.approx(50, abs=0.05)
    p = regression(kind="paper", rate=0.9)
    with pytest.warns(RivalGroupWarning):
        fit(p.X, p.y)


@pytest.mark.filterwarnings("ignore::torch_adacrr.RivalGroupWarning")
@pytest.mark.parametrize("sigma", [0.1, 1])
def test_intercept_is_the_clean_groups_when_it_is_barely_the_largest(sigma):
    p = regression(kind="paper", rate=0.7, sigma=sigma)
    assert abs(fit(p.X, p.y).bias.item()) < 0.5 * sigma


def test_missing_targets_are_dropped_and_infinite_ones_ranked_worst():
    p = regression(300, 3)
    p.y[4], p.y[9], p.y[20], p.y[30] = math.nan, math.inf, 500.0, 50.0
    result = fit(p.X, p.y)
    assert result.suspects(3).tolist() == [9, 20, 30] and 4 not in result.suspects() and not result.mask[4]
    assert p.error(result.weight) < 0.03 and result.fitted.isfinite().all()


def test_running_out_of_iterations_warns():
    p = regression(rate=0.7)
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        result = fit(p.X, p.y, max_iter=1)
    assert not result.converged and result.n_iter == 1 and caught[0].filename == __file__


def test_interpolating_warns():
    p = regression(10, 30)
    with pytest.warns(FitWarning, match="no more than it has parameters"):
        result = fit(p.X, p.y, l2=0)
    torch.testing.assert_close(result.predict(p.X), p.y)


def test_float32_has_the_accuracy_of_qr():
    p = regression(5000, 10, sigma=0, rate=0.2)
    X = (p.X * torch.logspace(0, -4, 10) @ torch.linalg.qr(p.X[:10]).Q).float()
    y = X.double() @ p.weight + 100 * ~p.clean * p.X[:, 0].abs().clamp(min=0.1)
    assert p.error(fit(X, y, l2=0).weight) < 1e-3


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "lstsq", "sparsity": 2}, "solver"),
        ({"solver": "lstsq", "update": "gd"}, "solver"),
        ({"update": "gd", "sparsity": 2}, "update"),
        ({"lr": 0.1}, "lr"),
    ],
)
def test_an_option_that_cannot_act_warns(options, name):
    p = regression(300, 6, rate=0.2, support=2)
    with pytest.warns(FitWarning, match=f"`{name}` .* does not apply"):
        assert p.error(RobustLinearTrainer(**options).fit(p.X, p.y).weight) < 0.05


class TestDegenerate:
    @pytest.mark.parametrize("value", [0.0, 3.0, 1e-9])
    @pytest.mark.parametrize("outlier", [None, 7.0, 1e30])
    def test_constant_target(self, value, outlier):
        X, y = regression(60, 3).X.float(), torch.full((60,), value)
        y[0] = outlier or value
        result = fit(X, y, task="regression")
        torch.testing.assert_close(result.predict(X), torch.full((60,), value), atol=1e-12, rtol=1e-6)
        assert result.suspects().tolist() == ([] if outlier is None else [0])

    @pytest.mark.parametrize("n", [5, 6, 8, 12, 50])
    @pytest.mark.parametrize("size", [3.0, 1000.0])
    def test_exact_line_plus_one_outlier(self, n, size):
        x = torch.arange(n, dtype=torch.float64)
        for row in {0, 1, n // 2, n - 1}:
            result = fit(x, 2.5 * x + 1 + size * (x == row))
            assert result.suspects().tolist() == [row]
            assert [result.weight.item(), result.bias.item()] == pytest.approx([2.5, 1])

    def test_few_clean_rows_are_rarely_dropped(self):
        for n in (5, 10, 24):
            problems = [regression(n, 1, sigma=1, seed=seed) for seed in range(20)]
            assert statistics.mean(fit(p.X, p.y).noise_fraction for p in problems) < 0.04

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_redundant_columns_change_no_prediction(self, dtype):
        p = regression(900, 4, rate=0.3)
        one_hot = torch.eye(3, dtype=torch.float64)[torch.arange(900) % 3]
        lean = torch.cat([p.X, one_hot[:, :2]], 1)
        padded = torch.cat([p.X, p.X[:, :1], one_hot, torch.full((900, 1), 7.0), torch.zeros(900, 1)], 1).to(dtype)
        result, expected = fit(padded, p.y.to(dtype), l2=0), fit(lean, p.y, l2=0)
        torch.testing.assert_close(result.predict(padded).double(), expected.predict(lean), atol=5e-3, rtol=0)
        assert result.weight[0, 0].item() == pytest.approx(result.weight[0, 4].item(), abs=1e-4)
        assert result.standard_errors.isfinite().all()

    def test_one_huge_target_in_float32(self):
        p = regression(500, 4)
        X, y = p.X.float(), p.y.float()
        y[7] = 1e30
        result = fit(X, y)
        assert result.suspects(1).item() == 7 and p.error(result.weight) < 0.03

    @pytest.mark.parametrize("as_integers", [False, True])
    def test_timestamps(self, as_integers):
        time = 1_700_000_000_000 + 3_600_000 * np.arange(24)
        y = 0.002 * (time - time[0]) + 5 + 0.01 * np.sin(np.arange(24))
        y[3] += 900
        result = fit(time if as_integers else time.astype(float), y)
        assert result.weight.item() == pytest.approx(0.002, rel=1e-6) and result.suspects().tolist() == [3]
        np.testing.assert_allclose(result.predict(time)[5:], y[5:], atol=0.05)

    def test_zero_weight_means_absent(self):
        p = regression(400, 3, rate=0.2)
        present = torch.arange(400) % 4 > 0
        result, expected = fit(p.X, p.y, sample_weight=present.double()), fit(p.X[present], p.y[present])
        torch.testing.assert_close(result.weight, expected.weight)
        assert torch.equal(result.mask[present], expected.mask) and not result.mask[~present].any()
        assert present[result.suspects()].all() and result.noise_fraction == expected.noise_fraction

    def test_a_dropped_wild_row_leaves_no_rounding_behind(self):
        p = regression(2000, 4)
        X, y = p.X.float(), p.y.float()
        X[0], y[0] = 1e5, math.nan
        # With several outputs the Gram of every row is built first, and the dropped rows are taken back out.
        assert p.error(fit(X, y[:, None].expand(-1, 3)).weight[0]) < 0.02
