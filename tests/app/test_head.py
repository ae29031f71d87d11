"""The encoders, and the head that is shipped with their names."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

import torch_adacrr
from torch_adacrr.app.embedding.revisions import revision_of
from torch_adacrr.app.files import digest
from torch_adacrr.app.folder.folder import Folder

from .conftest import as_format_1, need_model, right, save_picture, tickets, tiny_model

RECIPE = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/head.md").read_text(), re.S)[1]
COLOURS = ["red", "green", "blue"]
STAGE = {"num_encoder_blocks": 1, "depths": [1], "hidden_sizes": [16], "patch_sizes": [7], "strides": [4]}


def photos(folder, count=30):
    paths = [f"{folder}/{COLOURS[number % 3]}/{number}.png" for number in range(count)]
    for number, path in enumerate(paths):
        save_picture(path, number % 3, [number, len(folder)])
    return sorted(paths)


def head(folder="out"):
    return json.loads(Path(folder, "head.json").read_text())


def test_the_recipe_gives_predicts_labels_without_the_package(run):
    topics = {"food": "I cooked {} bowls of soup", "sport": "We scored {} goals", "money": "The bill is {} pounds"}
    rows = [(f"Day {n}", text.format(n), name) for name, text in topics.items() for n in range(12)]
    frame = pd.DataFrame(rows, columns=["subject", "body", "label"])
    frame.to_csv("data.csv", index=False)
    model = need_model("intfloat/e5-small-v2")
    run("fit", "--label", "label", "--model", model, "--out", "texts", "--text", "subject", "body", "data.csv")
    assert head("texts")["prefix"] == "query: " and re.fullmatch("[0-9a-f]{40}", head("texts")["revision"])
    frame = frame.assign(body=frame["body"].str.replace("I cooked", "She ate"))[::4]
    frame.to_csv("new.csv", index=False)
    run("predict", "texts", "new.csv", "--out", "texts.csv")

    photos("old")
    paths = photos("newer", 9)
    Image.new("RGBA", (900, 40), (0, 200, 0, 200)).save(paths[0])
    Image.fromarray(np.full((20, 20), 3000, "u2")).save(paths[1])
    run("fit", "old", "--out", "pictures", *tiny_model())
    run("predict", "pictures", "newer", "--out", "pictures.csv")

    items = {"texts": (frame["subject"] + head("texts")["separator"] + frame["body"]).tolist(), "pictures": paths}
    calls = "[[load_classifier(name, dtype)(own) for name, own in items] for dtype in (torch.float32, torch.float16)]"
    script = f"import sys; sys.modules['torch_adacrr'] = None\n{RECIPE}"
    script += f"items = {[*items.items()]}\nprint(json.dumps({calls}))"
    printed = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True).stdout
    expected = [pd.read_csv(f"{name}.csv")["predicted"].tolist() for name in items]
    assert json.loads(printed) == [expected, expected] and expected[0] == frame["label"].tolist()

    plain = Folder.open(Path("texts")).features.X
    run("fit", "data.csv", "--label", "label", "--text", "subject", "body", "--out", "texts", "--prefix", "")
    assert head("texts")["prefix"] == "" and abs(Folder.open(Path("texts")).features.X - plain).max() > 1e-3


@pytest.mark.parametrize(
    ("family", "sizes", "pooling"),
    [
        ("ViT", {}, "first_token"),
        ("ViTMAE", {}, "first_token"),
        ("Dinov2", {}, "pooler_output"),
        ("IJepa", {}, "mean_of_tokens"),
        ("PoolFormer", STAGE, "mean_of_map"),
        ("Segformer", STAGE | {"sr_ratios": [1], "num_attention_heads": [1], "mlp_ratios": [1]}, "mean_of_map"),
    ],
)
def test_each_kind_of_picture_model_is_pooled_as_the_recipe_says(run, family, sizes, pooling):
    paths, model, state = photos("photos"), tiny_model(family, **sizes), torch.get_rng_state()
    run("fit", "photos", "--out", "out", *model)
    assert head()["pooling"] == pooling and torch.equal(state, torch.get_rng_state())
    cleaned, names = pd.read_csv("out/cleaned.csv"), {}
    assert right(cleaned, cleaned["label"]) == 1
    exec(RECIPE, names)
    with torch.random.fork_rng([]), torch.inference_mode():
        expected = names["picture_encoder"](head(), torch.float32)(paths)
    assert expected.shape == (30, 16) and np.allclose(Folder.open(Path("out")).features.X, expected, atol=1e-4)


def test_a_model_that_is_saved_over_is_never_mixed_with_the_old_one(run):
    photos("old"), photos("newer")
    run("fit", "old", "--out", "out", *tiny_model(seed=0))
    revision = head()["revision"]
    tiny_model(seed=1)
    assert "has changed since the fit" in run("predict", "out", "newer", "--out", "new.csv", status=2)
    run("fit", "old", "--out", "out")
    run("predict", "out", "newer", "--out", "new.csv")
    predicted = pd.read_csv("new.csv")
    assert head()["revision"] != revision and (predicted["predicted"] == predicted["path"].str.split("/").str[0]).all()


def test_a_folder_of_format_1_keeps_its_embeddings_and_its_pooling(run):
    photos("old"), photos("newer")
    run("fit", "old", "--out", "out", *tiny_model())
    fitted = Folder.open(Path("out")).features.X
    as_format_1("out")
    next(Path("out/embeddings").iterdir()).rename(
        Path("out/embeddings", digest(f"True {Path('model').resolve()}".encode()))
    )
    assert "too old to tell" in run("predict", "out", "newer", "--out", "new.csv")
    predicted = pd.read_csv("new.csv")
    assert (predicted["predicted"] == predicted["path"].str.split("/").str[0]).all()
    shutil.rmtree("model")
    assert (fitted == Folder.open(Path("out")).features.X).all()


def test_weights_that_a_model_lacks_are_reported(run):
    photos("photos")
    tiny_model()
    weights = load_file("model/model.safetensors")
    save_file(
        {name: own for name, own in weights.items() if not name.startswith(("pooler", "layernorm.b"))},
        "model/model.safetensors",
    )
    assert "lack the weights 'layernorm.bias', so" in run("fit", "photos", "--out", "out", "--model", "model")


def test_a_model_that_needs_another_library_says_which(run, monkeypatch):
    photos("photos", 6)
    tiny_model()
    Path("model/config.json").write_text(json.dumps({"model_type": "timm_wrapper", "architecture": "resnet18"}))
    Path("model/preprocessor_config.json").unlink()
    monkeypatch.setitem(sys.modules, "timm", None)
    assert "needs timm" in run("fit", "photos", "--out", "out", "--model", "model", status=2)


def test_the_head_of_your_own_numbers(fit_table):
    frame = tickets()
    fit_table(frame)
    tensors, result = load_file("out/head.safetensors"), torch_adacrr.load("out/result.pt")
    outputs = (
        torch.tensor(frame[head()["columns"]].to_numpy()).to(tensors["weight"]) @ tensors["weight"].T + tensors["bias"]
    )
    assert [head()["classes"][at] for at in outputs.argmax(1)] == result.predict(
        frame[list("abcd")].to_numpy()
    ).tolist()


def test_a_routers_folders_are_part_of_the_revision():
    Path("model/query_0_Dense").mkdir(parents=True)
    Path("model/modules.json").write_text("[]")
    revisions = []
    for weights in ("old", "new"):
        Path("model/query_0_Dense/model.safetensors").write_text(weights)
        revisions.append(revision_of("model", pictures=False))
    shutil.rmtree("model/query_0_Dense")
    assert revisions[0] != revisions[1] and revisions[0].startswith(revision_of("model", pictures=False))


def test_offline_a_text_model_is_found_where_sentence_transformers_keeps_it(monkeypatch):
    model, commit = Path("home/models--nobody--texts"), "a" * 40
    for name, text in {"refs/main": commit, f"snapshots/{commit}/config.json": "{}"}.items():
        (model / name).parent.mkdir(parents=True)
        (model / name).write_text(text)
    monkeypatch.setenv("SENTENCE_TRANSFORMERS_HOME", "home")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert revision_of("nobody/texts", pictures=False) == commit
