import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from benchmarks import labels

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("ADACRR_DATA", labels.DEFAULT_FOLDER))
    if not (folder / "banking77.npz").exists():
        pytest.skip("the benchmark data is absent: set ADACRR_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def banking(data_folder):
    return labels.load(data_folder, "banking77")
