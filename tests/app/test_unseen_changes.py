"""No view of the page changes or drops work that the reviewer cannot see."""

from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect

from benchmarks.page_driver import moving_on, settled, shown_row
from torch_adacrr.app.page.session import Sent

from .conftest import new_session, opened, save_picture, tickets, tiny_model
from .test_views import go_to, listed, review  # noqa: F401

DATA = tickets()


@pytest.fixture
def served(fit_table, review, browser):  # noqa: F811
    def start():
        if not Path("out").exists():
            fit_table(DATA)
        session, address = review()
        return session, address, opened(browser, address)

    return start


def save_first_suspect(page):
    go_to(page, "suspects")
    row = listed(page)[0]
    page.keyboard.press("a")
    expect(page.locator("#saved")).to_have_text("Saved 1 answer.")
    return row


def test_check_shows_the_answer_that_a_suspect_was_given(served):
    session, _, page = served()
    row = shown_row(page)
    session.answer_suspects("other", [Sent(row, "topic 01")])
    session.fits.catch_up()
    page.reload()
    expect(page.locator("#known")).to_have_text("Answered before: topic 01. Your answer now takes its place.")
    assert shown_row(page) == row
    with moving_on(page):
        page.keyboard.press("2")
    assert session.file.labels() == {row: "topic 01"} and not session.file.picked()


def test_keeping_the_other_answer_moves_on(served):
    session, _, page = served()
    row = shown_row(page)
    session.answer_suspects("other", [Sent(row, "topic 01")])
    page.keyboard.press("?")
    expect(page.locator("#error")).to_contain_text("“topic 01”")
    with moving_on(page):
        page.click("#keep-theirs")
    assert shown_row(page) != row and session.file.labels() == {row: "topic 01"} and not session.file.picked()


def test_undone_suspects_are_back_in_the_list_after_a_refit(served):
    session, _, page = served()
    row = save_first_suspect(page)
    session.fits.catch_up()
    go_to(page, "answers")
    go_to(page, "suspects")
    assert row not in listed(page)
    page.keyboard.press("Control+z")
    expect(page.locator(f"article[data-row='{row}']")).to_be_visible()


def test_undo_stays_in_its_view(served):
    session, _, page = served()
    with moving_on(page) as checked:
        page.keyboard.press("1")
    for view in ("suspects", "answers"):
        go_to(page, view)
        page.keyboard.press("Control+z")
        expect(page.locator("#error")).to_contain_text("nothing to undo")
    suspect = save_first_suspect(page)
    page.keyboard.press("r")
    page.keyboard.press("Control+z")
    expect(page.locator("#undone")).to_contain_text("no answer")
    assert session.file.standing.keys() == {checked, suspect}
    go_to(page, "check")
    with moving_on(page):
        page.keyboard.press("Control+z")
    assert session.file.standing.keys() == {suspect}


def pressed(page, row, side):
    return expect(page.locator(f"article[data-row='{row}'] .{side}"))


@pytest.mark.parametrize("clicks", [1, 2])
def test_finish_in_another_tab_loses_no_mark(served, browser, clicks):
    _, address, page = served()
    other = opened(browser, address)
    go_to(page, "suspects")
    rows = listed(page)
    page.keyboard.press("e")
    expect(page.locator("#saved")).to_have_text(f"Saved {len(rows)} answers.")
    other.click("#finish", click_count=clicks)
    expect(other.locator("#finished")).to_be_visible()
    assert set(pd.read_csv("out/cleaned.csv").query("verified").index) == set(rows)


def test_a_mark_that_is_made_while_another_is_saved_stays(served):
    session, _, page = served()
    go_to(page, "suspects")
    rows = listed(page)
    with session.lock:  # which holds up every answer
        for key in "aar":
            page.keyboard.press(key)
        expect(page.locator("#saved")).to_have_text("Saving…")
    expect(page.locator("#saved")).to_have_text("Saved 3 answers.")
    pressed(page, rows[2], "given").to_have_attribute("aria-pressed", "true")
    assert list(session.file.standing) == rows[:3] and session.file.label_of(rows[2]) == DATA["label"][rows[2]]


def test_another_tabs_undo_drops_no_mark(served, browser):
    session, address, page = served()
    other = opened(browser, address)
    go_to(other, "suspects")
    other.keyboard.press("e")
    expect(other.locator("#saved")).to_contain_text("Saved")
    row = save_first_suspect(page)
    other.keyboard.press("Control+z")
    expect(other.locator("#undone")).to_contain_text("48 rows")
    page.keyboard.press("Enter")
    expect(page.locator(f"article[data-row='{row}']")).to_have_count(0)
    assert list(session.file.standing) == [row] and page.locator("#error").is_hidden()


def test_a_second_look_that_differs_is_named_at_once_and_by_finish(served):
    session, _, page = served()
    row = shown_row(page)
    session.file.add({row: "topic 00"}, "page", session.fits.latest.given)
    session.locks.rows_for = lambda tab, _: (session.locks.hold(tab, row), (row, None))[1]
    page.reload()
    expect(page.locator("#name")).to_contain_text("asked again")
    settled(page).keyboard.press("2")
    expect(page.locator("#last")).to_contain_text("Your first answer, topic 00, stands")
    page.click("#finish", click_count=2)
    expect(page.locator("#finished")).to_contain_text(f"Row {row + 1}")
    expect(page.locator("#finished")).to_contain_text("topic 00 stands, and not topic 01")
    assert pd.read_csv("out/cleaned.csv")["suggested"][row] == "topic 00"


def test_undo_names_the_last_change_of_a_mark_and_of_an_opened_row(served):
    session, _, page = served()
    row = save_first_suspect(page)
    first = session.file.label_of(row)
    for key in ("a", "ArrowLeft", "ArrowLeft", "r", "Control+z"):
        page.keyboard.press(key)
    expect(page.locator("#undone")).to_have_text(f"Undone: Row {row + 1} has the answer “{first}” again.")
    pressed(page, row, "likely").to_have_attribute("aria-pressed", "true")
    assert len(session.file.standing) == 2 and session.file.label_of(row) == first
    go_to(page, "answers")
    settled(page).click(f".entry[data-row='{row}']")
    expect(page.locator("#remove")).to_be_visible()
    settled(page).click("#remove")
    expect(page.locator(".entry")).to_have_count(1)
    settled(page).keyboard.press("Control+z")
    expect(page.locator("#undone")).to_contain_text(f"Row {row + 1} has the answer")
    expect(page.locator(".entry")).to_have_count(2)


def test_a_broken_picture_takes_no_answer(served, run):
    for number in range(60):
        save_picture(f"photos/{['red', 'green'][number % 2]}/{number}.png", number % 2, number)
    Path("photos/red/broken.png").write_bytes(b"no picture")
    run("fit", "photos", "--out", "out", *tiny_model())
    session, _, page = served()
    page.fill("#find", "broken")
    page.press("#find", "Enter")
    expect(page.locator("#name")).to_contain_text("broken.png")
    settled(page).keyboard.type("red\n")
    expect(page.locator("#error")).to_contain_text("left out of the fit")
    assert not session.file.standing


def test_a_search_needs_no_accents(served, fit_table):
    fit_table(DATA.replace("topic 01", "café"))
    _, _, page = served()
    shown_row(page)
    page.keyboard.type("cafe")
    expect(page.locator("#choices button")).to_have_text(["café"])
    page.keyboard.press("Escape")
    go_to(page, "suspects")
    with page.expect_response(lambda response: "search=cafe" in response.url) as listing:
        page.fill("#suspects-search", "cafe")
    assert listing.value.json()["total"] > 0


def test_copies_are_named(served, run):
    for number in range(60):
        save_picture(f"photos/{['red', 'green'][number % 2]}/{number}.png", number % 2, number % 30)
    run("fit", "photos", "--out", "out", *tiny_model())
    session, _, page = served()
    expect(page.locator("#name")).to_contain_text("with 1 identical row")
    with moving_on(page):
        page.keyboard.type("red\n")
    expect(page.locator("#last")).to_contain_text("1 identical row too")
    assert len(session.file.standing) == 2


def test_a_key_marks_the_suspect_that_was_clicked_and_a_reload_keeps_the_view(served):
    session, _, page = served()
    go_to(page, "suspects")
    row = listed(page)[3]
    settled(page).click(f"article[data-row='{row}'] .text")
    page.keyboard.press("r")
    expect(page.locator("#saved")).to_have_text("Saved 1 answer.")
    assert session.file.labels() == {row: DATA["label"][row]}
    page.reload()
    expect(page.locator("#suspects")).to_be_visible()


def test_undo_spares_an_equal_answer_from_another_tab(fit_table):
    fit_table(DATA)
    session = new_session()
    for tab in ("one", "two"):
        session.answer(tab, Sent(5, "topic 01", 0), opened=True)
    with pytest.raises(ValueError, match="Nothing was undone"):
        session.undo("one")
    assert session.file.labels() == {5: "topic 01"}


def test_a_sheet_tells_of_an_answer_that_the_page_removed(fit_table, run):
    fit_table(DATA)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 1)
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(answer="topic 01").to_csv("sheet.csv", index=False)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    new_session().file.remove(row := int(sheet["position"][0]))
    assert f"removed on the page. Open Row {row + 1} " in run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
