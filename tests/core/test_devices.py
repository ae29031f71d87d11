"""What the stand-in in `tests/devices` cannot show of a GPU: its rounding, its process groups and its syncs."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.operations import PRODUCTS, count_work
from benchmarks.synthetic import regression
from torch_adacrr import fit
from torch_adacrr._rows.group import exchange_device

from ..helpers import assert_same_fit, noisy_blobs


class RoundedProducts(TorchDispatchMode):
    """TF32: the factors of a float32 product keep ten bits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in PRODUCTS and args[-1].dtype == torch.float32:
            args = (
                *args[:-2],
                *((part.contiguous().view(torch.int32) & -(2**13)).view(part.dtype) for part in args[-2:]),
            )
        return function(*args, **(kwargs or {}))


def test_tf32_costs_no_precision():
    p, (X, y, _) = regression(sigma=1e-4, rate=0.3), noisy_blobs()
    with RoundedProducts():
        values, classes = fit(p.X.float(), p.y.float()), fit(X, y)
    assert p.error(values.weight) < 1.3 * p.error(p.oracle(True))
    assert (classes.mask == fit(X, y).mask).float().mean() > 0.99


@pytest.mark.parametrize(("backends", "expected"), [("cpu:gloo,cuda:nccl", "cpu"), ("cuda:nccl", "cuda:1")])
def test_a_group_exchanges_on_a_device_that_it_serves(backends, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    assert exchange_device(backends) == torch.device(expected)


@pytest.mark.parametrize("data", [regression(500, 3)[:2], noisy_blobs(rows=500)[:2]], ids=["regression", "classes"])
def test_a_named_device_gives_the_same_fit(data):
    assert_same_fit(fit(*data, device="cpu"), fit(*data))


def test_a_layer_norm_does_not_send_the_work_to_float64():
    p = regression(60_000, 100, rate=0.3)
    X = torch.nn.functional.layer_norm(p.X, (100,))
    X, y = X.float(), (p.y + (X - p.X) @ p.weight).float()
    counts = count_work(lambda: fit(X, y), X)
    assert 0 < counts["float64"] < 0.05 * counts["arithmetic"] and 0 < counts["syncs"] < 50
