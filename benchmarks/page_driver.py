"""Starts the review page as a user would, and opens it in the system's Chromium. The tests use this too."""

import contextlib
import os
import shutil
import subprocess
import sys

from playwright.sync_api import sync_playwright

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]


@contextlib.contextmanager
def chromium():
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # where Chromium will not start with its sandbox
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET, chromium_sandbox=not as_root)
        yield browser
        browser.close()


@contextlib.contextmanager
def serving(folder, command=(sys.executable, "-m", "torch_adacrr"), **options):
    """Yield the process of `torch-adacrr review`, and the page's address."""
    arguments = [*command, "review", str(folder), "--port", "0", "--no-browser"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            address = process.stdout.readline().strip()
            assert address.startswith("http://127.0.0.1:"), address
            yield process, address
        finally:
            process.kill()


def shown_row(page):
    return int(page.wait_for_selector("#question[data-row]").get_attribute("data-row"))


def settled(page):
    """Wait until the page no longer takes a stroke for the second half of a double tap, and return the page."""
    page.wait_for_selector("body[data-ready]")
    return page


@contextlib.contextmanager
def moving_on(page, settle=True):
    """Wait for the page to show another row after what is done inside."""
    before = shown_row(settled(page) if settle else page)
    yield before
    page.wait_for_selector(f'#question:not([data-row="{before}"])')


def type_answer(page, labels):
    """Answer the row that is shown with its entry in `labels`, which may be a new class, and return the row."""
    with moving_on(page, settle=False) as row:
        page.keyboard.press("/")
        page.keyboard.insert_text(str(labels[row]))
        if page.locator("#choices button").last.inner_text().startswith("Add the class"):
            page.keyboard.press("ArrowUp")
        page.keyboard.press("Enter")
    return row
