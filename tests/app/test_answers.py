"""Who holds a row, what an answer is about, and who writes the folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_adacrr
from torch_adacrr.app.folder.answers import sole_writer
from torch_adacrr.app.folder.keys import RowFinder, number_keys
from torch_adacrr.app.folder.rows import ReviewRows
from torch_adacrr.app.page.lists import Lists
from torch_adacrr.app.page.session import Conflict, Sent
from torch_adacrr.app.page.sheet import Sheet

from ..helpers import noisy_blobs
from .conftest import FEATURES, as_format_1, new_session, tickets

DATA = tickets().assign(key=lambda frame: frame.index)
WITH_IDS = ["--text", "text", *FEATURES, "--id", "key"]


def answer_in_turn(session, count, labels=DATA["truth"], tab=""):
    rows = []
    for _ in range(count):
        rows.append((shown := session.view(tab)["row"])["number"])
        session.answer(tab, Sent(rows[-1], labels[rows[-1]], shown["version"]))
    return rows


def verified(column="text"):
    return pd.read_csv("out/cleaned.csv").query("verified").set_index(column)["suggested"].to_dict()


def fair_rows():
    return torch_adacrr.load("out/result.pt").audit.rows


@pytest.mark.parametrize("share", [0.2, 0.45, 0.7, 1.0])
def test_picked_rows_neither_make_a_fair_sample_nor_join_one(share):
    X, y, truth = noisy_blobs(0.3, rows=300)
    rows = ReviewRows(X, y, [None] * 300, {}, {"seed": 3})
    fair = {row: int(truth[row]) for row in rows.fit({})[0].to_verify(30).tolist()}
    picked = {row: int(truth[row]) for row in np.flatnonzero(np.random.default_rng(0).random(300) < share).tolist()}
    assert rows.fit(picked, picked)[0].audit is None
    result, both = rows.fit(picked | fair, picked.keys() - fair.keys())[0], sorted(picked | fair)
    assert result.audit.rows == 30 and result.verified.nonzero()[:, 0].tolist() == both
    assert torch.equal(result.suggested[both], truth[both]) and torch.equal(result.mask[both], (y == truth)[both])


def test_suspects_that_are_accepted_unread_do_not_move_the_audit():
    X, y, truth = noisy_blobs(0.2, rows=400, separation=2.5)
    rows = ReviewRows(X, y, [None] * 400, {})
    first = rows.fit({})[0]
    fair = {row: int(truth[row]) for row in first.to_verify(40).tolist()}
    picked = {row: int(first.alternative[row]) for row in first.suspects().tolist() if row not in fair}
    before, after = rows.fit(fair)[0].audit, rows.fit(picked | fair, picked)[0].audit
    assert (after.noise.low, after.noise.high) == (before.noise.low, before.noise.high)
    assert after.remaining.high >= before.remaining.high and any(truth[row] != picked[row] for row in picked)


def test_a_suspect_is_asked_again_when_the_fair_order_reaches_it(fit_table):
    fit_table(DATA)
    session = new_session()
    order, suspects = session.fits.latest.queue, session.fits.latest.suspects
    session.answer_suspects("", [Sent(own.row, "a new class") for own in suspects])
    session.fits.catch_up()
    assert session.fits.latest.audit is None and set(verified().values()) == {"a new class"}
    asked = answer_in_turn(session, 20)
    session.finish()
    assert asked == order[:20] and {own.row for own in suspects} & {*asked} and fair_rows() == 20
    assert all(session.file.standing[row].label == DATA["truth"][row] for row in asked)


def test_a_slip_is_caught_by_a_second_look_and_settled_by_a_third(fit_table):
    fit_table(DATA)
    session = new_session()
    wrong = [min({*DATA["truth"]} - {*labels}) for labels in zip(DATA["label"], DATA["truth"], strict=True)]
    (slip,) = answer_in_turn(session, 1, wrong)
    asked = []
    for _ in range(8):
        asked += answer_in_turn(session, 10)
        session.fits.catch_up()
    first, second = (place for place, row in enumerate(asked) if row == slip)
    assert first >= 20 and second - first > 20 and 15 <= len(asked) - len(set(asked)) <= 22
    assert new_session().file.labels() == DATA["truth"][[slip, *asked]].to_dict()


def test_no_two_tabs_hold_one_row_or_its_copies(fit_table):
    fit_table(DATA)
    session = new_session()
    session.file.add(DATA["truth"][2:].to_dict(), "suspects", session.fits.latest.given)
    session.locks.identities[1] = session.locks.identities[0]
    assert session.view("one")["row"]["number"] in (0, 1)
    assert session.view("two")["row"] is None and session.view("two")["elsewhere"]
    session.answer("one", Sent(0, "topic 00"))
    with pytest.raises(Conflict):
        session.answer("two", Sent(0, "topic 01"))
    assert session.answer_suspects("two", [Sent(0, "topic 01")]) == {
        "saved": 0,
        "differing": 1,
        "marks": {0: "topic 00"},
    }
    assert session.answer_suspects("two", [Sent(0, "topic 01")])["marks"] == {0: "topic 01"}


def test_turning_pages_across_a_refit_skips_no_suspect(fit_table):
    fit_table(tickets(480))
    session = new_session()
    lists, suspects = Lists(session), sorted(own.row for own in session.fits.latest.suspects)
    seen, start = [], 0
    while start is not None:
        page = lists.suspects("", start, "", fresh=False)
        rows = [(row["number"], group["likely"]) for group in page["groups"] for row in group["rows"]]
        session.answer_suspects("", [Sent(*own) for own in rows[:30]])
        session.fits.catch_up()
        seen, start = seen + [row for row, _ in rows], page["next"]
    assert sorted(seen) == suspects and len(suspects) > 96


def test_one_run_at_a_time_has_the_folder(run, fit_table):
    fit_table(DATA)
    with sole_writer(Path("out/answers.jsonl")):
        assert "Another run" in fit_table(None, status=2)
        assert "Another run" in run("review", "out", "--no-browser", status=2)
        assert "Another run" in run("review", "out", "--sheet", "sheet.csv", status=2)
    run("review", "out", "--sheet", "sheet.csv")


def test_answers_to_another_question_or_other_data_are_refused(run, fit_table):
    frame = DATA.assign(mood=np.where(DATA["d"] > 0, "calm", "angry"), flag=(DATA["d"] > 0).astype(int))
    fit_table(frame, *WITH_IDS, "--seed", 5)
    session = new_session()
    answer_in_turn(session, 21)
    session.finish()
    before = verified("key")
    for label in ("mood", "flag", "d"):
        printed = run(
            "fit", "data.csv", "--label", label, "--features", "a", "b", "--id", "key", "--out", "out", status=2
        )
        assert "out/answers.jsonl" in printed
    assert "most name classes that no label has" in fit_table(frame.assign(label=frame["mood"]), *WITH_IDS, status=2)
    other = DATA.sample(frac=1, random_state=0).assign(key=range(240))
    assert "rows with other content" in fit_table(other, *WITH_IDS, status=2)
    assert verified("key") == before

    # The same labels under another name, and rows that were edited, keep the answers, the seed and the fair sample.
    DATA.assign(topic=DATA["label"], a=DATA["a"] + 0.01, text=DATA["text"] + "!").to_csv("data.csv", index=False)
    run("fit", "data.csv", "--label", "topic", *WITH_IDS, "--out", "out")
    assert verified("key") == before and fair_rows() == 21
    assert "only answers have the classes 'topic 02'" in fit_table(DATA.replace("topic 02", "new"), *WITH_IDS)
    assert "another fair sample" in fit_table(other, *WITH_IDS, "--keep-answers", "--seed", 0)
    fit_table(other, *WITH_IDS)


def test_answers_stay_on_their_texts_where_features_are_equal(fit_table):
    frame = DATA.assign(**{name: (DATA[name] > 3).astype(int) for name in "abcd"})
    fit_table(frame)
    session = new_session()
    answer_in_turn(session, 21)
    session.finish()
    before, order = verified(), frame["text"].to_numpy()[session.rows.fair_order]
    shuffled = frame.sample(frac=1, random_state=0)
    fit_table(shuffled)
    assert verified() == before and (shuffled["text"].to_numpy()[new_session().rows.fair_order] == order).all()


def test_a_line_of_format_1_stays_on_its_text_too():
    texts, X = list("abcdef"), np.zeros((6, 2))
    before, after = number_keys(X, [0] * 6, texts), RowFinder(number_keys(X, [0] * 6, texts[::-1]))
    assert [after.find({"content": before["content"][row], "shown": texts[row]}) for row in range(6)] == [
        [row] for row in range(6)[::-1]
    ]


def test_a_folder_of_format_1_keeps_its_fair_sample_through_a_refit_with_ids(run, fit_table):
    fit_table(DATA)
    session = new_session()
    answer_in_turn(session, 21)
    as_format_1("out")
    fit_table(None, *WITH_IDS)
    assert fair_rows() == 21

    shutil.rmtree("out")
    shutil.copytree(Path(__file__).parents[1] / "format_3" / "folder", "out")
    saved = [json.loads(line)["answer"] for line in Path("out/answers.jsonl").read_text().splitlines()]
    assert [row["answer"]["label"] for row in Lists(new_session()).answers(0, "")["rows"]] == saved[::-1]


@pytest.mark.parametrize("has_keys", [True, False], ids=["with its keys", "of an earlier release"])
def test_a_sheets_lines_stay_on_their_rows_where_texts_repeat(run, fit_table, has_keys):
    frame = DATA.assign(text=DATA["text"].mask(DATA.index % 3 == 0, "(no subject)"))
    fit_table(frame, *WITH_IDS)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 40, "--hide-given")
    sheet = pd.read_csv("sheet.csv")
    assert sheet.columns.tolist() == ["position", "text", "answer", "row_key"]
    sheet["answer"] = DATA["truth"][sheet["position"]].tolist()
    sheet.iloc[:, : 3 + has_keys].to_csv("sheet.csv", index=False)
    fit_table(frame.sample(frac=1, random_state=0), *WITH_IDS)
    printed = run("review", "out", "--sheet", "sheet.csv", "--batch", 5)
    usable = sheet["position"] if has_keys else sheet["position"][sheet["position"] % 3 > 0]
    assert verified("key") == DATA["truth"][usable].to_dict() and ("or several" in printed) != has_keys
    assert pd.read_csv("sheet.csv")["row_key"][-5:].notna().all()


def test_a_sheet_tells_of_cleared_answers_and_never_replaces_one_unseen(run, fit_table):
    fit_table(DATA)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 3)
    sheet = pd.read_csv("sheet.csv")
    new_session().answer("", Sent(int(sheet["position"][1]), "topic 00"))
    sheet.assign(answer="topic 01").to_csv("sheet.csv", index=False)
    printed = run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    assert "line 3 was not used, as the page has “topic 00”" in printed
    assert new_session().file.labels() == dict(
        zip(sheet["position"], ["topic 01", "topic 00", "topic 01"], strict=True)
    )
    sheet.assign(answer=["", "topic 01", "topic 02"]).to_csv("sheet.csv", index=False)
    printed = run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    assert "now blank at line 2." in printed and new_session().file.labels()[sheet["position"][2]] == "topic 02"


def test_copies_in_a_sheet_are_offered_once_and_must_agree():
    def sheet():
        return Sheet(Path("sheet.csv"), list("aabb"), list("xyxy"), ["x", "y"], identities=list("aabb"))

    assert sheet().extend(range(4), set(), 4) == 2
    Path("sheet.csv").write_text("position,text,answer\n0,a,x\n2,b,x\n1,a,y\n")
    with pytest.raises(ValueError, match="line 4: this is a copy of the row on line 2"):
        sheet()
