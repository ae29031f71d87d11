"""The command from end to end, with a script that answers on the page.

python -m benchmarks.app [--data FOLDER] [--only texts pictures mend picked pace] [--model NAME] [--keep FOLDER]

`pictures` and `mend` read the images of Debian's `dataset-fashion-mnist`.
`--command` names an installed `torch-adacrr`.
"""

import collections
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

import torch_adacrr

from . import labels
from .command import run_command
from .page_driver import chromium, moving_on, serving, settled, shown_row, type_answer
from .report import parser_for, table

ANSWERS = 300
GARMENTS = np.array(["t-shirt", "trousers", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot"])
# The script answers far faster than a person. It waits for a refit this often, which a person would not need to.
ANSWERS_PER_REFIT = 25


def loop(args, data, options, given, truth):
    """Fit, answer on the page, and print the share of right labels at each stage. `truth` maps the cleaned table."""
    out = args.keep / Path(data).stem
    out = out.with_name(out.name + "-out")
    (out / "answers.jsonl").unlink(missing_ok=True)
    subprocess.run([*args.command, "fit", data, "--out", out, *options], check=True, stdout=sys.stderr)
    before = pd.read_csv(out / "cleaned.csv")
    with serving(out, args.command) as (process, address), chromium() as browser:
        page = browser.new_page()
        page.goto(address)
        for number in range(1, ANSWERS + 1):
            type_answer(page, truth(before))
            if number % ANSWERS_PER_REFIT == 0:
                page.wait_for_selector("#progress:not(:has-text('refitting'))", timeout=120_000)
        page.click("#finish")
        process.wait()
    stages = before[given], before["suggested"], pd.read_csv(out / "cleaned.csv")["suggested"]
    table(
        ["given", "suggested", f"after {ANSWERS} answers"],
        [[f"{(part == truth(before)).mean():.1%}" for part in stages]],
    )


def texts(args):
    options = ["--text", "text", "--label", "qwen", *(["--model", args.model] if args.model else [])]
    loop(args, Path(args.data) / "banking_llm.csv", options, "qwen", lambda cleaned: cleaned["truth"])


def pictures(args, rows=1500):
    """A third of the pictures are filed under the next class."""
    pixels, truth = labels.fashion("t10k")
    filed = GARMENTS[labels.spoil(truth[:rows], "pair", 1 / 3, 0)]
    for row, name in enumerate(filed):
        (args.keep / "garments" / name).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[row].numpy()).save(args.keep / "garments" / name / f"{row}.png")
    loop(
        args,
        args.keep / "garments",
        [],
        "label",
        lambda cleaned: GARMENTS[[int(truth[int(Path(path).stem)]) for path in cleaned["path"]]],
    )


def mend(args, rows=150, misfiled=20, seeds=3):
    """Mend misfiled pictures under Suspects by touch, and then answer 50 under Check. An action is one tap."""
    pixels, truth = (part.numpy() for part in labels.fashion("t10k"))
    kinds, lines = np.array([0, 1, 5, 8, 9]), []
    for seed in range(seeds):
        rng, data = np.random.default_rng(seed), args.keep / f"mend-{seed}"
        chosen = rng.choice(np.flatnonzero(np.isin(truth, kinds)), rows, replace=False)
        for place, row in enumerate(chosen):
            name = GARMENTS[rng.choice(kinds[kinds != truth[row]]) if place < misfiled else truth[row]]
            (data / name).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[row]).save(data / name / f"{row}.png")
        out = args.keep / f"mend-{seed}-out"
        (out / "answers.jsonl").unlink(missing_ok=True)
        subprocess.run([*args.command, "fit", data, "--out", out], check=True, stdout=sys.stderr)
        right = GARMENTS[[truth[int(Path(path).stem)] for path in pd.read_csv(out / "cleaned.csv")["path"]]]
        with serving(out, args.command) as (process, address), chromium() as browser:
            page = browser.new_page()
            page.goto(address)
            actions = mend_suspects(page, right)
            page.wait_for_selector("#progress:not(:has-text('refitting'))")
            mended = pd.read_csv(out / "cleaned.csv").assign(right=right).query("verified and label != right")
            page.click("#show-check")
            page.wait_for_selector("#question")
            for _ in range(50):
                type_answer(page, right)
            page.click("#finish")
            process.wait()
        audit = torch_adacrr.load(out / "result.pt").audit
        wrong = (pd.read_csv(out / "cleaned.csv")["suggested"] != right).mean()
        found = int((mended["suggested"] == mended["right"]).sum())
        lines.append([seed, found, actions, f"{misfiled / rows:.1%}", audit.noise, f"{wrong:.1%}", audit.remaining])
    table(["seed", f"mended of {misfiled}", "actions", "true noise", "audit", "truly remaining", "audit"], lines)


def mend_suspects(page, right):
    """Give each suspect on the first page its `right` label, and return how many taps that took."""
    shown_row(page)
    page.click("#show-suspects")
    page.wait_for_selector("article")
    actions = 2  # to open the view, and to accept the rest
    for row in page.eval_on_selector_all("article", "cards => cards.map((card) => +card.dataset.row)"):
        card = page.locator(f'article[data-row="{row}"]')
        if not card.count() or card.locator(".likely").inner_text() == right[row]:
            continue
        is_given = card.locator(".given").inner_text() == right[row]
        settled(page)
        card.locator(".given" if is_given else ".other").click()
        if not is_given:
            page.wait_for_selector(f'#question[data-row="{row}"]')
            settled(page).locator("#choices button", has_text=right[row]).first.click()
            page.wait_for_selector("article")
        actions += 1 if is_given else 2
    settled(page).click("#accept-rest")
    page.wait_for_selector("#saved:has-text('Saved')")
    return actions


def refitted(data, seed, answers, chosen=()):
    """The command's result with these answers. The `chosen` were given under Suspects, the others in their turn."""
    out = data.with_suffix("")
    out.mkdir(exist_ok=True)
    with (out / "answers.jsonl").open("w") as file:
        for row, label in answers.items():
            line = {"id": str(row), "answer": label, "source": "suspects" if row in chosen else "page"}
            print(json.dumps(line), file=file)
    # The lines have no digests of their rows, so the command must be told that they still hold.
    options = ["--label", "y", "--embedding", "X", "--id", "id", "--keep-answers"]
    run_command("fit", data, *options, "--seed", seed, "--out", out)
    return torch_adacrr.load(out / "result.pt")


def picked(args, rows=600, seeds=40, asked=60):
    """Do answers to every suspect make an audit by themselves, or bias that of some rows asked in their turn?"""
    lines = []
    for rate in (0.15, 0.4, 0.6):
        found = collections.defaultdict(list)
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            truth = rng.integers(5, size=rows)
            X = 3 * np.eye(5, 16)[truth] + rng.normal(size=(rows, 16))
            y = np.where(rng.random(rows) < rate, (truth + rng.integers(1, 5, rows)) % 5, truth)
            data = args.keep / f"picked-{100 * rate:.0f}-{seed}.parquet"
            pd.DataFrame({"id": range(rows), "X": list(X), "y": y}).to_parquet(data)
            first = refitted(data, seed, {})
            suspects, fair = (
                first.suspects().tolist(),
                {row: int(truth[row]) for row in first.to_verify(asked).tolist()},
            )
            right, accepted = ({row: int(own[row]) for row in suspects} for own in (truth, first.alternative))
            ways = {
                "none answered": ({}, set()),
                "right, all passed to `fit`": (right, set()),
                "right, on the page": (right, set(suspects)),
                "accepted unread, on the page": (accepted, set(suspects)),
            }
            for way, (answers, chosen) in ways.items():
                alone = refitted(data, seed, answers, chosen)
                result = refitted(data, seed, answers | fair, chosen - fair.keys())
                noise, wrong, audit = (y != truth).mean(), (result.suggested.numpy() != truth).mean(), result.audit
                pairs = (audit.noise, noise), (audit.remaining, wrong)
                holds = [own.low - 1e-6 <= true <= own.high + 1e-6 for own, true in pairs]
                found[way].append([audit.noise.estimate - noise, wrong, alone.audit is not None, *holds])
        for way, figures in found.items():
            bias, wrong, *shares = np.mean(figures, 0)
            lines.append([f"{rate:.0%}", way, f"{wrong:.1%}", f"{100 * bias:+.1f}", *(f"{own:.0%}" for own in shares)])
    header = ["noise", "the suspects", "left wrong", "bias of `noise`", "audit from suspects alone"]
    table([*header, "`noise` held", "`remaining` held"], lines)


def pace(args, keys=60):
    """On 100,000 rows, the time to open each view, and from a key to the next row's being drawn while a refit runs."""
    data, out = labels.similar_classes(100, 1000), args.keep / "pace-out"
    names = [f"class {label}" for label in data["y_noisy"].tolist()]
    columns = {"text": [f"row {row}" for row in range(100_000)], "X": list(data["X"].numpy()), "y": names}
    pd.DataFrame(columns).to_parquet(args.keep / "pace.parquet")
    options = ["--text", "text", "--embedding", "X", "--label", "y", "--out", out]
    subprocess.run([*args.command, "fit", args.keep / "pace.parquet", *options], check=True, stdout=sys.stderr)
    with serving(out, args.command) as (_, address), chromium() as browser:
        page = browser.new_page()
        page.goto(address)
        shown_row(page)
        page.evaluate("""() => {
            window.delays = [];
            addEventListener("keydown", (event) => { window.pressed = event.timeStamp; }, true);
            const record = () => delays.push(performance.now() - pressed);
            const observer = new MutationObserver(() => requestAnimationFrame(record));
            observer.observe(document.getElementById("question"), { attributeFilter: ["data-row"] });
            observer.observe(document.querySelector("nav"), { attributeFilter: ["aria-current"], subtree: true });
        }""")

        def open_view(key, name):
            page.keyboard.press(f"Alt+{key}")
            page.wait_for_selector(f"#show-{name}[aria-current]")
            time.sleep(0.1)
            return page.evaluate("delays.at(-1)")

        opening = [open_view(2, "suspects")]
        suspects = page.inner_text("#suspects-count").split()[4]
        page.keyboard.press("e")  # which starts the first refit
        page.wait_for_selector("#saved:has-text('Saved')")
        opening += [open_view(3, "answers"), open_view(2, "suspects"), open_view(1, "check")]
        for _ in range(keys):
            with moving_on(page):
                page.keyboard.press("1")
        delays = settled(page).evaluate("delays")[-keys:]
    figures = [max(opening), *np.percentile(delays, [50, 95, 100])]
    header = ["suspects", "slowest view, ms", "next row: median", "95th percentile", "longest"]
    table(header, [[suspects, *(f"{value:.0f}" for value in figures)]])


def main():
    parts = {"texts": texts, "pictures": pictures, "mend": mend, "picked": picked, "pace": pace}
    parser = parser_for(__doc__, parts)
    parser.add_argument("--model", help="for the texts")
    parser.add_argument("--command", nargs="+", default=[sys.executable, "-m", "torch_adacrr"])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        args.keep = args.keep or Path(scratch)
        args.keep.mkdir(exist_ok=True)
        for name in args.only:
            parts[name](args)


if __name__ == "__main__":
    main()
