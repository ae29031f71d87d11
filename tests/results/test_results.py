import os
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from benchmarks.synthetic import regression
from torch_adacrr import fit, load, plot

from ..helpers import noisy_blobs

VALUES = regression(150, 4, rate=0.2)
X, Y, TRUTH = noisy_blobs(rows=150, features=4, classes=3, separation=6)
NAMES = np.array(["ant", "bee", "cat"])


@pytest.fixture(scope="module")
def results():
    frame = pd.DataFrame(X.numpy(), columns=list("abcd"), index=range(1000, 1150))
    return {"regression": fit(VALUES.X, torch.stack([VALUES.y, -VALUES.y], 1)), "classes": fit(frame, NAMES[Y])}


@pytest.mark.parametrize("task", ["regression", "classes"])
def test_saved_results_load_whole(results, task, tmp_path):
    results[task].save(tmp_path / "result.pt")
    assert torch.load(tmp_path / "result.pt", weights_only=True)["format_version"] == 7
    loaded = load(tmp_path / "result.pt")
    for name, value in vars(results[task]).items():
        np.testing.assert_array_equal(getattr(loaded, name), value)
    pd.testing.assert_frame_equal(loaded.to_frame(), results[task].to_frame())


def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    def fail_halfway(state, file):
        file.write(b"half")
        raise OSError("disk full")

    results["classes"].save(tmp_path / "result.pt")
    monkeypatch.setattr(torch, "save", fail_halfway)
    with pytest.raises(OSError, match="disk full"):
        results["regression"].save(tmp_path / "result.pt")
    assert os.listdir(tmp_path) == ["result.pt"] and load(tmp_path / "result.pt").task == "classification"


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_bad_files_are_refused_and_run_no_code(results, tmp_path):
    path = tmp_path / "result.pt"
    results["regression"].save(path)
    whole, state = path.read_bytes(), torch.load(path)
    flipped = whole.replace(results["regression"].weight.numpy().tobytes()[:8], b"\0" * 8)
    cases = [
        (whole[:-200], "cut off"),
        (b"", "cut off"),
        (flipped, "damaged"),
        (pickle.dumps(Payload(tmp_path / "ran")), "another kind"),
        (Payload(tmp_path / "ran"), "another kind"),
        (torch.nn.Linear(1, 1).state_dict(), "something else"),
        (state | {"format_version": 8}, "newer"),
        (state | {"fields": {}}, "damaged"),
    ]
    for content, cause in cases:
        path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
        with pytest.raises(ValueError, match=cause):
            load(path)
    assert not (tmp_path / "ran").exists()


def test_frames(results):
    frame = results["classes"].to_frame()
    assert list(frame) == ["given", "suggested", "score", "kept"] and frame.index[0] == 1000
    assert frame["score"].idxmin() == 1000 + results["classes"].suspects(1).item()
    frame = results["regression"].to_frame()
    np.testing.assert_allclose(frame["given_1"] - frame["predicted_1"], results["regression"].residuals[:, 1])


def test_print(results):
    text = str(results["classes"])
    assert "classification: 150 rows, 4 features, 3 classes" in text and "converged  yes" in text
    assert f"{int(results['classes'].mask.sum())} of 150" in text


def test_to_linear_is_a_copy_and_to_moves_every_tensor(results):
    result = results["regression"]
    head = result.to_linear()
    torch.testing.assert_close(head(VALUES.X), result.predict(VALUES.X))
    assert head.weight.data_ptr() != result.weight.data_ptr()
    assert all(value.is_meta for value in vars(result.to("meta")).values() if torch.is_tensor(value))


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), ("auto", False)])
def test_progress_bar(progress, shown, capsys):
    fit(VALUES.X, VALUES.y, progress=progress)
    assert ("kept" in capsys.readouterr().err) == shown


def test_plots_draw_the_result(results):
    values, classes = results["regression"], results["classes"]
    dropped, kept = (len(points.get_offsets()) for points in plot.residuals(values).collections)
    assert (dropped, kept) == ((~values.mask).sum(), values.mask.sum())
    assert sum(bar.get_height() for bar in plot.confidence(classes).patches) == 150
    np.testing.assert_array_equal(plot.transition(classes).images[0].get_array(), classes.transition)
    ax = pyplot.subplots()[1]
    assert plot.convergence(values, ax) is ax and ax.lines[0].get_ydata()[0] == values.history[0]["loss"]
    with pytest.raises(TypeError, match="ClassificationResult"):
        plot.transition(values)
    pyplot.close("all")
