import contextlib
import io
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ..processes import run_alone

ROOT = Path(__file__).parents[2]


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def printed_by(module, *arguments):
    """As `python -m`. It is for `run_alone`, which spares the imports of a new interpreter."""
    sys.argv[1:] = arguments
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, printed.getvalue()
    return printed.getvalue()


# The deterministic mode refuses all that the plain one does.
@pytest.mark.parametrize("mode", ["deterministic", "default", "mps"])
def test_every_entry_runs_on_the_stand_in(mode):
    assert run_alone(printed_by, "tests.devices", f"mock-{mode}").count("ok  ") >= 6


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs a GPU")
def test_every_entry_runs_on_a_real_device():
    assert run("-m", "tests.devices", torch.accelerator.current_accelerator().type).count("ok  ") >= 6


def test_the_stand_in_refuses_what_a_gpu_refuses():
    script = """
import pytest, torch
from tests.devices.stand_in import DEVICE, as_mps
host, there = torch.ones(3), torch.ones(3, device=DEVICE)
assert (there + host[0]).tolist() == [2, 2, 2]
torch.use_deterministic_algorithms(True)
for mistake in (
    lambda: host * there, lambda: host[there.long()], lambda: torch.cat([host, there]), there.numpy,
    lambda: there.gather(0, host.long()), lambda: there.cumsum(0), lambda: there.long() @ there.long(),
    lambda: torch.rand(3, device=DEVICE, generator=torch.Generator()), as_mps()(there.double),
    as_mps()(lambda: there.to("cpu", torch.float64)), as_mps()(lambda: there.cummax(0)),
):
    with pytest.raises((RuntimeError, TypeError)):
        mistake()
print("refused")
"""
    assert "refused" in run("-c", script)


def test_between_refits_a_batch_costs_a_handful_of_operations_and_waits():
    lines = [line.split("|")[1:-1] for line in run_alone(printed_by, "tests.devices.syncs").splitlines()[3:]]
    assert len(lines) == 11
    for name, *cells in lines:
        operations, waits, batches = (int(cell.split()[-1]) for cell in cells)
        assert 0 < operations <= (100 if "step" in name or "relabel" in name else 50), name
        assert waits <= (2 if "step" in name else 1) and int(cells[2].split()[0]) < batches / 8, name


def test_rows_that_fit_are_moved_to_the_device_once():
    script = """
import torch, torch_adacrr
from unittest import mock
from benchmarks.synthetic import regression
from tests.devices import stand_in
X, y = regression(3000, 7, rate=0.3)[:2]
def uploads():
    stand_in.uploads.clear()
    result = torch_adacrr.fit(X, y, device=stand_in.DEVICE)
    return stand_in.uploads.count(X.shape), result.mask.cpu()
def empty(*shape, real=torch.empty, **options):
    if shape == (2, *X.shape):
        raise torch.OutOfMemoryError
    return real(*shape, **options)
once = uploads()
with mock.patch("torch.empty", empty):
    often = uploads()
print(once[0], often[0] > 5, once[1].equal(often[1]))
"""
    assert run("-c", script).split() == ["1", "True", "True"]
