"""The settings that a fit must not depend on, and what it must leave alone."""

import contextlib
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from benchmarks.synthetic import regression
from torch_adacrr import fit
from torch_adacrr.functional import adaht_mask
from torch_adacrr.schedules import Geometric

from ..helpers import assert_same_fit, noisy_blobs, tagged
from ..watch import Watch

VALUES = tuple(part.float() for part in regression(600, 8, rate=0.3)[:2])
CLASSES = noisy_blobs(rows=400)[:2]
FITS = {
    "regression": (*VALUES, {}),
    "tall": (*(part.float() for part in regression(40_000, 2, rate=0.3)[:2]), {}),
    "wide": (VALUES[0][:6], VALUES[1][:6], {"l2": 1.0}),
    "ratings": (VALUES[0], VALUES[0][:, 0].round(), {"task": "regression"}),
    "gd": (*VALUES, {"update": "gd", "sample_weight": torch.arange(600) % 3}),
    "sparse": (*VALUES, {"sparsity": 7, "schedule": Geometric(2, beta=0.5)}),
    "classes": (*CLASSES, {}),
    "verified": (
        *CLASSES,
        {"verified": dict(enumerate(noisy_blobs(rows=400)[2][:20].tolist())), "groups": torch.arange(400) // 2},
    ),
    "tags": (*tagged(400)[:2], {}),
    "shares": (CLASSES[0], torch.eye(5)[CLASSES[1]] * 0.5 + 0.1, {"task": "classification"}),
    "sparse classes": (*CLASSES, {"sparsity": 5}),
}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@contextlib.contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


CONTEXTS = {
    "meta device": lambda: torch.device("meta"),  # a CPU fit under another default device
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "float64": default_float64,
}


@pytest.mark.parametrize("name", FITS)
def test_ambient_settings_change_nothing(name):
    X, y, options = FITS[name]
    expected = fit(X, y, **options)
    for context in CONTEXTS.values():
        with context():
            result = fit(X.clone(), y.clone(), **options)
            predicted, head = result.predict(X), result.to_linear()
        assert_same_fit(result, expected, 1e-5)
        torch.testing.assert_close(predicted, expected.predict(X), atol=1e-4, rtol=0)
        head(X).sum().backward()


@pytest.mark.parametrize("name", FITS)
def test_nothing_of_the_callers_is_touched(name):
    X, y, options = FITS[name]
    copies, states = (X.clone(), y.clone()), (torch.get_rng_state(), np.random.get_state()[1], random.getstate())
    fit(X, y, **options).to_linear()
    assert torch.equal(X, copies[0]) and torch.equal(y, copies[1]) and torch.is_grad_enabled()
    assert torch.equal(torch.get_rng_state(), states[0]) and random.getstate() == states[2]
    assert (np.random.get_state()[1] == states[1]).all()


@pytest.mark.parametrize("interval", [None, 1.0, torch.ones(8)])
def test_the_mask_never_syncs(interval):
    with Watch() as watch:
        adaht_mask(VALUES[0], interval)
    assert watch.syncs == 0 < len(watch.names)


@pytest.mark.parametrize(("n", "outputs"), [(2000, 1), (20_000, 12)])
def test_syncs_per_iteration_are_few_and_x_is_never_copied(n, outputs):
    p = regression(n, 200, rate=0.3)
    with Watch() as watch:
        result = fit(p.X, p.y[:, None].repeat(1, outputs), schedule=Geometric(0.2, beta=0.7))
    assert watch.syncs < 15 * result.n_iter
    assert watch.largest <= max(2**20, p.X.numel() // 4)


def test_two_threads_fit_at_once():
    jobs = [VALUES, CLASSES] * 2
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda data: fit(*data), jobs))
    for result, data in zip(results, jobs, strict=True):
        assert_same_fit(result, fit(*data), 1e-4)


def test_import_loads_no_adapter_and_a_missing_extra_is_named():
    script = """
import sys, torch_adacrr
assert not {"lightning", "torchmetrics", "sklearn", "matplotlib", "pandas"} & set(sys.modules)
sys.modules.update(sklearn=None, matplotlib=None)
for name in ("sklearn", "plot"):
    try:
        getattr(torch_adacrr, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert "torch_adacrr[sklearn]" in printed and "torch_adacrr[plot]" in printed


@needs_cuda
def test_cuda_mask_never_syncs():
    residuals = VALUES[1].cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        assert adaht_mask(residuals).is_cuda
    finally:
        torch.cuda.set_sync_debug_mode("default")
