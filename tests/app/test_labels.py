"""The forms that labels come in, and their names."""

import json
import shlex
import tracemalloc
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_adacrr

from .conftest import FEATURES, right, tickets

DATA = tickets()
NAMES = np.array(["topic 00", "topic 01", "topic 02"])
TRUTH = np.searchsorted(NAMES, DATA["truth"])
TAGS = pd.DataFrame({"red": DATA["a"] > DATA["a"].median(), "round": DATA["d"] > DATA["d"].median()})


def votes(count, wrong=0.2, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((240, count)) < wrong, rng.integers(3, size=(240, count)), TRUTH[:, None])


@pytest.fixture
def fit_columns(run):
    def fit(columns, *options, status=0):
        DATA[list("abcd")].join(columns).to_csv("data.csv", index=False)
        printed = run("fit", "data.csv", *FEATURES, "--label", *columns, "--out", "out", *options, status=status)
        return printed, None if status else pd.read_csv("out/cleaned.csv")

    return fit


def counts(table):
    return np.eye(3, dtype=int)[table].sum(1)


@pytest.mark.parametrize(
    "matrix",
    [
        counts(votes(1)),
        counts(votes(1)).astype(bool),
        np.where(counts(votes(1)), "x", ""),
        counts(votes(5)),
        counts(votes(5)) / 5,
        counts(votes(3)) * np.arange(1, 241)[:, None],
    ],
    ids=["one-hot", "booleans", "crosses", "counts", "shares", "uneven counts"],
)
def test_a_column_for_each_class(run, fit_columns, matrix, request):
    columns, options = pd.DataFrame(matrix, columns=NAMES)[NAMES[::-1]], []
    if request.node.callspec.id == "uneven counts":
        assert "--columns-are classes" in fit_columns(columns, status=2)[0]
        options = ["--columns-are", "classes"]
    printed, cleaned = fit_columns(columns, *options)
    assert "a column for each class" in printed and right(cleaned, DATA["truth"]) > 0.97
    run("review", "out", "--sheet", "sheet.csv", "--batch", 5)
    pd.read_csv("sheet.csv").assign(answer="topic 01").to_csv("sheet.csv", index=False)
    assert "5 answers read" in run("review", "out", "--sheet", "sheet.csv", "--batch", 0)


@pytest.mark.parametrize("classes", [2, 3])
def test_columns_of_numbers_that_agree_stay_votes(fit_columns, classes):
    columns = pd.DataFrame(votes(3) % classes, columns=["ann", "bo", "cy"])
    assert classes > 2 or "--columns-are annotators or --task multilabel" in fit_columns(columns, status=2)[0]
    printed, cleaned = fit_columns(columns, *["--columns-are", "annotators"] * (classes == 2))
    assert right(cleaned, TRUTH % classes) > 0.95 and "Warning" not in printed


def test_rules_that_each_vote_for_one_class_and_ratings_in_halves_stay_votes(fit_columns):
    rules = pd.DataFrame({"ann": np.where(TRUTH == 0, 1, np.nan), "bo": np.where(TRUTH > 0, 0, np.nan)})
    assert right(fit_columns(rules, "--columns-are", "annotators")[1], TRUTH == 0) > 0.95
    assert right(fit_columns(pd.DataFrame(votes(3) + 2.5, columns=["ann", "bo", "cy"]))[1], TRUTH + 2.5) > 0.95


def test_a_column_for_each_tag(run, fit_columns):
    given = TAGS.astype(int)
    far = DATA["a"].nlargest(6).index
    given.loc[far, "red"] = 0
    printed, cleaned = fit_columns(given, "--task", "multilabel")
    assert "2 tags" in printed and (cleaned["suggested_red"] == TAGS["red"]).mean() > 0.95
    assert cleaned["suspect"][far].all() and all("red" in json.loads(tags) for tags in cleaned["suspect_tags"][far])
    assert "holds tags" in run("review", "out", status=2) and "have a tag" in Path("out/report.html").read_text()
    run("predict", "out", "data.csv", "--out", "new.jsonl")
    assert (
        pd.read_json("new.jsonl", lines=True)["predicted"].map(lambda own: "red" in own) == TAGS["red"]
    ).mean() > 0.85

    opposed = pd.DataFrame({"red": DATA["a"] > DATA["a"].quantile(0.4), "blue": DATA["a"] < DATA["a"].quantile(0.6)})
    assert "2 tags" in fit_columns(opposed)[0]


@pytest.mark.parametrize("write", ["|".join, ", ".join, " ".join, json.dumps, str, lambda tags: str(np.array(tags))])
def test_one_column_that_lists_the_tags(fit_columns, write):
    column = pd.DataFrame({"tags": [write(TAGS.columns[row].tolist()) for row in TAGS.to_numpy()]})
    cleaned = fit_columns(column, "--task", "multilabel")[1]
    assert torch_adacrr.load("out/result.pt").given.tolist() == TAGS.astype(int).to_numpy().tolist()
    assert (cleaned["suggested"].fillna("").str.contains("red") == TAGS["red"]).mean() > 0.95


def test_what_may_be_joined_tags_is_refused(fit_columns):
    column = pd.DataFrame({"tags": ["|".join(TAGS.columns[row]) for row in TAGS.to_numpy()]})
    assert "'red|round' may list tags, or be one class. Pass --task multilabel" in fit_columns(column, status=2)[0]


@pytest.mark.parametrize("format", ["csv", "parquet", "json"])
def test_a_label_in_a_list_and_a_list_of_votes(fit_table, format):
    lists = [[label] * (row % 10 > 0) for row, label in enumerate(DATA["label"])]
    lists[1] = ["topic 00", "topic 01"]
    for labels, words in ((lists, "25 rows without a label"), (NAMES[votes(3)].tolist(), "a list of votes")):
        save = getattr(DATA.assign(label=labels), f"to_{format}")
        save(f"data.{format}", index=False, **({"orient": "records"} if format == "json" else {}))
        assert words in fit_table(None, path=f"data.{format}")
        assert right(getattr(pd, f"read_{format}")(f"out/cleaned.{format}"), DATA["truth"]) > 0.97


@pytest.mark.parametrize("options", [(), ("--id", "text")], ids=["by content", "by id"])
def test_a_row_for_each_vote(run, fit_table, options):
    table, noise = votes(5), np.random.default_rng(1).normal(size=(240, 4))
    weak = DATA.assign(**{name: DATA[name] + 6 * noise[:, at] for at, name in enumerate("abcd")})
    frame = weak.loc[weak.index.repeat(5)].assign(worker=list("vwxyz") * 240, label=NAMES[table.ravel()])
    frame = frame.sample(frac=1, random_state=0)
    assert "--annotator, such as 'worker'" in fit_table(frame)
    options = ["--text", "text", *FEATURES, "--annotator", "worker", *options]
    printed = fit_table(pd.concat([frame, frame[:1]]), *options)
    assert "240 items, with 1,200 votes from 5 annotators" in printed and "Left out 1 vote" in printed
    cleaned = pd.read_csv("out/cleaned.csv")[:-1]
    assert right(cleaned, frame["truth"]) >= (counts(table).argmax(1) == TRUTH).mean() - 0.02
    assert (cleaned["suspect"] == (cleaned["label"] != cleaned["truth"])).mean() > 0.97

    run("review", "out", "--sheet", "sheet.csv", "--batch", 30)
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(answer=sheet["text"].map(DATA.set_index("text")["truth"])).to_csv("sheet.csv", index=False)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    fair = torch_adacrr.load("out/result.pt").audit.rows  # which counts near-copies once
    fit_table(frame[::-1], *options)
    verified = pd.read_csv("out/cleaned.csv").query("verified")
    assert len(verified) == 150 and set(verified["text"]) == set(sheet["text"])
    assert torch_adacrr.load("out/result.pt").audit.rows == fair >= 28


def test_whole_numbers_are_a_quantity_or_classes(fit_columns):
    ages = (45 + 7 * DATA["d"] / DATA["d"].std()).round().astype(int)
    assert "--task regression" in fit_columns(pd.DataFrame({"age": ages}), status=2)[0]
    printed, cleaned = fit_columns(pd.DataFrame({"age": ages}), "--task", "regression")
    assert "for a regression" in printed and cleaned["suspect"].mean() < 0.05
    assert "24 classes" in fit_columns(pd.DataFrame({"code": np.arange(240) % 24}))[0]
    assert "--task classification" in fit_columns(pd.DataFrame({"code": 100 + np.arange(240) % 24}), status=2)[0]


@pytest.mark.parametrize(("slip", "classes"), [("1.", [0, 1, 2]), ("1.5", ["0", "1", "1.5", "2"])])
def test_one_mistyped_class_number_makes_no_regression(fit_columns, slip, classes):
    fit_columns(pd.DataFrame({"label": [slip, *map(str, TRUTH[1:])]}))
    assert torch_adacrr.load("out/result.pt").classes.tolist() == classes


def test_spellings_and_refusals_are_reported_with_options_that_mend_them(fit_table):
    labels = DATA["label"].str.replace("topic 02", "café").tolist()
    labels[:12] = ["topic 00.", "**Topic 01**", "I can't tell.", "-"] * 3
    labels[100:] = [unicodedata.normalize("NFD", label) for label in labels[100:]]
    printed = fit_table(DATA.assign(label=labels))
    assert "differ only in Unicode" in printed and "1 rare or unlikely label" in printed and "7 classes" in printed
    offered = [
        part for line in printed.splitlines() if "--rename" in line for part in shlex.split(line.rpartition("pass ")[2])
    ]
    for options in (offered, []):  # the folder remembers them
        printed = fit_table(None, *FEATURES, *options)
        assert "3 classes" in printed and "6 rows without a label" in printed and "Warning" not in printed


def test_a_renaming_reaches_earlier_answers_and_the_sheet(run, fit_table):
    def verified():
        run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
        return pd.read_csv("out/cleaned.csv").query("verified")["suggested"]

    fit_table(DATA)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 40)
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(answer=DATA["truth"][sheet["position"]].str.upper().tolist()).to_csv("sheet.csv", index=False)
    before, answers = verified(), Path("out/answers.jsonl").read_bytes()
    options = ["--text", "text", *FEATURES, "--rename"]
    for pair, names in [
        ("topic 00=<=50K", {"topic 00": "<=50K"}),
        ("<=50K=topic 01", {"topic 00": "topic 01"}),
        ("topic 00=topic 00", {}),
    ]:
        fit_table(None, *options, pair)
        assert verified().equals(before.replace(names)) and torch_adacrr.load("out/result.pt").audit.rows == 40
    fit_table(DATA.replace("topic 02", "new"), *options, "topic 02=new")  # it was renamed in the table itself
    assert verified().equals(before.replace("topic 02", "new")) and Path("out/answers.jsonl").read_bytes() == answers


def test_memory_does_not_grow_with_the_longest_label(fit_table):
    frame, peaks = pd.concat([DATA] * 10, ignore_index=True), []
    frame["a"] += np.arange(len(frame)) / 1e4
    fit_table(DATA)
    for length in (10, 201, 4000):
        frame.loc[5, "label"] = "x" * length
        tracemalloc.start()
        printed = fit_table(frame)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert max(peaks) < 1.3 * peaks[0] and "were read as no label, in row 6 (line 7)" in printed


def test_a_kept_target_comes_back_exactly_even_if_the_result_is_in_float32(fit_table, monkeypatch):
    from torch_adacrr.app.folder import rows

    monkeypatch.setattr(
        rows, "fit_quietly", lambda X, y, **options: (torch_adacrr.fit(X, np.float32(y), **options), [])
    )
    fit_table(DATA.assign(label=1000.123456789 + DATA["a"] + np.sin(DATA.index)))
    kept = pd.read_csv("out/cleaned.csv", dtype=str).query("suspect == 'False'")
    assert len(kept) > 200 and kept["suggested"].equals(kept["label"])


def test_a_common_refusal_is_reported_and_a_rare_one_of_two_classes_is_not(fit_table):
    assert "unlikely label" in fit_table(DATA.assign(label=DATA["label"].mask(DATA.index < 30, "I'm sorry, I can't.")))
    assert "unlikely label" not in fit_table(DATA.assign(label=np.where(DATA["a"].rank() < 8, "fraud", "fine")))


def test_one_tag_and_rows_that_are_left_out(run, fit_table):
    frame = DATA.assign(label=TAGS["red"].astype(int).mask(DATA.index == 1), b=DATA["b"].mask(DATA.index == 0))
    fit_table(frame, *FEATURES, "--task", "multilabel")
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned["confidence"].isna().tolist() == [row < 2 for row in range(240)]
    assert (cleaned["suggested_label"] == TAGS["red"]).mean() > 0.9
    run("predict", "out", "data.csv", "--out", "new.parquet")
