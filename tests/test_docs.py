import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import labels

from .processes import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng([]):
        yield


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page):
    text, names = page.read_text(), {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(block, page.name, "exec"), names)
    assert [link for link in re.findall(r"\]\(([\w./]+)[)#]", text) if not (page.parent / link).exists()] == []


def test_the_api_page_is_current():
    assert runpy.run_path(str(ROOT / "docs" / "make_api.py"))["render"]() == (ROOT / "docs" / "api.md").read_text()


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def number(label, printed):
    return float(re.search(rf"{label}\D*([\d.]+)", printed)[1])


def test_demo(example):
    printed = example("demo.py")
    assert number("filtered accuracy", printed) > number("plain accuracy", printed)


def test_probe_embeddings(example):
    X, y = labels.blobs(1200, 60, 6)
    np.savez("blobs.npz", X=X[:600].half(), y=y[:600], X_test=X[600:].half(), y_test=y[600:])
    printed = example("probe_embeddings.py", "blobs.npz", "--noise", "0.4")
    assert (
        number("plain accuracy", printed)
        < number("filtered accuracy", printed)
        < number("oracle accuracy", printed) + 2
    )


def test_plain_loop(example):
    printed = example("plain_loop.py")
    assert number("masked weight error", printed) < 0.05 < number("plain weight error", printed)


def test_lightning_embeddings(example):
    assert number("of which", example("lightning_embeddings.py")) > 95


def test_lightning_backbone(example):
    transformers = pytest.importorskip("transformers", reason="needs the extra `backbone`")
    try:
        transformers.AutoConfig.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    except OSError as error:
        pytest.skip(f"the example's model is out of reach: {error}")
    assert number("of which", example("lightning_backbone.py")) > 90


def test_sharded():
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", str(ROOT / "examples" / "sharded.py")]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "CUDA_VISIBLE_DEVICES": ""}
    printed = subprocess.run(launch, check=True, capture_output=True, text=True, env=environment).stdout
    first, second = map(float, re.findall(r"weight error (\d\.\d+)", printed))
    assert first == second < 0.01
