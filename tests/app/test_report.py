"""The report and the added columns, as an outsider reads them."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd

from torch_adacrr.app.folder.warnings import in_plain_words

from ..helpers import noisy_blobs
from .conftest import FEATURES, save_picture, tickets, tiny_model

DATA = tickets(400).assign(key=lambda frame: "T-" + frame.index.astype(str))


def report():
    """Its words, without the markup."""
    page = Path("out/report.html").read_text().partition("<body>")[2].replace("<wbr>", "")
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_classes_have_their_table_and_a_list_says_what_it_leaves_out(fit_table):
    fit_table(DATA.assign(changed="mine"), *FEATURES, "--id", "key")
    cleaned = pd.read_csv("out/cleaned.csv")
    suspects, worst = cleaned["suspect"].sum(), cleaned["confidence"] == cleaned["confidence"].min()
    assert f"50 of {suspects} such suspects, and leaves out {suspects - 50}" in report()
    assert any(f"Row {row + 1}, id T-{row} a " in report() for row in cleaned.index[worst])
    for name, own in cleaned.groupby("label"):
        assert f"{name} {len(own)} {own['suspect'].sum()} 0 0 topic" in report()
    assert set(cleaned["changed"]) == {"mine"}
    assert cleaned["adacrr_changed"].equals(cleaned["suggested"] != cleaned["label"])


def test_the_confidence_of_a_suggestion_is_how_often_it_is_right(fit_table):
    X, y, truth = noisy_blobs(0.3, rows=3000, features=4, classes=4, separation=3)
    fit_table(pd.DataFrame(X.numpy(), columns=list("abcd")).assign(label=y.numpy()), *FEATURES)
    cleaned = pd.read_csv("out/cleaned.csv").assign(right=lambda frame: frame["suggested"] == truth.numpy())
    changed, kept = cleaned.query("changed"), cleaned.query("not changed")
    parts = changed.groupby(changed["suggested_confidence"] > 0.8)[["suggested_confidence", "right"]].mean()
    assert len(parts) == 2 and (parts["suggested_confidence"] - parts["right"]).abs().max() < 0.08
    assert kept["suggested_confidence"].equals(kept["confidence"])


def test_votes_are_shown_with_their_voters(fit_table):
    frame = DATA.assign(label=DATA["truth"], bo=DATA["truth"], idle=None)
    others = sorted({*DATA["truth"]} - {DATA["truth"][0]})
    frame.loc[0, ["label", "bo"]] = others
    fit_table(frame, *FEATURES, "--label", "bo", "idle")
    votes = f"a tie of {others[0]} (label), {others[1]} (bo)"
    assert pd.read_csv("out/cleaned.csv")["votes"][:2].tolist() == [votes, f"{DATA['truth'][1]} (label, bo)"]
    assert "idle 0 no votes" in report()


def test_a_real_target_is_named_and_printed_to_its_error(fit_table):
    seconds = (1.7e9 + 100 * DATA["a"] + np.random.default_rng(0).normal(0, 30, 400)).round(1)
    seconds[7] = 1_700_009_000.5
    fit_table(DATA.assign(label=seconds), *FEATURES, "--id", "key")
    fitted = pd.read_csv("out/cleaned.csv")["fitted"][7]
    assert "in “label” Features The numbers in “a”, “b”" in report() and re.search(
        r"within (1[89]|2[012]) of", report()
    )
    assert "Row 8, id T-7" in report() and f"given 1,700,009,000.5 suggested {fitted:,.0f} off by +" in report()


def test_whole_prices_need_a_task_and_a_category_is_no_feature(fit_table):
    prices = (1000 * DATA["a"] + 5000 + 50 * np.sin(DATA.index)).round().astype(int) * 100
    assert "--task regression" in fit_table(DATA.assign(label=prices), *FEATURES, status=2)
    assert "0/1 column" in fit_table(DATA.assign(kind="house"), *FEATURES, "kind", status=2)


def test_warnings_are_in_a_reviewers_words(fit_table):
    wrong = np.random.default_rng(0).permutation(DATA["truth"])
    printed = fit_table(DATA.assign(gold=pd.Series(wrong)[:150]), *FEATURES, "--verified", "gold")
    assert all("no more than guesses would" in words and "`X`" not in words for words in (printed, report()))
    assert in_plain_words(["A class is `odd`. Pass ignore_index=3. It was kept."]) == ["A class is odd. It was kept."]


def test_corrections_are_listed(fit_table):
    fit_table(DATA.assign(gold=DATA["truth"][:40]), "--text", "text", *FEATURES, "--verified", "gold")
    wrong = DATA[:40].query("label != truth")
    assert report().count("corrected to") == len(wrong) > 0
    assert all(f"{row.text} given {row.label} corrected to {row.truth}" in report() for row in wrong.itertuples())


def test_a_fill_value_and_the_order_of_the_suspects_are_told(fit_table):
    fit_table(DATA.assign(label=(DATA["a"] + 0.1 * np.sin(DATA.index)).mask(DATA.index % 10 == 0, -999)), *FEATURES)
    assert "40 of them are exactly -999" in report() and "likeliest to be wrong comes first" in report()


def test_votes_are_counted_as_the_command_counts_them(fit_table):
    frame = pd.concat([DATA.assign(who=name, a=DATA["a"].mask(DATA.index == 0)) for name in ("ann", "bo", "cy")])
    assert "400 items, with 1,200 votes" in fit_table(frame, *FEATURES, "--annotator", "who", "--id", "key")
    assert "1,200 rows with 1,200 votes, merged into 400 items" in report() and "ann 400 " in report()


def test_a_broken_picture_is_named_and_no_folders_name_becomes_a_formula(run):
    for number in range(12):
        save_picture(f"photos/{('=red', 'green')[number % 2]}/{number}.png", number % 2, number)
    Path("photos/green/broken.png").write_text("no picture")
    run("fit", "photos", "--out", "out", *tiny_model())
    run("predict", "out", "photos", "--out", "new.csv")
    assert "green/broken.png: the file is damaged" in report()
    assert not any(re.search("(?m)(^|,)=", Path(name).read_text()) for name in ("out/cleaned.csv", "new.csv"))


def test_a_narrow_screen_has_no_overflow_and_no_broken_word(fit_table, browser):
    names = {name: DATA[name].str.replace("topic", "telecommunications") for name in ("label", "truth")}
    fit_table(DATA.assign(**names), *FEATURES, "--label", "truth")
    page = browser.new_page(viewport={"width": 320, "height": 600})
    page.goto(Path("out/report.html").resolve().as_uri())
    assert page.evaluate("[...document.querySelectorAll('html, .card')].every(e => e.scrollWidth <= e.clientWidth)")
    broken = """() => {
        const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), found = [];
        while (texts.nextNode()) for (const word of texts.currentNode.data.matchAll(/[a-z]+/gi)) {
            const range = new Range();
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            if (range.getClientRects().length > 1) found.push(word[0]);
        }
        return found;
    }"""
    assert page.evaluate(broken) == []
