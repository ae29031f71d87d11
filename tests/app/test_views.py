"""The views, and the ways in which a page could store what nobody meant, in a browser."""

import shutil
import threading
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect

from benchmarks.page_driver import moving_on, settled, shown_row, type_answer
from torch_adacrr.app.page import row_locks, server

from .conftest import FEATURES, new_session, opened, save_picture, tickets, tiny_model

MARKUP = '<img src=x onerror="document.title=1">'
DATA = tickets().assign(text=lambda frame: MARKUP + frame["text"], key=lambda frame: "T-" + frame.index.astype(str))
PHONE = {"viewport": {"width": 360, "height": 480}, "has_touch": True, "is_mobile": True}


@pytest.fixture
def review(monkeypatch):
    """Serve the folder `out` in this process, which saves each test the seconds of importing torch."""
    sessions = []

    def start():
        session, ready, addresses = new_session(), threading.Event(), []
        monkeypatch.setattr(server.webbrowser, "open", lambda address: (addresses.append(address), ready.set()))
        thread = threading.Thread(target=server.serve, args=(session, "tickets", 0, True))
        thread.start()
        sessions.append((session, thread))
        assert ready.wait(1800)
        return session, addresses[0]

    yield start
    for session, thread in sessions:
        session.finished.set()
        thread.join()


def listed(page, selector="article"):
    return page.eval_on_selector_all(selector, "nodes => nodes.map((node) => +node.dataset.row)")


def go_to(page, view):
    page.click(f"#show-{view}")
    expect(page.locator(f"#{view}")).to_be_visible()


def test_suspects_from_the_keyboard(fit_table, review, browser):
    fit_table(DATA)
    session, address = review()
    page = opened(browser, address)
    page.keyboard.press("Alt+2")
    suspects = pd.read_csv("out/cleaned.csv").query("suspect")
    expect(page.locator("#suspects-count")).to_contain_text(f"1 to 48 of {len(suspects)} suspects")
    rows, size = listed(page), page.locator(".group").first.locator("article").count()
    assert size == suspects.groupby(["label", "alternative"]).size().max() and MARKUP in page.inner_text("article")
    for key in ["Shift+A", "r", "ArrowRight", "a", "a", "ArrowLeft", "Delete"]:
        page.keyboard.press(key)
    expect(page.locator("#saved")).to_have_text(f"Saved {size + 2} answers.")
    meant = {**suspects["alternative"][[*rows[:size], rows[size + 2]]], rows[size]: suspects["label"][rows[size]]}
    assert session.file.labels() == meant
    page.keyboard.press("Enter")
    expect(page.locator("article").first).to_have_attribute("data-row", str(rows[size + 1]))
    page.keyboard.press("e")
    expect(page.locator("#saved")).to_have_text(f"Saved {(rest := len(listed(page)))} answers.")
    page.click("#finish")
    expect(page.locator("#finished")).to_contain_text("cleaned.csv")
    assert pd.read_csv("out/cleaned.csv")["verified"].sum() == rest + len(meant) and session.fits.latest.audit is None
    assert page.title() != "1"


def test_pictures_by_touch_and_those_that_changed_since_the_fit(run, review, browser):
    for number in range(60):
        save_picture(f"photos/{['red', 'green'][(number + (number < 4)) % 2]}/{number}.png", number % 2, number)
    run("fit", "photos", "--out", "out", *tiny_model())
    paths = pd.read_csv("out/cleaned.csv")["path"]
    session, address = review()
    moved, replaced, *_ = (row for row in session.fits.latest.queue if int(Path(paths[row]).stem) >= 4)
    Path("photos", paths[moved]).rename("photos/elsewhere.png")
    save_picture(Path("photos", paths[replaced]), 2)
    page = opened(browser, address, **PHONE)
    for _ in range(6):
        assert "png" not in page.inner_text("#name")  # the folder is the label
        with moving_on(page, settle=False):
            page.keyboard.type("red\n")
    expect(page.locator("#warnings")).to_contain_text("Skipped 2 pictures")
    assert not {moved, replaced} & session.file.standing.keys()
    page.fill("#find", Path(paths[replaced]).name)
    page.press("#find", "Enter")
    expect(page.locator("#error")).to_contain_text("moved or changed")

    go_to(page, "suspects")
    expect(page.locator("article img").first).to_have_js_property("naturalWidth", 32)
    rows = listed(page)
    assert rows and all(int(Path(paths[row]).stem) < 4 for row in rows)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    settled(page).tap("#accept-rest")
    expect(page.locator("#saved")).to_contain_text("Saved")
    assert all(session.file.standing[row].label == ["red", "green"][int(Path(paths[row]).stem) % 2] for row in rows)


def test_an_earlier_answer_is_found_and_mended_after_a_restart(fit_table, review, browser):
    fit_table(DATA, "--text", "text", *FEATURES, "--id", "key")
    earlier = new_session()
    earlier.file.add(dict.fromkeys(range(100, 160), "topic 00"), "page", earlier.fits.latest.given)
    session, address = review()
    page = opened(browser, address)
    go_to(page, "answers")
    expect(page.locator("#answers-count")).to_contain_text("1 to 48 of 60 answers")
    page.keyboard.type("t-117")
    expect(page.locator(".entry")).to_have_count(1)
    assert MARKUP in page.inner_text(".entry") and page.title() != "1"
    page.click(".entry")
    expect(page.locator("#known")).to_contain_text("Answered topic 00")
    settled(page).keyboard.press("3")
    expect(page.locator(".entry")).to_contain_text("Answered topic 02")
    for name, row in [("t-130", 130), ("Row 8", 7)]:
        page.fill("#find", name)
        page.press("#find", "Enter")
        expect(page.locator("#name")).to_have_text(f"Row {row + 1}, id T-{row}")
        settled(page).click("#remove" if row == 130 else "#choices button")
        expect(page.locator("#answers")).to_be_visible()
    meant = dict.fromkeys({7, *range(100, 160)} - {130}, "topic 00") | {117: "topic 02"}
    assert session.file.labels() == meant and session.file.picked() == {7}


def test_a_double_tap_is_one_answer_and_enter_follows_the_arrows(fit_table, review, browser):
    fit_table(DATA)
    session, address = review()
    page = opened(browser, address)
    # The second stroke comes the moment that the next row shows, so that the machine's speed does not matter.
    twice = """(stroke) => new Promise((done) => {
        const button = () => document.querySelector(stroke);
        const once = () => stroke === "1" ? document.body.dispatchEvent(new KeyboardEvent("keydown", {key: "1", bubbles: true})) : button().click();
        new MutationObserver((_, observer) => { observer.disconnect(); setTimeout(() => done(once())); })
            .observe(document.getElementById("question"), {attributeFilter: ["data-row"]});
        once();
    })"""  # noqa: E501
    for count, stroke in enumerate(["1", "#choices button", "#unsure"], 1):
        settled(page).evaluate(twice, stroke)
        settled(page)
        assert len(session.file.standing) == count
    for button in ("#undo", "#unsure"):
        with moving_on(page):
            page.click(button)
        with moving_on(page) as row:
            page.keyboard.press("ArrowUp")
            page.keyboard.press("Enter")
        assert session.file.standing[row].label == "topic 02"


@pytest.mark.parametrize(
    ("names", "typed", "meant"),
    [([0, 1, 2], "1", 1), ([4, 42, 24], "42\n", 42), (["2FA", "card", "loan"], "2f\n", "2FA")],
)
def test_a_digit_never_answers_another_class(fit_table, review, browser, names, typed, meant):
    fit_table(DATA.assign(label=[names[int(label[-1])] for label in DATA["label"]]))
    session, address = review()
    page = opened(browser, address)
    with moving_on(page) as row:
        page.keyboard.type(typed)
    assert session.file.labels() == {row: meant}


def test_a_late_answer_is_queried_and_undo_spares_the_other_tabs(fit_table, review, browser, monkeypatch):
    fit_table(DATA)
    monkeypatch.setattr(row_locks, "LEASE_SECONDS", 0)  # as if the first tab had been offline
    session, address = review()
    first, second = opened(browser, address), opened(browser, address)
    row = type_answer(second, ["topic 01"] * 240)
    assert shown_row(first) == row
    first.keyboard.press("1")
    expect(first.locator("#error")).to_contain_text("another tab has answered this row with “topic 01”")
    assert session.file.labels() == {row: "topic 01"}
    with moving_on(first):
        first.click("#use-mine")
    second.keyboard.press("Control+z")
    expect(second.locator("#error")).to_contain_text("Nothing was undone")
    assert session.file.labels() == {row: "topic 00"}
    first.keyboard.press("Control+z")
    expect(first.locator("#undo")).to_be_disabled()
    assert session.file.labels() == {row: "topic 01"}


def test_finish_says_what_was_not_written_and_that_the_server_is_gone(fit_table, review, browser):
    fit_table(DATA)
    session, address = review()
    page = opened(browser, address)
    Path("out/cleaned.csv").unlink()
    Path("out/cleaned.csv").mkdir()  # which not even root can write over
    type_answer(page, DATA["truth"])
    page.click("#finish")
    expect(page.locator("#error")).to_contain_text("cleaned.csv: Is a directory")
    assert not session.finished.is_set() and page.is_hidden("#finished")
    shutil.rmtree("out/cleaned.csv")
    session.finished.set()
    expect(page.locator("#gone")).to_contain_text("The server has stopped")
    page.click("#finish")
    expect(page.locator("#error")).to_contain_text("The outputs were not written")


def test_a_phone_right_to_left_text_and_many_matches(fit_table, review, browser):
    frame = tickets(600, classes=20).replace("topic", "נושא", regex=True)
    fit_table(frame.assign(text="first line\nשורה שנייה!\n" * 3 + frame["text"]))
    page = opened(browser, review()[1], **PHONE)
    with moving_on(page):
        page.locator("#choices button").last.tap()
    assert page.locator("#text").bounding_box()["y"] >= 0
    count, finish = (page.locator(name).bounding_box() for name in ("#progress", "#finish"))
    assert count["x"] + count["width"] <= finish["x"]
    expect(page.locator("#choices span").first).to_have_css("direction", "rtl")
    lines = "(text) => { const all = new Range(); all.selectNodeContents(text); return [...all.getClientRects()]; }"
    starts = [line["left"] for line in page.locator("#text").evaluate(lines) if line["width"]]
    assert starts[1] > starts[0] + 50
    page.fill("#search", "נושא")
    expect(page.locator("#more")).to_contain_text("12 more classes match")


def test_a_server_that_cannot_start_is_an_error_and_no_wait(fit_table, monkeypatch):
    async def broken(*_):
        raise RuntimeError("no loop")

    fit_table(DATA)
    monkeypatch.setattr(server.uvicorn.Server, "serve", broken)
    with pytest.raises(RuntimeError, match="no loop"):
        server.serve(new_session(), "tickets", 0, False)


def test_an_empty_list_of_suspects_is_filled_when_a_refit_finds_some(fit_table, review, browser):
    fit_table(DATA)
    page = opened(browser, review()[1])
    none = {"groups": [], "start": 0, "total": 0, "next": None}
    page.route("**/suspects?*", lambda route: route.fulfill(json=route.fetch().json() | none), times=1)
    go_to(page, "suspects")
    expect(page.locator("article")).to_have_count(48)
