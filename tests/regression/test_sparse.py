import pytest
import torch

from benchmarks.synthetic import regression
from torch_adacrr import fit
from torch_adacrr.schedules import Geometric

from ..helpers import agreement, least_squares, noisy_blobs
from ..watch import Watch


@pytest.mark.parametrize(
    "options", [{}, {"l2": 0}, {"fit_intercept": False}, {"schedule": Geometric(0.2, beta=0.85)}], ids=str
)
def test_finds_the_support_without_a_square_matrix(options):
    p = regression(1000, 5000, rate=0.3, support=10, bias=3.0 * options.get("fit_intercept", True))
    support = p.weight != 0
    with Watch() as watch:
        result = fit(p.X, p.y, sparsity=20, **options)
    oracle, _ = least_squares(p.X[p.clean][:, support], p.y[p.clean])
    assert watch.largest < 5000**2 / 4
    assert result.weight.count_nonzero() <= 20 and (result.weight[0, support].abs() > 0.9).all()
    assert p.error(result.weight) <= (6 if options.get("l2") == 0 else 4) * (oracle - p.weight[support]).norm()


def test_exact_recovery_for_each_output():
    p = regression(300, 900, sigma=0, rate=0.2, support=4)
    other = p.weight.roll(5)
    result = fit(p.X, torch.stack([p.y, p.X @ other], 1), sparsity=8)
    torch.testing.assert_close(result.weight, torch.stack([p.weight, other]))


def test_sparse_class_head():
    X, y, truth = noisy_blobs(features=6, classes=3, separation=6)
    X = torch.cat([X, torch.randn(len(X), 60, generator=torch.Generator().manual_seed(5))], 1)
    result = fit(X, y, sparsity=4)
    assert (result.weight.count_nonzero(1) <= 4).all() and agreement(result.predict(X), truth) > 0.97
