import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import torch_adacrr
from torch_adacrr.app.embedding import cache, encoders
from torch_adacrr.app.reading import pictures

from .conftest import FEATURES, need_model, tickets

DATA = tickets()
ADDED = ["suggested", "confidence", "suspect", "verified"]


@pytest.mark.parametrize("format", ["csv", "parquet", "jsonl"])
def test_fit_and_predict_keep_the_tables_rows_and_columns(run, format):
    frame = DATA.assign(vector=DATA[list("abcd")].to_numpy().tolist(), code="007")
    write = {"csv": frame.to_csv, "parquet": frame.to_parquet, "jsonl": frame.to_json}[format]
    write(f"data.{format}", index=False, **({"orient": "records", "lines": True} if format == "jsonl" else {}))
    read = {"csv": lambda path: pd.read_csv(path, dtype={"code": str}), "parquet": pd.read_parquet}
    read = read.get(format, lambda path: pd.read_json(path, lines=True, dtype={"code": str}))
    printed = run("fit", f"data.{format}", "--embedding", "vector", "--label", "label", "--out", "out")
    cleaned = read(f"out/cleaned.{format}")
    pd.testing.assert_frame_equal(
        cleaned.drop(columns=[*ADDED, "changed", "suggested_confidence", "alternative"]), read(f"data.{format}")
    )
    assert (cleaned["suggested"] == DATA["truth"]).mean() > 0.97 and "torch-adacrr review out" in printed
    assert cleaned["suspect"].tolist() == (~torch_adacrr.load("out/result.pt").mask).tolist()

    run("predict", "out", f"data.{format}", "--out", f"new.{format}")
    predicted = read(f"new.{format}")
    assert (predicted["predicted"] == DATA["truth"]).mean() > 0.97 and predicted["probability"].between(1 / 3, 1).all()


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "cp1252"},
        {"lineterminator": "\r"},
    ],
    ids=str,
)
def test_a_table_as_a_spreadsheet_saves_it_gives_the_same_output(fit_table, options):
    fit_table(DATA)
    expected, text = Path("out/cleaned.csv").read_text(), DATA.to_csv(index=False, **options)
    Path("data.csv").write_bytes(f"Export of May\n\n{text}\n".encode(options.get("encoding", "utf-8-sig")))
    fit_table(None, "--text", "text", *FEATURES, "--encoding", options.get("encoding", "utf-8"))
    found = pd.read_csv("out/cleaned.csv", **options)
    Path("expected.csv").write_text(expected)
    pd.testing.assert_frame_equal(found[["text", *ADDED]], pd.read_csv("expected.csv")[["text", *ADDED]])


def test_votes_answers_and_a_regression(run, fit_table):
    frame = DATA.assign(second=DATA["truth"].mask(DATA.index % 2 == 0), gold=DATA["truth"].str.upper()[:30])
    fit_table(frame, *FEATURES, "--label", "second", "--verified", "gold")
    result = torch_adacrr.load("out/result.pt")
    assert result.annotators.votes.tolist() == [240, 120] and result.verified.sum() == 30
    assert "Annotators" in Path("out/report.html").read_text()

    wrong = DATA.index % 5 == 0
    fit_table(DATA.assign(label=2 * DATA["a"] + 0.01 * np.sin(DATA.index) + 50 * wrong))
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned["suspect"].tolist() == wrong.tolist() and np.allclose(cleaned["suggested"], 2 * DATA["a"], atol=0.02)
    assert "regression" in run("review", "out", status=2)


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (DATA, ["--text", "body"], "no column 'body'. Its columns are 'a', 'b', 'c', 'd', 'text', 'label', 'truth'"),
        (DATA, ["--seed", "1"], "one of --text"),
        (DATA, [*FEATURES, "--encoding", "klingon"], "--encoding"),
        (DATA, ["--features", "a", "text"], "row 1 (line 2): the column 'text' must hold plain numbers"),
        (DATA, [*FEATURES, "--id", "truth"], "an id of its own"),
        (DATA.assign(label=DATA["text"]), FEATURES, "may hold ids"),
        (DATA.assign(label="same"), FEATURES, "two classes"),
        (DATA, [*FEATURES, "--rename", "a=b", "--rename", "b=a"], "in a circle"),
        (DATA, [*FEATURES, "--rename", "topic 00"], "OLD=NEW"),
        (DATA, [*FEATURES, "--annotator", "truth", "--task", "multilabel"], "--annotator is for"),
        (DATA, [*FEATURES, "--verified", "truth", "--task", "multilabel"], "--verified is for classes"),
        (DATA, [*FEATURES, "--worksheet", "May"], "--worksheet is for a workbook"),
        (DATA, [*FEATURES, "--device", "abacus"], "--device"),
    ],
    ids=range(13),
)
def test_a_refusal_is_one_message_and_writes_nothing(fit_table, frame, options, words):
    printed = fit_table(frame, *options, status=2)
    assert words in printed and printed.count("\n") == 1 and not Path("out").exists()


def test_a_missing_extra_is_named_with_no_traceback():
    script = (
        "import sys; sys.modules['jinja2'] = None; import runpy; runpy.run_module('torch_adacrr', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script, "review", "out"], capture_output=True, text=True)
    assert done.returncode == 2 and 'pip install ".[app]"' in done.stderr and "Traceback" not in done.stderr


def test_labels_that_look_alike_are_reported_and_text_stays_text(fit_table):
    frame = DATA.assign(text="<script>alert(1)</script>")
    frame.loc[0, "label"] = "Topic 01 "
    assert "--rename 'Topic 01 =topic 01'" in fit_table(frame, status=2)
    assert "differ only by case" in fit_table(frame, "--text", "text", *FEATURES, "--task", "classification")
    report = Path("out/report.html").read_text()
    assert "&lt;script&gt;" in report and "<script" not in report


def test_a_failed_write_leaves_the_old_outputs_whole(fit_table, monkeypatch):
    fit_table(DATA)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left" in fit_table(DATA[:100], status=2)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_folder_of_format_1_opens_whole_and_a_newer_one_is_refused(run):
    shutil.copytree(Path(__file__).parents[1] / "format_3" / "folder", "out")
    run("review", "out", "--sheet", "sheet.csv")
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned["verified"].sum() == 30 == torch_adacrr.load("out/result.pt").audit.rows
    settings = json.loads(Path("out/settings.json").read_text())
    Path("out/settings.json").write_text(json.dumps(settings | {"format_version": 4}))
    assert "Upgrade" in run("review", "out", status=2)


def test_texts_are_embedded_once_and_an_empty_one_is_reported(run, fit_table, monkeypatch):
    options = ["--text", "text", "--model", need_model("sentence-transformers/all-MiniLM-L6-v2")]
    topics = {"food": "I cooked {} bowls of soup for dinner", "sport": "Our team scored {} goals in the match"}
    frame = pd.DataFrame(
        [(text.format(n), name) for name, text in topics.items() for n in range(30)], columns=["text", "label"]
    )
    frame.loc[3, "label"], frame.loc[7, "text"] = "sport", "  "
    assert "row 8 (line 9): its text is empty" in fit_table(frame, *options)
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned.index[cleaned["suspect"].eq(True)].tolist() == [3]
    assert cleaned.loc[7, ["suggested", "suspect"]].isna().all() and cleaned["left_out"].dropna().to_dict() == {
        7: "its text is empty"
    }

    embedded = []
    spy = encoders.Encoder(lambda texts: embedded.extend(texts) or np.ones((len(texts), 384)), {})
    monkeypatch.setattr(cache, "load_encoder", lambda _: spy)
    fit_table(pd.concat([frame[::-1], frame[:1].assign(text="Pancakes")]), "--text", "text")
    assert embedded == ["Pancakes"]


def test_a_folder_of_pictures(run, monkeypatch):
    rng = np.random.default_rng(0)
    for number in range(24):
        pixels = rng.integers(60, size=(32, 32, 3), dtype=np.uint8)
        pixels[:, ::8, 2 * (number % 2)] = 255
        folder = Path("photos", ["red", "blue"][number % 2 or number == 0])
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels if number % 2 else pixels.transpose(1, 0, 2)).save(folder / f"{number}.png")
    Path("photos/red/broken.jpg").write_bytes(b"not a picture")
    Image.new("1", (200, 200)).save("photos/red/huge.png")
    monkeypatch.setattr(pictures, "MOST_PIXELS", 30_000)
    printed = run("fit", "photos", "--out", "out", "--model", need_model("facebook/dinov2-small"))
    assert "broken.jpg: the file is damaged" in printed and "huge.png: the picture is over the limit" in printed
    cleaned = pd.read_csv("out/cleaned.csv", index_col="path")
    assert cleaned["suggested"]["blue/0.png"] == "red" and "data:image/jpeg" in Path("out/report.html").read_text()
    run("predict", "out", "photos/blue", "--out", "new.csv")
    assert pd.read_csv("new.csv")["predicted"].value_counts().to_dict() == {"blue": 12, "red": 1}


def test_a_space_after_each_comma_is_no_part_of_a_label(fit_table):
    Path("data.csv").write_text(tickets().drop(columns="text").to_csv(index=False).replace(",", ", "))
    fit_table(None, *FEATURES)
    assert torch_adacrr.load("out/result.pt").classes.tolist() == ["topic 00", "topic 01", "topic 02"]
