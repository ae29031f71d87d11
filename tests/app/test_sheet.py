from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import torch_adacrr

from .conftest import FEATURES, tickets

DATA = tickets().assign(text=lambda frame: "note " + frame.index.astype(str) + " of many")


def read_sheet(**options):
    return pd.read_csv("sheet.csv", dtype=str, keep_default_na=False, **options)


@pytest.fixture
def review(run):
    return lambda batch=40, *more, status=0: run(
        "review", "out", "--sheet", "sheet.csv", "--batch", batch, *more, status=status
    )


def answer_all(frame=DATA):
    sheet = read_sheet()
    sheet["answer"] = frame["truth"].to_numpy()[sheet["position"].astype(int)]
    sheet.to_csv("sheet.csv", index=False)
    return sheet


@pytest.mark.parametrize("options", [(), FEATURES, (*FEATURES, "--id", "text")], ids=["texts", "numbers", "ids"])
def test_sorted_data_keeps_its_answers_its_sheet_and_its_audit(fit_table, review, options):
    fit_table(DATA, *options)
    review()
    checked = set(DATA["text"][answer_all()["position"].astype(int)])
    fit_table(DATA.sample(frac=1, random_state=0), *options)
    review()
    cleaned = pd.read_csv("out/cleaned.csv").query("verified")
    assert set(cleaned["text"]) == checked and (cleaned["suggested"] == cleaned["truth"]).all()
    assert torch_adacrr.load("out/result.pt").audit.rows == 40 and len(read_sheet()) == 80

    assert "40 answers belong to rows that are not" in fit_table(DATA[~DATA["text"].isin(checked)], *options)
    fit_table(DATA, *options)
    assert set(pd.read_csv("out/cleaned.csv").query("verified")["text"]) == checked


def test_an_id_keeps_an_answer_when_the_row_changes(fit_table, review):
    fit_table(DATA, *FEATURES, "--id", "text")
    review()
    answer_all()
    review()
    fit_table(DATA.assign(a=DATA["a"] + 1), *FEATURES, "--id", "text")
    assert pd.read_csv("out/cleaned.csv")["verified"].sum() == 40


def test_a_sorted_header_a_torn_line_and_could_not_tell(fit_table, review):
    fit_table(DATA)
    review()
    Path("out/answers.jsonl").write_text('{"content": "ab')
    sheet = answer_all()
    sheet.loc[0, "answer"] = "?"
    Path("sheet.csv").write_text("\n".join(sorted(sheet.to_csv(index=False).splitlines())))
    assert "40 answers read" in review()
    assert "1 lines of out/answers.jsonl are incomplete" in review()
    assert torch_adacrr.load("out/result.pt").verified.sum() == 39 and (read_sheet()["answer"] != "").sum() == 40


@pytest.mark.parametrize(
    ("encoding", "note"),
    [
        ("cp1252", "déjà vu"),
        ("cp1251", "проверить"),
        ("shift_jis", "確認"),
        ("utf-16", "=A1&確認"),
    ],
)
def test_a_reviewers_cells_come_back_as_they_were(fit_table, review, encoding, note):
    fit_table(DATA)
    review()
    answer_all().assign(note=note, amount="007").to_csv("sheet.csv", sep=";", index=False, encoding=encoding)
    review(40, "--encoding", encoding)
    sheet = read_sheet(encoding=encoding, sep=";")
    assert len(sheet) == 80 and set(sheet["note"][:40]) == {note} and set(sheet["amount"][:40]) == {"007"}


def test_a_new_sheet_has_the_datas_semicolons(fit_table, review):
    DATA.to_csv("data.csv", sep=";", index=False)
    fit_table(None)
    review()
    assert Path("sheet.csv").read_bytes().startswith(b"\xef\xbb\xbfposition;text;")


def test_csv_under_the_name_of_a_workbook_is_read_and_stays_csv(run, fit_table, review):
    fit_table(DATA)
    review(10)
    pd.read_csv("sheet.csv").assign(answer=DATA["truth"][0]).to_csv("sheet.xlsx", index=False)
    assert "10 answers read" in run("review", "out", "--sheet", "sheet.xlsx", "--batch", 5)
    assert len(pd.read_csv("sheet.xlsx")) == 15


def test_a_sheet_that_ends_in_xlsx_is_a_workbook(run, fit_table):
    fit_table(DATA.assign(text="=" + DATA["text"]))
    run("review", "out", "--sheet", "sheet.xlsx", "--batch", 30)
    book = openpyxl.load_workbook("sheet.xlsx")
    for position, _, _, answer in book.active.iter_rows(min_row=2):
        answer.value = DATA["truth"][position.value]
    book.active["F2"], book.create_sheet("mine")["A1"] = "=1+1", "kept"
    book.save("sheet.xlsx")
    assert "30 answers read" in run("review", "out", "--sheet", "sheet.xlsx", "--batch", 20)
    book = openpyxl.load_workbook("sheet.xlsx")
    lines = list(book.active.iter_rows(min_row=2))
    assert [(line[1].value, line[1].data_type) for line in lines] == [
        (f"=note {line[0].value} of many", "s") for line in lines
    ]
    assert len(lines) == 50 and book.active["F2"].data_type == "f" and book["mine"]["A1"].value == "kept"
    assert pd.read_csv("out/cleaned.csv")["verified"].sum() == 30
