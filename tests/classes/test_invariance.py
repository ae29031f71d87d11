import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from torch_adacrr import fit

from ..helpers import agreement, noisy_blobs


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(-12, 12))
@example(549, 0)  # two steps of the outliers' fit tie in float32
def test_class_verdicts_ignore_order_scale_and_shift(seed, power):
    X, y, _ = noisy_blobs(rows=500, separation=3, seed=seed)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    moved = (X.double() + 1000) * 10.0**power * torch.arange(1, 21)
    result, expected = fit(moved[order], y[order]), fit(X, y)
    assert agreement(result.mask, expected.mask[order]) > 0.995
    torch.testing.assert_close(result.predict_proba(moved).float(), expected.predict_proba(X), atol=0.02, rtol=0)
