import numpy as np
import pytest

from torch_adacrr import fit, load

from ..processes import run_ranks


def shops(closed, count=8, rows=2000, first=0):
    rng = np.random.default_rng(0)
    shop, X = rng.integers(count, size=rows), rng.normal(size=(rows, 3))
    y = 100 + 10 * shop + X @ [30, 20, 10] + 2 * rng.normal(size=rows)
    for number, value in closed.items():
        y[shop == number] = value
    region = np.eye(3)[rng.integers(3, size=rows)]
    return np.c_[X, np.eye(count)[shop][:, first:], region[:, first:]], y, shop, rng


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("closed", "count"), [({0: 0}, 8), ({3: 130}, 8), ({0: 0, 2: 0, 5: -999}, 12), ({1: 0}, 2), ({0: 0}, 60)]
)
def test_a_category_of_one_value_is_kept(closed, count, first):
    X, y, shop, _ = shops(closed, count, first=first)
    result = fit(X, y)
    assert result.mask.float().mean() > 0.99
    for number, value in closed.items():
        assert result.mask[shop == number].all()
        assert result.predict(X[shop == number]).mean() == pytest.approx(value, abs=5)


@pytest.mark.parametrize(("closed", "share"), [({0: 0}, 0), ({}, 0.2)])
def test_zeros_are_dropped_only_if_they_strike_at_random(closed, share, tmp_path):
    X, y, _, rng = shops(closed)
    filled, wild = rng.random(len(y)) < share, rng.random(len(y)) < 0.05
    y, right = np.where(filled, 0, y) + wild * rng.uniform(200, 2000, len(y)), ~wild & ~filled
    fit(X, y).save(tmp_path / "result.pt")
    result = load(tmp_path / "result.pt")
    for mask in (result.mask, result.judge(X, y).mask):
        assert not mask[~right].any() and mask[right].float().mean() > 0.99


@pytest.mark.parametrize(("count", "in_first", "elsewhere"), [(100, 0.4, 0.4), (8, 0.7, 0.1)])
def test_a_fill_value_is_dropped_though_some_categories_hold_it_most(count, in_first, elsewhere):
    X, y, shop, rng = shops({}, count)
    filled = rng.random(len(y)) < np.where(shop == 0, in_first, elsewhere)
    assert not fit(X, np.where(filled, -999, y)).mask[filled].any()


def test_each_of_many_outputs_has_its_own_groups():
    X, y, shop, _ = shops({}, rows=800)
    Y = np.where(shop[:, None] == np.arange(34) % 7, 0, y[:, None])
    result = fit(X, Y)
    assert result.mask[Y == 0].all() and result.judge(X, Y).mask[Y == 0].all()


def mask_on_rank(rank, world):
    X, y, shop, _ = shops({0: 0})
    mine = (shop > 2) == rank
    return fit(X[mine], y[mine], distributed=True).mask


def test_a_group_that_one_process_holds_is_kept(tmp_path):
    assert all(mask.float().mean() > 0.99 for mask in run_ranks(mask_on_rank, 2, tmp_path))
