import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_adacrr import AdaHTMask, FitWarning
from torch_adacrr.functional import adaht_mask


def literal_adaht(residuals, interval, gamma, etas):
    n = len(residuals)
    buckets = [math.floor(abs(r) / interval) + 1 if math.isfinite(r) else math.inf for r in residuals]
    j = 1
    while n > 1 and buckets.count(j) >= gamma * n / (j * math.log(n)):
        j += 1
    rows = zip(residuals, buckets, etas, strict=True)
    return [b < j or (b == j and abs(r) < (j - 0.5) * interval + eta * interval) for r, b, eta in rows]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@given(st.integers(1, 3000), st.floats(0.05, 5), st.floats(1.05, 9), st.floats(0, 0.1), st.integers(0, 999))
def test_matches_the_literal_operator(n, interval, gamma, jitter, seed):
    residuals = torch.randn(n, generator=seeded(seed), dtype=torch.float64)
    residuals[::7] *= 30
    residuals[5::97], residuals[9::89] = math.nan, -math.inf
    etas = (torch.rand(n, generator=seeded(seed + 1)).double() * 2 - 1) * jitter
    mask = adaht_mask(residuals, interval, gamma=gamma, jitter=jitter, generator=seeded(seed + 1))
    assert mask.tolist() == literal_adaht(residuals.tolist(), interval, gamma, etas.tolist())


def test_walks_past_many_dense_buckets():
    residuals = torch.cat([torch.full((math.ceil(1.3 * 5000 / (j * math.log(5000))),), j - 0.75) for j in range(1, 60)])
    residuals = torch.cat([residuals, torch.full((5000 - len(residuals),), 1e9)])
    mask = adaht_mask(residuals, 1.0, gamma=1.2, jitter=0)
    assert torch.equal(mask, residuals < 100)


@pytest.mark.parametrize("interval", [None, 1.5, torch.tensor([[1.0, 2, 3], [4, 5, 6]])])
def test_other_dimensions_are_separate_problems(interval):
    residuals = torch.randn(2, 900, 3, generator=seeded()) * torch.tensor([0.1, 1, 10])
    residuals[:, ::3] += 50
    mask = adaht_mask(residuals, interval, dim=1, jitter=0)
    for i, k in [(0, 0), (1, 1), (1, 2)]:
        own = float(interval[i, k]) if torch.is_tensor(interval) else interval
        assert torch.equal(mask[i, :, k], adaht_mask(residuals[i, :, k], own, jitter=0))


@pytest.mark.parametrize("generator", [None, seeded()])
def test_jitter_is_uniform_around_the_midpoint(generator):
    offsets = torch.tensor([-0.11, -0.05, 0.0, 0.05, 0.11])
    kept = adaht_mask((0.5 + offsets).expand(20_000, 5), 1.0, gamma=20.0, jitter=0.1, generator=generator)
    torch.testing.assert_close(kept.float().mean(0), torch.tensor([1, 0.75, 0.5, 0.25, 0]), atol=0.015, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "wrong"), [(32, 6), (256, 0), (256, 100), (5000, 3500)])
def test_automatic_interval_separates_gross_errors(dtype, n, wrong):
    residuals = torch.randn(n, generator=seeded())
    residuals[:wrong] = 20 + 500 * torch.rand(wrong, generator=seeded())
    mask = adaht_mask(residuals.to(dtype))
    assert not mask[:wrong].any()
    assert mask[wrong:].float().mean() >= 0.99


def test_squared_errors_are_not_cut_through_their_pile_at_zero():
    losses = torch.randn(1000, generator=seeded()).square()
    losses[:300] += 400
    mask = adaht_mask(losses)
    assert not mask[:300].any() and mask[300:].float().mean() > 0.9


@given(st.integers(-60, 60), st.integers(0, 99))
def test_automatic_mask_ignores_scale_sign_and_order(octaves, seed):
    residuals = torch.randn(400, generator=seeded(seed), dtype=torch.float64)
    residuals[::3] *= 40
    order = torch.randperm(400, generator=seeded(seed))
    assert torch.equal(adaht_mask(-residuals[order] * 2.0**octaves, jitter=0), adaht_mask(residuals, jitter=0)[order])


@pytest.mark.parametrize("values", [[], [3.0], [0.0] * 40, [2.5] * 40, [1.0, -2.0, 0.5]])
def test_degenerate_residuals_are_all_kept(values):
    assert adaht_mask(torch.tensor(values)).tolist() == [True] * len(values)


def test_leaves_the_input_and_global_generator_alone():
    residuals = torch.randn(100, generator=seeded(), requires_grad=True)
    before, state = residuals.detach().clone(), torch.get_rng_state()
    assert not adaht_mask(residuals).requires_grad
    assert torch.equal(residuals, before) and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("interval", [None, 2.0])
def test_compiles_as_one_graph(interval):
    compiled = torch.compile(adaht_mask, fullgraph=True, backend="aot_eager")
    for n in (300, 500):
        residuals = torch.randn(n, generator=seeded()) + 30 * (torch.arange(n) % 4 == 0)
        assert torch.equal(compiled(residuals, interval), adaht_mask(residuals, interval))


def test_class_is_the_function_frozen():
    mask, residuals = AdaHTMask(2.0, gamma=3.0, dim=1), torch.randn(2, 500, generator=seeded())
    assert torch.equal(mask(residuals, seeded()), adaht_mask(residuals, 2.0, gamma=3.0, dim=1, generator=seeded()))
    with pytest.raises(dataclasses.FrozenInstanceError):
        mask.gamma = 5


@pytest.mark.parametrize(
    "option",
    [{"interval": 0}, {"interval": math.nan}, {"interval": torch.ones(4)}, {"gamma": 1}, {"jitter": -1}, {"dim": 2}],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        adaht_mask(torch.ones(4, 2), **option)


@pytest.mark.parametrize("zeros", [20, 500, 900])
def test_exact_zeros_are_kept_and_do_not_choose_the_cut(zeros):
    residuals = torch.randn(300, generator=seeded()) + 50 * (torch.arange(300) % 5 == 0)
    mask = adaht_mask(torch.cat([torch.zeros(zeros), residuals]))
    assert mask[:zeros].all() and torch.equal(mask[zeros:], torch.arange(300) % 5 > 0)


def test_gamma_without_an_interval_warns():
    with pytest.warns(FitWarning, match="`gamma` does not apply"):
        AdaHTMask(gamma=2.0)


def test_the_manuals_recipe_gives_finite_gradients_for_a_missing_target():
    weight = torch.ones(50, requires_grad=True)
    residuals = torch.randn(50, generator=seeded()).index_fill(0, torch.tensor(3), math.nan) - weight
    residuals[AdaHTMask()(residuals)].square().mean().backward()
    assert weight.grad.isfinite().all() and weight.grad[3] == 0
