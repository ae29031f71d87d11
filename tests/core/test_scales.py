import torch

from torch_adacrr._core.scales import floored


def test_columns_far_below_a_shared_scale_are_raised():
    scales = torch.linspace(0.9, 1.1, 100)
    scales[:4] = torch.tensor([1e-30, 1e-7, 1e-3, 0])
    found = floored(scales)
    assert (found[:3] > 0.3).all() and torch.equal(found[3:], scales[3:])


def test_a_table_in_mixed_units_keeps_its_scales():
    for scales in (torch.logspace(-3, 3, 60), torch.tensor([1e-6, 1, 1, 1, 1]), torch.zeros(30)):
        assert torch.equal(floored(scales), scales)


def test_a_small_column_that_carries_the_signal_keeps_its_scale():
    scales, signal = torch.ones(100), torch.full((100,), 0.001)
    scales[:2], signal[0] = 1e-6, 0.5
    assert floored(scales, signal)[:2].tolist() == [scales[0], 0.5]
