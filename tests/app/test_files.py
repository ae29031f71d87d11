"""Tables in each format: reading them, writing them back, and their limits."""

import datetime
import gzip
import json
import os
import stat
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.files import OVERSIZED
from torch_adacrr.app.reading import parquet
from torch_adacrr.app.reading.sources import read_table
from torch_adacrr.app.reading.workbook import open_workbook, workbook_content
from torch_adacrr.app.reading.writing import table_content

from .conftest import FEATURES, as_format_1, right, tickets, with_vectors

DATA = tickets()
NAMES = ["topic 00", "topic 01", "topic 02"]
VECTORS = ["--embedding", "vector"]


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_reading_is_told_before_the_result(fit_table):
    printed = fit_table(DATA.assign(label=DATA["label"].mask(DATA.index < 5)))
    told, counts = printed.partition("torch_adacrr classification")[0], DATA["label"][5:].value_counts()
    assert "Read 240 rows of data.csv as CSV, with commas" in told and "5 rows without a label" in told
    assert all(f"{name!r} {count}" in told for name, count in counts.items()) and "Warning" not in printed


@pytest.mark.parametrize(
    ("name", "save", "cleaned", "read"),
    [
        ("data.csv.gz", lambda frame, path: frame.to_csv(path, index=False), "csv", pd.read_csv),
        ("data.tsv", lambda frame, path: frame.to_csv(path, index=False, sep="\t"), "tsv", pd.read_table),
        ("data.txt", lambda frame, path: frame.to_csv(path, index=False, sep="\t"), "tsv", pd.read_table),
        ("data.xlsx", lambda frame, path: frame.to_excel(path, index=False, startrow=2), "xlsx", pd.read_excel),
        ("data.json", lambda frame, path: frame.to_json(path, orient="records", indent=2), "json", pd.read_json),
        ("data.json.gz", lambda frame, path: frame.to_json(path, orient="records"), "json", pd.read_json),
        (
            "data.json",
            lambda frame, path: frame.to_json(path, orient="table", index=False),
            "json",
            lambda path: pd.DataFrame(json.loads(path.read_text())["data"]),
        ),
        (
            "data.json",
            lambda frame, path: frame.to_json(path, orient="records", lines=True),
            "jsonl",
            lambda path: pd.read_json(path, lines=True),
        ),
    ],
    ids=["gzip", "tsv", "txt", "xlsx", "array", "gzipped array", "wrapped array", "lines"],
)
def test_each_format_gives_the_result_of_csv_and_comes_back_as_itself(run, fit_table, name, save, cleaned, read):
    fit_table(DATA)
    expected = pd.read_csv("out/cleaned.csv")
    save(DATA, name)
    fit_table(None, path=name)
    (path,) = Path("out").glob("cleaned.*")
    assert path.suffix == f".{cleaned}"
    pd.testing.assert_frame_equal(read(path), expected)
    assert "40 rows are waiting" in run("review", "out", "--sheet", "sheet.csv", "--batch", 40)


@pytest.mark.parametrize(
    ("delimiter", "encoding", "end"),
    [(";", "utf-8-sig", "\r\n"), ("\t", "utf-16", "\r\n"), ("|", "cp1252", "\n"), (",", "utf-8", "\r")],
)
def test_a_csv_file_keeps_each_line_as_it_was(delimiter, encoding, end):
    lines = [["a", '"text"'], ["007", '"=1+1"'], [" 1e3", '"two\nlines, ""café"""'], ["-0.50", "+x "]]
    lines = [delimiter.join(line) for line in lines]
    table = read_table((end.join(lines) + end).encode(encoding), "csv", ["a", "text"], None, encoding)
    expected = "".join(f"{line}{delimiter}{cell}{end}" for line, cell in zip(lines, "n123", strict=True))
    assert table_content(table, {"n": [1, 2, 3]}, Path("out.csv")) == expected.encode(encoding)


@pytest.mark.parametrize("seed", range(5))
def test_any_quoted_table_is_read_exactly(seed):
    rng = np.random.default_rng(seed)
    pieces = ['"', "x", " ", "\n", ",", ";", "é", "\x85", "''"]
    frame = pd.DataFrame({name: ["w" + "".join(rng.choice(pieces, 4)) for _ in range(60)] for name in "uvw"})
    for delimiter in ",;\t":
        table = read_table(frame.to_csv(index=False, sep=delimiter).encode(), "csv", ["u"])
        assert table.rows == frame.to_numpy().tolist()


def test_stray_quotes_between_tabs_cost_no_row(fit_table):
    frame = DATA.copy()
    frame.loc[[20, 90, 150], "text"] = ['"Never again, I said', '"Fine" he said', 'the screen is 15"']
    Path("data.tsv").write_text("\n".join("\t".join(map(str, row)) for row in [frame.columns, *frame.to_numpy()]))
    assert "on line 22, 92" in fit_table(None, path="data.tsv")
    assert pd.read_table("out/cleaned.tsv")["text"].tolist() == frame["text"].tolist()


def test_stray_quotes_in_one_line_do_not_join_its_cells():
    assert read_table(b'u\tv\tw\n"one\ttwo"\tthree', "tsv", ["u"]).rows == [['"one', 'two"', "three"]]


def test_rows_that_a_quote_may_have_swallowed_between_commas_are_reported():
    lines = ["text,label", '"oops,a', *["plain,b"] * 8, 'an inch",a', "last,b"]
    assert "9 more lines" in read_table("\n".join(lines).encode(), "csv", ["label"]).notes.warnings[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1,2,3,4,one, two,topic 00,topic 00", "there must be 7 cells"),
        ('1,2,3,4,"open, and on,topic 00,topic 00', "a quotation mark is not closed"),
        ("1,2 kg,3,4,text,topic 00,topic 00", "the column 'b' must hold plain numbers"),
    ],
)
def test_one_odd_line_is_left_out_and_many_are_refused(fit_table, line, words):
    lines = DATA.to_csv(index=False).splitlines()
    Path("data.csv").write_text("\n".join([*lines[:8], line, *lines[8:]]))
    assert f"Left out row 8 (line 9): {words}" in fit_table(None)
    cleaned = pd.read_csv("out/cleaned.csv")
    assert cleaned["suggested"].isna().tolist() == [row == 7 for row in range(241)]
    assert right(cleaned.drop(7), DATA["truth"]) > 0.97
    Path("data.csv").write_text("\n".join([*lines, *[line] * 20]))
    assert words in fit_table(None, status=2)


def test_json_comes_back_valid_and_odd_records_cost_only_themselves(run, fit_table):
    records = with_vectors(DATA).assign(score=np.nan).to_dict("records")
    records[3] |= {"vector": [1.0], "id": "x", "deep": {"scores": [float("inf")]}}
    lines = [json.dumps({"id": row} | record) for row, record in enumerate(records)]
    Path("data.jsonl").write_text("\n".join([*lines, '{"label": "topic 0']))
    printed = fit_table(None, *VECTORS, path="data.jsonl")
    assert "row 4 (line 4): the column 'vector'" in printed and "row 241 (line 241): it must be one whole" in printed
    cleaned = [strict_json(line) for line in Path("out/cleaned.jsonl").read_text().splitlines()]
    assert [row for row, record in enumerate(cleaned) if record["suggested"] is None] == [3, 240]
    for name in ("new.json", "new.parquet", "new.xlsx", "new.csv.gz"):
        run("predict", "out", "data.jsonl", "--out", name)
    predicted = [record["predicted"] for record in strict_json(Path("new.json").read_text())]
    for frame in (pd.read_parquet("new.parquet"), pd.read_excel("new.xlsx"), pd.read_csv("new.csv.gz")):
        assert frame["predicted"].dropna().tolist() == [label for label in predicted if label]
    assert pd.read_parquet("new.parquet")["id"][:5].tolist() == ["0", "1", "2", "x", "4"]


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        ('{"rows": [\n{"a": 1},\n{"a": 2}\n]}', [1, 2]),
        ('{"a": 1, "spans": [{"a": 5}]}\n', [1]),
        ('{"a": 1\n{"a": 2}\n{"a": 3}\n', [None, 2, 3]),
        ('\n [{"a": 1}, 7]', [1, None]),
    ],
)
def test_a_json_document_is_told_from_json_lines(text, cells):
    assert read_table(text.encode(), "json", ["a"]).column("a") == cells


def test_a_workbook_keeps_its_types_and_text_never_becomes_a_formula(run, fit_table):
    book, texts = openpyxl.Workbook(), ["=1+1", "007", "#N/A", "bell_x0007_"]
    book.active.append(["Notes about the export"])
    for title in ("May", "June"):
        worksheet = book.create_sheet(title)
        worksheet.append([*DATA.columns, "when"])
        for row, cells in enumerate(DATA.assign(text=texts * 60, label="=" + DATA["label"]).to_numpy().tolist(), 2):
            worksheet.append([*cells, datetime.datetime(2024, 5, 1, 12)])
            worksheet.cell(row, 5).data_type = worksheet.cell(row, 6).data_type = "s"
    book.save("data.xlsx")
    assert "'June' has those columns too. Choose one with --worksheet" in fit_table(None, path="data.xlsx")
    assert "Warning" not in fit_table(None, "--text", "text", *FEATURES, "--worksheet", "June", path="data.xlsx")
    lines = list(openpyxl.load_workbook("out/cleaned.xlsx")["June"].iter_rows(min_row=2))
    assert [line[4].value for line in lines[:4]] == texts and lines[0][7].value == datetime.datetime(2024, 5, 1, 12)
    assert {"".join(cell.data_type for cell in line) for line in lines} == {"nnnnsssdsnbbbns"}


def test_hugging_face_shards_show_names_and_keep_numbers(run, fit_table):
    numbers = DATA["label"].map({name: 2 - at for at, name in enumerate(NAMES)}).mask(DATA.index < 6, -1)
    features = {"label": {"names": NAMES[::-1], "_type": "ClassLabel"}}
    table = pa.Table.from_pandas(with_vectors(DATA).assign(label=numbers))
    table = table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    Path("set/data").mkdir(parents=True)
    for at, name in enumerate(["test-00000-of-00001", "train-00000-of-00002", "train-00001-of-00002"]):
        pq.write_table(table.slice(80 * at, 80), f"set/data/{name}.parquet")
    printed = fit_table(None, *VECTORS, path="set")
    assert "Joined 3 shards" in printed and "6 rows without a label" in printed and "3 classes" in printed
    cleaned = pd.read_parquet("out/cleaned.parquet")
    assert (cleaned["suggested_name"] == DATA["truth"]).mean() > 0.97 and "topic 01" in Path(
        "out/report.html"
    ).read_text()
    assert [NAMES[2 - number] for number in cleaned["suggested"]] == cleaned["suggested_name"].tolist()
    assert cleaned["split"].tolist() == ["test"] * 80 + ["train"] * 160
    run("predict", "out", "set", "--out", "new.parquet")
    assert (pd.read_parquet("new.parquet")["predicted"] == cleaned["suggested"]).mean() > 0.97
    head = json.loads(Path("out/head.json").read_text())
    assert (head["classes"], head["class_names"]) == ([2, 1, 0], NAMES)
    assert "one shard of 2" in fit_table(None, *VECTORS, path="set/data/train-00000-of-00002.parquet")


def test_a_column_that_was_moved_into_the_shards_folders_comes_back(fit_table):
    DATA.to_parquet("set", partition_cols=["label"])
    fit_table(None, path="set")
    cleaned = pd.read_parquet("out/cleaned.parquet")
    assert right(cleaned, cleaned["truth"]) > 0.97 and "split" not in cleaned


@pytest.mark.skipif(os.name == "nt", reason="needs modes")
def test_a_file_keeps_its_mode_and_private_data_has_private_outputs(fit_table):
    DATA.to_csv("data.csv", index=False)
    os.chmod("data.csv", 0o600)
    fit_table(None)
    private = [Path("out", name) for name in ("cleaned.csv", "report.html", "result.pt")]
    assert {stat.S_IMODE(path.stat().st_mode) for path in [*private, *Path("out").glob("data-*")]} == {0o600}
    for path in private:
        path.chmod(0o664)
    fit_table(None)
    assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o664}


def test_predict_and_the_sheet_overwrite_neither_the_data_nor_the_folder(run, fit_table):
    fit_table(DATA)
    run("fit", "data.csv", "--label", "label", *FEATURES, "--out", "other")
    DATA[:5].to_csv("new.csv", index=False)
    os.link("data.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    names = ["data.csv", "link.csv", "out/Answers.jsonl", "out/Cleaned.csv", "out/head.json", "other/cleaned.csv"]
    for name in names:
        assert "must be another file" in run("predict", "out", "new.csv", "--out", name, status=2)
        assert "must be another file" in run("review", "out", "--sheet", name, status=2)
    assert "must be another file" in run("predict", "out", "new.csv", "--out", "new.csv", status=2)
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
    for _ in range(2):
        run("predict", "out", "new.csv", "--out", "out/predictions.csv")


def test_messages_are_short_and_hold_no_control_codes(run, fit_table):
    Path("wide.csv").write_text("x" * 5_000_000 + "," + ",".join(map(str, range(9000))) + "\n1")
    printed = fit_table(None, path="wide.csv", status=2) + fit_table(None, path="\x1b[2J\n.csv", status=2)
    printed += fit_table(DATA.assign(label=DATA["label"] + "\x1b[31m\u202e" + "z" * 900), path="\x07\x9b.csv")
    assert max(map(len, printed.splitlines())) <= 1500 and printed.replace("\n", "").isprintable()


@pytest.mark.parametrize("kind", OVERSIZED)
def test_a_file_past_a_limit_is_refused(fit_table, kind):
    name, make, limit = OVERSIZED[kind]
    make(Path(name))
    assert f"limit of {limit}" in fit_table(None, path=name, status=2) and not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("data.csv.gz", gzip.compress(b"a,b\n" * 99)[:-9], "cut off"),
        ("data.json", b"[" * 100_000, "must hold a JSON array"),
        ("data.xlsx", b"a,b\n1,2", "not an .xlsx workbook"),
        ("data.xls", b"", "must end in"),
        ("data.parquet", b"PAR1", "not Parquet"),
    ],
    ids=range(5),
)
def test_a_damaged_file_is_refused(fit_table, name, content, words):
    Path(name).write_bytes(content)
    assert words in fit_table(None, path=name, status=2)


def test_a_line_of_totals_is_no_row(fit_table):
    Path("data.csv").write_text(DATA.assign(id=DATA.index).set_index("id").to_csv() + "Total,1,2,3,4,,,")
    assert "row 241 (line 242): it holds the totals" in fit_table(None)


def test_answers_by_class_number_in_a_folder_of_format_1_take_the_names_at_the_next_fit(run, fit_table):
    features = {"label": {"names": NAMES, "_type": "ClassLabel"}}
    table = pa.Table.from_pandas(DATA.assign(label=np.searchsorted(NAMES, DATA["label"])))
    pq.write_table(table, "data.parquet")
    fit_table(None, path="data.parquet")
    as_format_1("out")
    run("review", "out", "--sheet", "sheet.csv", "--batch", 30)
    pd.read_csv("sheet.csv").assign(answer=2).to_csv("sheet.csv", index=False)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    schema = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(table.replace_schema_metadata(schema), "data.parquet")
    fit_table(None, "--text", "text", *FEATURES, "--rename", "topic 02=other", path="data.parquet")
    assert "30 answers read" in run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    verified = pd.read_parquet("out/cleaned.parquet").query("verified")
    assert verified[["suggested", "suggested_name"]].to_numpy().tolist() == [[2, "other"]] * 30


def test_no_cell_that_we_write_into_a_csv_file_is_a_formula():
    texts, safe = ["=1+1", " +A1", "-2+3", "@SUM(1)", "\t=1"], ["-1", "+1.5e3", "--", "<=50K", "007"]
    table = read_table(json.dumps([{"=a": text} for text in texts + safe]).encode(), "json", [])
    lines = table_content(table, {"b": texts + safe}, Path("out.csv")).decode().splitlines()
    assert lines == ["'=a,b", *(f"'{text},'{text}" for text in texts), *(f"{text},{text}" for text in safe)]


@pytest.mark.parametrize(
    ("text", "doubted"),
    [
        ("cat\tso soft\ndog\tloud\ncat\tasleep", True),
        ("1\tso soft\n0\tloud\n1\tasleep", True),
        ("1.5\t2\n2.5\t3", True),
        ("0\t1\n0\t1.0\n1\t0", False),
        ("label\t0.5\ncat\t0.5", False),
    ],
)
def test_a_header_that_looks_like_a_row_is_reported(fit_table, text, doubted):
    assert bool(read_table(text.encode(), "tsv", text.split("\t")[:1]).notes.warnings) == doubted
    Path("data.tsv").write_text(text)
    assert "If the file has no header" in fit_table(None, path="data.tsv", status=2)


def test_json_by_column_is_read_with_any_index_of_its_own():
    frame = DATA[["text", "label"]]
    assert read_table(frame.to_json().encode(), "json", ["label"]).rows == frame.to_dict("records")
    assert read_table(frame[5:7].to_json(indent=1).encode(), "json", ["label"]).column("index") == ["5", "6"]


def test_sparks_shards_come_in_order_without_its_failed_attempts(fit_table):
    Path("set/_temporary/0").mkdir(parents=True)
    DATA[:20].to_parquet("set/_temporary/0/part-0.parquet", index=False)
    for at in range(12):
        DATA[20 * at :][:20].to_parquet(f"set/part-{at}-9f3a-c000.snappy.parquet", index=False)
    fit_table(None, path="set")
    cleaned = pd.read_parquet("out/cleaned.parquet")
    assert cleaned["text"].tolist() == DATA["text"].tolist() and "split" not in cleaned


def test_shards_count_towards_the_limit_together_and_as_they_unpack(fit_table, monkeypatch):
    monkeypatch.setattr(parquet, "MOST_SHARD_BYTES", 2**20)
    Path("set").mkdir()
    for at in range(3):
        DATA.assign(text="x" * 2000).to_parquet(f"set/{at}.parquet")
    assert "limit of 1 MiB" in fit_table(None, path="set", status=2)


def test_a_workbook_that_is_edited_keeps_its_formulas():
    book = openpyxl.Workbook()
    book.active.append(["=IF(1<2,Z9)"] * 5)
    with open_workbook(workbook_content(book)) as book:
        book.active["A2"] = "new"
    content = workbook_content(book)
    with open_workbook(content) as formulas:
        assert next(formulas.active.values) == ("=IF(1<2,Z9)",) * 5
        assert formulas.active["A2"].value == "new"


def test_a_class_may_have_a_huge_number(run, fit_table):
    fit_table(DATA.assign(label=DATA["label"].map(dict(zip(NAMES, (0, 1, 10**9), strict=True)))))
    run("review", "out", "--sheet", "sheet.csv", "--batch", 3)
    pd.read_csv("sheet.csv").assign(answer=10**9).to_csv("sheet.csv", index=False)
    run("review", "out", "--sheet", "sheet.csv")
    run("predict", "out", "data.csv", "--out", "new.csv")
    assert set(pd.read_csv("new.csv")["predicted"]) == {0, 1, 10**9}
