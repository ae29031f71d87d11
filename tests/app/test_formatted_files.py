"""Encodings, formatted numbers and the stored table, and what the outputs say of values and votes."""

import datetime
import io
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import torch_adacrr
from torch_adacrr.app.folder.folder import Folder
from torch_adacrr.app.reading.cells import parse_numbers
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
