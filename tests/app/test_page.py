import json
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
from playwright.sync_api import expect

import torch_adacrr
from benchmarks.page_driver import moving_on, serving, shown_row, type_answer

from .conftest import opened, request, tickets

DATA = tickets(770, classes=77).assign(text=lambda frame: '<img src=x onerror="document.title=1"> ' + frame["text"])


def verified():
    return pd.read_csv("out/cleaned.csv").query("verified")["suggested"].to_dict()


def test_a_review_from_the_keyboard(fit_table, browser):
    fit_table(DATA)
    with serving("out") as (process, address):
        page = opened(browser, address)
        with moving_on(page) as first:
            assert page.inner_text("#text") == DATA["text"][first] and page.title() != "1"
            choices = [text[1:] for text in page.locator("#choices button").all_text_contents()]
            assert choices == sorted(choices) and DATA["label"][first] in choices and len(choices) == 6
            page.keyboard.press("2")
        expect(page.locator("#last")).to_contain_text(choices[1])
        with moving_on(page):
            page.keyboard.press("Control+z")
        assert shown_row(page) == first
        with moving_on(page):
            page.keyboard.type("pic 76")
            expect(page.locator("#choices button").first).to_have_text("topic 76")
            page.keyboard.press("Enter")
        with moving_on(page) as added:
            page.keyboard.type("spam\n")  # Enter alone adds no class
            page.keyboard.press("ArrowDown")
            page.keyboard.press("Enter")
        with moving_on(page) as unsure:
            page.keyboard.press("?")

        current = shown_row(page)
        page.reload()
        assert shown_row(page) == current
        second = opened(browser, address)
        assert shown_row(second) not in (current, first, added, unsure)
        rows = [type_answer(tab, DATA["truth"]) for _ in range(12) for tab in (page, second)]
        expect(page.locator("#noise strong")).to_contain_text("%")
        page.click("#finish")
        assert process.wait(120) == 0
    # A row that comes a second time keeps its first answer.
    expected = DATA["truth"][rows].to_dict() | {first: "topic 76", added: "spam"}
    assert verified() == expected and len(set(rows[:17])) == 17
    assert unsure not in torch_adacrr.load("out/result.pt").to_verify(770)


def test_pictures_from_a_script(browser):
    script = """
import asyncio, numpy as np, torch_adacrr
asyncio.run = asyncio.Runner = None  # nest_asyncio leaves uvicorn unable to call them
y = np.arange(60) % 2
X, pictures = np.random.default_rng(0).normal(size=(60, 3)) + 6 * y[:, None], np.zeros((60, 20, 30, 3), np.uint8)
result = torch_adacrr.app.review(X, y, show=pictures, answers="mine.jsonl", open_browser=False)
print(result.verified.nonzero()[:, 0].tolist())
"""
    with serving("", (sys.executable, "-c", script)) as (process, address):
        page = opened(browser, address)
        with moving_on(page) as row:
            expect(page.locator("#picture")).to_have_js_property("naturalWidth", 30)
            page.locator("#choices button").nth(row % 2).click()
        page.click("#finish")
        assert process.communicate()[0] == f"[{row}]\n"
    assert json.loads(Path("mine.jsonl").read_text())["answer"] == row % 2


def test_requests_are_guarded_and_no_accepted_answer_is_lost(fit_table):
    fit_table(DATA)
    with serving("out", stderr=subprocess.DEVNULL) as (process, address):
        for path in ("/", "/view", "/picture/0", "/answers.jsonl", "/suspects", "/answers", "/find", "/open"):
            assert request(address[:-1], path)[0] == request(address.partition("token")[0], path)[0] == 403
        for path in ("/answer-suspects", "/remove", "/finish"):
            assert request(address[:-1], path, {})[0] == 403
        assert request(address, "/view", Host="example.test")[0] == 403
        assert request(address, "/undo", {}, Host="localhost:9", Origin="http://localhost:9")[0] == 200  # forwarded
        assert request(address, "/undo", {}, Origin="http://localhost:9")[0] == 403
        for body in ([], {"answers": {"topic 01": 3}}, {"answers": {"topic 01": [1, 770]}}):
            assert request(address, "/answer-suspects", body)[0] == 400
        assert request(address, "/undo", {}, Origin="http://example.test")[0] == 403
        assert {request(address, path)[0] for path in ("/picture/0", "/picture/9999", "/picture/../settings.json")} == {
            404
        }
        assert request(address, "/answer", b"x" * 20_000)[0] == 413
        for body in (
            b"{",
            {"row": 1, "answer": "topic 01"},
            {"row": 770, "version": 0, "answer": "topic 01"},
            {"row": True, "version": 0, "answer": None},
            {"row": 1, "version": 0, "answer": " "},
        ):
            assert request(address, "/answer", body)[0] == 400
        assert "given" not in request(address, "/view")[1].decode()

        def answer(row):
            return request(address, "/answer", {"row": row, "version": 0, "answer": DATA["truth"][row]})[0]

        assert [answer(0), answer(1)] == [200, 200]
        if hasattr(resource, "prlimit"):  # a full disk, which tears the next line
            size, unlimited = Path("out/answers.jsonl").stat().st_size, resource.RLIM_INFINITY
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size + 20, unlimited))
            assert answer(2) == 507
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert answer(3) == 200
    with serving("out") as (process, address):  # the first was killed
        assert json.loads(request(address, "/status")[1])["answers"] == 3
        process.send_signal(signal.SIGHUP)  # as when its terminal is closed
        assert process.wait(120) == 0
    assert verified() == DATA["truth"][[0, 1, 3]].to_dict()
