import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_adacrr
from benchmarks import labels

from .helpers import biased_blobs
from .processes import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng([]):
        yield


def need_encoder(name="sentence-transformers/all-MiniLM-L6-v2"):
    transformers = pytest.importorskip("transformers", reason="needs the extra `backbone`")
    try:
        transformers.AutoConfig.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"the encoder is out of reach: {error}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page):
    text, names = page.read_text(), {"__name__": "manual"}
    if "SentenceTransformer(" in text:
        need_encoder()
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(block, page.name, "exec"), names)
    assert [link for link in re.findall(r"\]\(([\w./]+)[)#]", text) if not (page.parent / link).exists()] == []


def test_the_api_page_is_current():
    assert runpy.run_path(str(ROOT / "docs" / "make_api.py"))["render"]() == (ROOT / "docs" / "api.md").read_text()


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.syspath_prepend(ROOT / "examples")
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def number(label, printed):
    return float(re.search(rf"{label}\D*([\d.]+)", printed)[1])


def test_demo(example):
    printed = example("demo.py")
    assert number("filtered accuracy", printed) > number("plain accuracy", printed)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_reward_head(example):
    need_encoder()
    printed = example("reward_head.py")
    assert number("filtered log loss", printed) < number("plain log loss", printed)


def test_probe_layers(example):
    need_encoder()
    assert number("behind the truly best", example("probe_layers.py")) < 5 and Path("layers.png").stat().st_size > 5000


def test_probe_embeddings(example):
    X, y = labels.blobs(1200, 60, 6)
    np.savez("blobs.npz", X=X[:600].half(), y=y[:600], X_test=X[600:].half(), y_test=y[600:])
    printed = example("probe_embeddings.py", "blobs.npz", "--noise", "0.4")
    assert (
        number("plain accuracy", printed)
        < number("filtered accuracy", printed)
        < number("oracle accuracy", printed) + 2
    )


class TestReview:
    @pytest.fixture
    def review(self, example):
        X, y, self.truth = biased_blobs(900)
        self.names = np.array(["ant", "Bee", "3"])
        np.savez("data.npz", X=X, y=self.names[y], texts=["=1+1", "-x", "007", "March 3", "café, au lait"] * 180)
        return lambda *options: example("review.py", "data.npz", "sheet.csv", "--batch", "80", *options)

    def test_the_loop_mends_the_labels(self, review):
        review()
        sheet = pd.read_csv("sheet.csv", dtype=str, keep_default_na=False)
        assert set(sheet["text"]) == {"'=1+1", "'-x", "'007", "'March 3", "café, au lait"}
        sheet["answer"] = np.array([" ANT", "bee ", "3.0"])[self.truth[sheet["position"].astype(int).tolist()]]
        sheet.assign(note="mine").assign(answer=["", *sheet["answer"][1:]]).to_csv("sheet.csv", sep=";", index=False)
        assert "79 answers read" in review("--save", "result.pt")
        assert (torch_adacrr.load("result.pt").suggested == self.names[self.truth]).mean() > 0.88
        sheet = pd.read_csv("sheet.csv", sep=";")
        assert sheet["position"].is_unique and sheet["answer"].isna().sum() == (sheet["note"] == "mine").sum() == 80

    @pytest.mark.parametrize(
        ("lines", "cause"),
        [
            ("900,ant", "line 2: .*from 0 to 899, got '900'"),
            ("1.000,ant", "got '1.000'"),
            ("4,ant\n4,bee", "line 3: .*two answers"),
            ("4,cat", "'cat' is no class.*--new-class"),
        ],
    )
    def test_bad_answers_are_refused(self, review, lines, cause):
        Path("sheet.csv").write_text(f"position,answer\n{lines}")
        with pytest.raises(SystemExit, match=cause):
            review()


def test_plain_loop(example):
    printed = example("plain_loop.py")
    assert number("masked weight error", printed) < 0.05 < number("plain weight error", printed)


def test_lightning_embeddings(example):
    assert number("of which", example("lightning_embeddings.py")) > 95


def test_lightning_backbone(example):
    need_encoder()
    assert number("of which", example("lightning_backbone.py")) > 90


def test_hugging_face_trainer(example):
    need_encoder()
    assert number("of which", example("hugging_face_trainer.py")) > 90


def test_trainer_steps(example):
    need_encoder("facebook/dinov2-small")
    printed = example("trainer_steps.py")
    assert min(number(f"{update} steps", printed) for update in ("FC", "GD")) > number("no mask", printed) + 5


def test_move_index(example):
    need_encoder("intfloat/e5-small-v2")
    printed = example("move_index.py", "400")
    assert number("found", printed) > 75 and number("torch_adacrr +R²", printed) > number("ridge +R²", printed) + 0.05


def test_score_probe(example):
    need_encoder("intfloat/e5-small-v2")
    shuffled, gross = example("score_probe.py", "800").split("60% gross errors")
    assert number("R² of ours:", shuffled) > number("R² of ridge:", shuffled)
    assert number("R² of ours:", gross) > number("right rows:", gross) - 0.05


def test_segmentation_probe(example):
    need_encoder("facebook/dinov2-small")
    printed = example("segmentation_probe.py", "72")
    assert number("with the callback", printed) > number("unfiltered", printed)


def test_lightning_sweep(example):
    need_encoder("facebook/dinov2-small")
    listed = re.findall(r"(\d)/a_(\d)_number", example("lightning_sweep.py"))
    misfiled = sum(folder != digit for folder, digit in listed)
    assert misfiled > 0.8 * 80 and misfiled > 0.7 * len(listed)


def test_compare_encoders(example):
    need_encoder("microsoft/resnet-50")
    printed = example("compare_encoders.py")
    low, high = map(float, re.search(r"from ([-+][\d.]+) to ([-+][\d.]+)\)", printed).groups())
    first, second = map(float, re.findall(r"truly ([\d.]+)%", printed))
    assert low <= abs(first - second) <= high


def test_sharded():
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", str(ROOT / "examples" / "sharded.py")]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "CUDA_VISIBLE_DEVICES": ""}
    printed = subprocess.run(launch, check=True, capture_output=True, text=True, env=environment).stdout
    first, second = map(float, re.findall(r"weight error (\d\.\d+)", printed))
    assert first == second < 0.01
