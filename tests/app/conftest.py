import numpy as np
import pandas as pd
import pytest

from torch_adacrr.app.command import main

from ..helpers import noisy_blobs

FEATURES = ["--features", "a", "b", "c", "d"]


def tickets(rows=240, classes=3):
    X, y, truth = noisy_blobs(0.25, rows=rows, features=4, classes=classes, separation=8)
    names = np.array([f"topic {number:02d}" for number in range(classes)])
    frame = pd.DataFrame(X.double().numpy().round(4), columns=list("abcd"))
    return frame.assign(text=[f"note {row}, café" for row in range(rows)], label=names[y], truth=names[truth])


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run the command, check its status, and return all that it printed."""

    def command(*arguments, status=0):
        assert main(list(map(str, arguments))) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return command


@pytest.fixture
def fit_table(run):
    def fit(frame, *options, path="data.csv", status=0):
        if frame is not None:
            frame.to_csv(path, index=False)
        return run(
            "fit", path, "--label", "label", "--out", "out", *(options or ["--text", "text", *FEATURES]), status=status
        )

    return fit


def need_model(name):
    from transformers import AutoConfig

    try:
        AutoConfig.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"the model {name} is out of reach: {error}")
    return name
