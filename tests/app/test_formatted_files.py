"""Encodings, formatted numbers and the stored table, and what the outputs say of values and votes."""

import datetime
import io
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import torch_adacrr
from torch_adacrr.app import upgrade
from torch_adacrr.app.folder.folder import Folder
from torch_adacrr.app.reading.cells import parse_numbers, read_numbers
from torch_adacrr.app.reading.numbers import as_vector
from torch_adacrr.app.reading.sources import read_table

from .conftest import FEATURES, new_session, tickets

DATA = tickets()


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,276.38", "12", "(2.15)", "-1,000,000"], [1276.38, 12, -2.15, -1e6]),
        (["1.276,38", "2,5", "1.000", "1\u202f276,38 €"], [1276.38, 2.5, 1000, 1276.38]),
        (["$1276.38", "-$3.50", "($1,200.00)", "1'276.38", "12.5%"], [1276.38, -3.5, -1200, 1276.38, 0.125]),
        (["$1,276", "$980", " $ -   "], [1276, 980, 0]),
        (["1.276", "3.141", "1e-3", ""], [1.276, 3.141, 0.001, np.nan]),
        (["12,34,567.5", "1,276", ".5", "\u22124"], [1234567.5, 1276, 0.5, -4]),
        (["0,125", "1,276", "2,15-"], [0.125, 1.276, -2.15]),
    ],
)
def test_numbers_as_spreadsheets_format_them(cells, numbers):
    found, odd = parse_numbers(cells)
    assert not odd and np.allclose(found, numbers, equal_nan=True)


def test_a_number_with_two_readings_or_none_is_odd(fit_table):
    assert parse_numbers(["1,276", "980", "3 kg", "1,2,3", "(4"])[1] == [0, 2, 3, 4]
    assert parse_numbers(["1.276", "3.141", "2,5"])[1] == [2]
    assert "thousands or decimals" in fit_table(DATA.assign(a="1,276"), *FEATURES, status=2)


def test_formatted_prices_give_the_clean_result_and_no_impossible_value(fit_table):
    prices = (1000 * (DATA["a"] - DATA["a"].quantile(0.2)).clip(0) + 10 + 9 * np.sin(DATA.index)).round(2)
    prices[DATA["a"].nsmallest(8).index] = 90_000.5
    fit_table(DATA.assign(label=prices), *FEATURES)
    clean = pd.read_csv("out/cleaned.csv")
    assert torch_adacrr.load("out/result.pt").fitted.min() < 0 < clean[["suggested", "fitted"]].min().min()
    fit_table(DATA.assign(label=prices.map("${:,.2f}".format)), *FEATURES)
    assert pd.read_csv("out/cleaned.csv")["suggested"].equals(clean["suggested"])


def test_vectors_as_programs_print_them():
    values = np.linspace(-1, 1, 33, dtype="f4")
    texts = [str(values), repr(values), str(torch.tensor(values)), str(list(values)), repr(values[None])]
    for text in [*texts, str(torch.tensor(values, requires_grad=True)), str(torch.tensor(values).half())]:
        assert np.allclose(as_vector(text), values, atol=1e-3), text
    assert not len(as_vector(str(np.ones(2000))))


def test_bytes_that_do_not_decode_name_their_line_and_the_option(fit_table, run):
    with pytest.raises(ValueError, match=r"Line 3 .*--encoding"):
        read_table("a,b\né,1\né".encode()[:-1], "csv", ["a"])
    DATA.assign(text="¡¡¡¡Hola").to_csv("data.csv", index=False, encoding="cp1252")
    assert "Line 2 " in fit_table(None, status=2)
    fit_table(None, "--text", "text", *FEATURES, "--encoding", "cp1252")
    assert pd.read_csv("out/cleaned.csv", encoding="cp1252")["text"][0] == new_session().rows.shown[0] == "¡¡¡¡Hola"
    assert read_table("a\né".encode("utf-8-sig"), "csv", ["a"], None, "cp1252").column("a") == ["é"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_folder_that_kept_the_raw_file_is_migrated_once(fit_table, encoding):
    fit_table(frame := DATA.assign(text="déjà " + DATA["text"]))
    before, saved = new_session(), json.loads(Path("out/settings.json").read_text())
    snapshot, raw = Path("out", saved["snapshot"]), frame.to_csv(index=False).encode(encoding)
    np.savez(snapshot, keys=np.load(snapshot)["keys"], table=np.frombuffer(raw, np.uint8))
    Path("out/settings.json").write_text(json.dumps(saved | {"format_version": 2}))
    after = new_session()
    assert after.rows.shown == before.rows.shown and after.fits.latest.queue == before.fits.latest.queue
    assert "table" not in np.load(snapshot) and json.loads(Path("out/settings.json").read_text()) == saved


def test_a_workbooks_times_are_stored_whole(fit_table):
    times = [datetime.datetime(2020, 1, 2, 3), datetime.time(4, 5), datetime.timedelta(hours=30)]
    book = openpyxl.Workbook()
    for cells in [[*DATA, *"xyz"], *([*row, *times] for row in DATA.itertuples(index=False))]:
        book.active.append(cells)
    book.save("data.xlsx")
    fit_table(None, path="data.xlsx")
    assert Folder.open(Path("out")).table.rows[0][-3:] == times


def test_a_workbook_that_spans_too_many_cells_is_refused():
    book = openpyxl.Workbook()
    book.active.cell(1, 1, "a"), book.active.cell(100_000, 1000, 1)
    book.save(content := io.BytesIO())
    with pytest.raises(ValueError, match="cells for a workbook"):
        read_table(content.getvalue(), "xlsx", ["a"])


def test_full_width_letters_are_one_class_and_any_column_may_clash(fit_table):
    labels = DATA["label"].where(DATA.index % 9 > 0, DATA["label"].str.replace("topic", "ｔｏｐｉｃ"))
    assert "adacrr_" in fit_table(DATA.assign(label=labels, confidence="mine"))
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned["suggested"].nunique() == 3 and cleaned["adacrr_confidence"].between(0, 1).all()
    assert (cleaned["confidence"] == "mine").all()


def test_tied_votes_change_nothing_and_agreement_is_not_called_accuracy(run):
    other = DATA["truth"].where(DATA.index % 4 > 0, DATA["truth"].shift(1, fill_value="topic 00"))
    DATA.assign(ann=DATA["truth"], bo=other).to_csv("data.csv", index=False)
    run("fit", "data.csv", *FEATURES, "--label", "ann", "bo", "--out", "out")
    tied = pd.read_csv("out/cleaned.csv").query("ann != bo and suggested == ann")
    assert len(tied) > 20 and not tied["changed"].any() and not tied["suspect"].any()
    assert torch_adacrr.load("out/result.pt").annotators.measure == "agreement"
    assert Path("out/report.html").read_text().count("none checked") == 2

    session = new_session()
    rows = session.fits.latest.queue[:40]
    session.file.add(DATA["truth"][rows].to_dict(), "page", session.fits.latest.given)
    run("fit", "data.csv", *FEATURES, "--label", "ann", "bo", "--out", "out")
    shown = re.findall(r"([\d.]+)% of 40 \(", Path("out/report.html").read_text())
    assert list(map(float, shown)) == pytest.approx([100, 100 * (other == DATA["truth"])[rows].mean()], abs=0.6)
    assert torch_adacrr.load("out/result.pt").annotators.measure == "accuracy"


def test_the_app_imports_only_public_names():
    for path in Path(torch_adacrr.__file__).parent.glob("app/**/*.py"):
        assert not re.findall(
            r"^\s*(?:from|import) (?:torch_adacrr|\.*)\S*\._\w|^\s*from \.+_\w", path.read_text(), re.M
        )


def test_the_other_columns_show_whether_a_point_parts_thousands(fit_table, run):
    clean = DATA.assign(a=(900 + 200 * DATA["a"]).round().astype(int))
    fit_table(clean, *FEATURES)
    expected = torch_adacrr.load("out/result.pt").weight
    grouped = clean.assign(a=clean["a"].map("{:,}".format).str.replace(",", "."))
    grouped.to_csv("data.csv", sep=";", decimal=",", index=False)
    run("fit", "data.csv", "--label", "label", *FEATURES, "--out", "other")
    torch.testing.assert_close(torch_adacrr.load("other/result.pt").weight, expected)
    grouped[["a", "label"]].to_csv("data.csv", sep=";", index=False)
    refusal = run("fit", "data.csv", "--label", "label", "--features", "a", "--out", "third", status=2)
    assert "thousands or decimals" in refusal


def test_an_older_folder_keeps_its_reading_of_a_point():
    settings = SimpleNamespace(format="csv", columns=["a"], worksheet=None)
    for content in (b"a;b\n1.369;0,5\n725;2,25\n", b"a;b\n1.369;x\n725;y\n"):
        assert read_numbers(upgrade.table({"table": content}, [], settings)[0], "a").tolist() == [1.369, 725]


def test_counts_with_blanks_are_counts_and_vectors_in_one_column_are_refused(fit_table, run):
    codes = DATA["label"].astype("category").cat.codes.to_numpy()
    counts = pd.DataFrame(2 * np.eye(3)[codes] + np.eye(3)[np.roll(codes, 1)], columns=list("xyz"))
    DATA.join(counts.where(counts > 0)).to_csv("data.csv", index=False)
    assert "a column for each class" in run("fit", "data.csv", "--label", *"xyz", *FEATURES, "--out", "counts")
    for vectors in (np.eye(3, dtype=int)[codes], counts.to_numpy() / 3):
        assert "must then be columns" in fit_table(DATA.assign(label=vectors.tolist()), *FEATURES, status=2)


def test_minus_one_among_tags_is_a_gap(run):
    tags = (DATA[list("abc")] > 0).astype(int).add_prefix("is_")
    DATA.join(tags.mask(np.eye(240, 3, dtype=bool), -1)).to_csv("data.csv", index=False)
    run("fit", "data.csv", "--label", *tags, *FEATURES, "--out", "out", "--task", "multilabel")
    assert (torch_adacrr.load("out/result.pt").given < 0).sum() == 3


def test_a_run_without_the_ids_does_not_cost_the_audit(fit_table):
    data, audits = DATA.assign(id=DATA.index), []
    fit_table(data, *FEATURES, "--id", "id")
    folder = Folder.open(Path("out"))
    rows = folder.rows.fair_order[:40].tolist()
    folder.answers.add(data["truth"][rows].to_dict(), "page", data["label"].tolist())
    for options in (["--id", "id"], [], ["--id", "id"]):
        fit_table(data, *FEATURES, *options)
        audits.append(torch_adacrr.load("out/result.pt").audit)
    assert audits[0].rows == 40 and audits[1] is None and audits[2] == audits[0]
    assert "<dt>Rows</dt>" in Path("out/report.html").read_text()


def test_an_answer_may_be_a_new_class_that_looks_like_a_gap(fit_table):
    fit_table(DATA, *FEATURES)
    result = Folder.open(Path("out")).rows.fit({3: "N/A", 4: "None"}, picked={3})[0]
    assert result.suggested[3:5].tolist() == ["N/A", "None"] and result.verified[3:5].all()
