"""The command from end to end, with a script that answers on the page.

python -m benchmarks.app [--data FOLDER] [--only texts pictures pace] [--model NAME] [--keep FOLDER]

`pictures` reads the images of Debian's `dataset-fashion-mnist`. `--command` names an installed `torch-adacrr`.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from . import labels
from .page_driver import chromium, moving_on, serving, type_answer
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


def pace(args, keys=200):
    """The time from a key to the next row's being drawn, on 100,000 rows, while a refit runs."""
    data, out = labels.similar_classes(100, 1000), args.keep / "pace-out"
    columns = {"text": [f"row {row}" for row in range(100_000)], "X": list(data["X"].numpy()), "y": data["y_noisy"]}
    pd.DataFrame(columns).to_parquet(args.keep / "pace.parquet")
    options = ["--text", "text", "--embedding", "X", "--label", "y", "--out", out]
    subprocess.run([*args.command, "fit", args.keep / "pace.parquet", *options], check=True, stdout=sys.stderr)
    with serving(out, args.command) as (_, address), chromium() as browser:
        page = browser.new_page()
        page.goto(address)
        page.evaluate("""() => {
            window.delays = [];
            addEventListener("keydown", (event) => { window.pressed = event.timeStamp; }, true);
            const record = () => window.pressed && delays.push(performance.now() - pressed);
            new MutationObserver(() => requestAnimationFrame(record))
                .observe(document.getElementById("question"), { attributeFilter: ["data-row"] });
        }""")
        for _ in range(keys + 10):
            with moving_on(page):
                page.keyboard.press("1")
            time.sleep(0.15)
        delays = page.evaluate("delays")[-keys:]  # the first ten answers start the first refit
    table(
        ["median, ms", "95th percentile", "longest"],
        [[f"{value:.0f}" for value in np.percentile(delays, [50, 95, 100])]],
    )


def main():
    parts = {"texts": texts, "pictures": pictures, "pace": pace}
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
