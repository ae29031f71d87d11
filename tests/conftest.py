import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from playwright.sync_api import expect

from benchmarks import labels

matplotlib.use("Agg")
# No verdict may depend on the machine's speed. Hypothesis and Playwright both have short limits of their own.
untimed = {"deadline": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=25, derandomize=True, database=None, **untimed)
settings.load_profile("quick")
expect.set_options(timeout=300_000)


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("ADACRR_DATA", labels.DEFAULT_FOLDER))
    if not (folder / "banking77.npz").exists():
        pytest.skip("the benchmark data is absent: set ADACRR_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def banking(data_folder):
    return labels.load(data_folder, "banking77")
