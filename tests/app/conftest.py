import json
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from benchmarks.page_driver import CHROMIUM, chromium
from torch_adacrr.app.command import main
from torch_adacrr.app.folder.folder import Folder
from torch_adacrr.app.page.session import Session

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


@pytest.fixture(scope="module")
def shared_browser():
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(shared_browser):
    yield shared_browser
    for context in shared_browser.contexts:
        context.close()


def opened(browser, address, **options):
    page = browser.new_page(**options)
    page.set_default_timeout(300_000)
    page.goto(address)
    page.wait_for_selector("#show-check[aria-current]")
    return page


def request(address, path, body=None, **headers):
    """Return the status and the content."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(address.replace("/?", f"{path}?"), data, headers)) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def new_session():
    """A sitting on the folder `out`, as after a restart."""
    folder = Folder.open(Path("out"))
    folder.answers.read()
    return Session(folder.rows, folder.answers, lambda result, said, _: folder.write_outputs(result, said))


def need_model(name):
    from transformers import AutoConfig

    try:
        AutoConfig.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"the model {name} is out of reach: {error}")
    return name


def with_vectors(frame):
    return frame.drop(columns=list("abcd")).assign(vector=frame[list("abcd")].to_numpy().tolist())


def right(cleaned, truth):
    """The share of the suggested labels that are right."""
    return np.mean([one == other for one, other in zip(cleaned["suggested"], truth, strict=True)])


def save_picture(path, colour, seed=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pixels = 190 * np.eye(3)[colour] + 60 * np.random.default_rng(seed).random((32, 32, 3))
    Image.fromarray(pixels.astype("u1")).save(path)


def tiny_model(family="ViT", seed=0, path="model", **sizes):
    """Save an untrained model, which is enough to tell colours apart, and return the options that name it."""
    import transformers

    sizes = sizes or {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        config = getattr(transformers, f"{family}Config")(image_size=32, patch_size=8, **sizes)
        transformers.AutoModel.from_config(config).save_pretrained(path)
    processor = {"image_processor_type": "ViTImageProcessor", "size": {"height": 32, "width": 32}}
    Path(path, "preprocessor_config.json").write_text(json.dumps(processor))
    return "--model", path


def as_format_1(folder):
    """Put a folder's settings back to what format 1 knew."""
    path = Path(folder, "settings.json")
    saved, old = (
        json.loads(own.read_text()) for own in (path, Path(__file__).parents[1] / "format_3/folder/settings.json")
    )
    path.write_text(
        json.dumps({name: saved[name] for name in old} | {"format_version": 1, "text": "".join(saved["text"]) or None})
    )
