import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.synthetic import regression
from torch_adacrr import fit

from ..helpers import assert_same_fit, noisy_blobs

SEEDS = st.integers(0, 999)
POWERS = st.integers(-12, 12)


def problem(seed):
    """Shuffled targets put many rows near the cut, where any dependence on the form would show."""
    p = regression(600, 3, rate=0.3, kind="shuffled", seed=seed, bias=1.0)
    return p.X, p.y


@given(SEEDS, st.lists(POWERS, min_size=3, max_size=3), POWERS, st.floats(-1e4, 1e4))
def test_rescaling_and_shifting_change_only_the_units(seed, column_powers, target_power, shift):
    X, y = problem(seed)
    columns, unit = 10.0 ** torch.tensor(column_powers).double(), -(10.0**target_power)
    moved = (X + shift) * columns
    result, expected = fit(moved, (y + shift) * unit, l2=0, task="regression"), fit(X, y, l2=0)
    assert torch.equal(result.mask, expected.mask)
    torch.testing.assert_close(result.weight * columns / unit, expected.weight)
    torch.testing.assert_close(result.predict(moved) / unit - shift, expected.predict(X))


@pytest.mark.parametrize("features", [1e-12, 1e12])
@pytest.mark.parametrize("targets", [1e-12, 1e12])
def test_extreme_scales_in_float32(features, targets):
    X, y = (part.float() for part in problem(0))
    result, expected = fit(X * features, y * targets), fit(X, y)
    torch.testing.assert_close(result.weight.double() * features / targets, expected.weight.double(), atol=1e-4, rtol=0)
    torch.testing.assert_close(
        result.standard_errors * (features / targets), expected.standard_errors, atol=1e-4, rtol=0
    )


@given(SEEDS)
def test_row_order_does_not_matter(seed):
    X, y = problem(seed)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    result, expected = fit(X[order], y[order], l2=0), fit(X, y, l2=0)
    assert torch.equal(result.mask, expected.mask[order])
    torch.testing.assert_close(result.weight, expected.weight)


@pytest.mark.parametrize("data", [problem(0), noisy_blobs(rows=400)[:2]], ids=["regression", "classes"])
def test_the_same_seed_gives_the_same_bits(data):
    assert_same_fit(fit(*data, seed=3), fit(*data, seed=3), tolerance=0)
