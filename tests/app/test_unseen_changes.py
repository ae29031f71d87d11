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
    page.keyboard.press("Enter")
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
    expect(page.locator("#save")).to_be_disabled()
    assert session.file.standing.keys() == {checked, suspect}
    go_to(page, "check")
    with moving_on(page):
        page.keyboard.press("Control+z")
    assert session.file.standing.keys() == {suspect}


def test_marks_are_never_left_or_finished_without_a_word(served, browser):
    session, address, page = served()
    other = opened(browser, address)
    go_to(page, "suspects")
    with page.expect_response(lambda response: "marks=1" in response.url):
        page.keyboard.press("a")
    page.click("#show-answers")
    expect(page.locator("#error")).to_contain_text("1 marked suspect not saved yet")
    expect(page.locator("#suspects")).to_be_visible()
    other.click("#finish")
    expect(other.locator("#error")).to_contain_text("Another tab has 1 marked suspect")
    assert not session.finished.is_set()
    other.click("#finish")
    expect(other.locator("#finished")).to_be_visible()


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
    page.keyboard.press("Enter")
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
