import math

import numpy as np
import pytest
import torch

from torch_adacrr import robust_mean


@pytest.mark.parametrize("freedom", [1, 3, 1e9], ids=["cauchy", "student", "gaussian"])
def test_as_precise_as_the_better_of_mean_and_median(freedom):
    x = torch.from_numpy(np.random.default_rng(0).standard_t(freedom, (10_000, 200)))
    assert robust_mean(x).norm() <= 1.1 * min(x.mean(0).norm(), x.median(0).values.norm())


@pytest.mark.parametrize("n", [20, 50, 150, 400, 1000])
def test_chance_clusters_are_not_taken_for_the_centre(n):
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(n, 500)))
    assert robust_mean(x).norm() <= 1.1 * x.mean(0).norm()


def test_survives_a_corrupted_majority():
    random = np.random.default_rng(0)
    x = random.normal(5, 1, (20, 10_000))
    x[:, :7000] += random.uniform(10, 1000, (20, 7000))
    assert (robust_mean(x, dim=1) - 5).abs().max() < 0.1


def test_any_dimension_and_dtype():
    x = torch.randn(3, 400, 2, generator=torch.Generator().manual_seed(0)) + torch.arange(6.0).view(3, 1, 2)
    torch.testing.assert_close(robust_mean(x, dim=-2), x.mean(1), atol=0.03, rtol=0)
    assert robust_mean(x.half(), dim=1).dtype == torch.float16


@pytest.mark.parametrize(
    ("x", "centre"),
    [([4.0], 4), ([1, 2], 1.5), ([1.0, 1, 1, 1, 100], 1), ([2.0, math.nan, 4.0], 3), ([0] * 70 + [900] * 30, 0)],
)
def test_small_samples(x, centre):
    assert robust_mean(x).item() == pytest.approx(centre)


@pytest.mark.parametrize(("x", "dim", "name"), [([], 0, "x"), ([math.nan], 0, "x"), ([1.0], 1, "dim")])
def test_bad_input(x, dim, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        robust_mean(x, dim)
