"""The command line of `torch-adacrr`."""

import argparse
from pathlib import Path
from typing import NoReturn

from .embedding import PICTURE_MODEL, TEXT_MODEL
from .messages import Refusal


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Refusal(f"{message}. See `{self.prog} --help`.")


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, got {text!r}")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-adacrr", description="Find and mend wrong labels in a table or a folder of pictures.")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="embed the rows, fit a head, and write the cleaned table and a report")
    fit.add_argument(
        "data",
        metavar="DATA",
        type=Path,
        help="CSV, TSV, Parquet, JSON Lines, or a folder with one folder of pictures for each class",
    )
    fit.add_argument(
        "--label", nargs="+", action="extend", metavar="COLUMN", help="the labels; several columns are votes"
    )
    fit.add_argument(
        "--out", required=True, metavar="FOLDER", type=Path, help="where to keep the outputs and the answers"
    )
    shown, numbers = fit.add_mutually_exclusive_group(), fit.add_mutually_exclusive_group()
    shown.add_argument("--text", metavar="COLUMN", help="texts to embed; beside numbers, they are only shown")
    shown.add_argument(
        "--image", metavar="COLUMN", help="the same for pictures, by their paths from the table's folder"
    )
    numbers.add_argument("--embedding", metavar="COLUMN", help="a list of numbers for each row")
    numbers.add_argument("--features", nargs="+", action="extend", metavar="COLUMN", help="columns of numbers")
    fit.add_argument("--id", metavar="COLUMN", help="keeps an answer with its row when the row's content changes")
    fit.add_argument("--verified", metavar="COLUMN", help="true labels that someone has checked, with gaps")
    fit.add_argument(
        "--model", metavar="NAME", help=f"a Hugging Face model; {TEXT_MODEL} or {PICTURE_MODEL} by default"
    )
    fit.add_argument(
        "--task",
        choices=("auto", "classification", "regression"),
        default="auto",
        help="auto takes numbers with fractions as a regression",
    )
    fit.add_argument("--device", help="such as cpu or cuda; the best there is by default")
    fit.add_argument("--seed", type=whole, default=0, metavar="N", help="fixes which rows are offered for review")

    review = commands.add_parser("review", help="check rows on a page in the browser, or in a spreadsheet")
    review.add_argument("folder", metavar="FOLDER", type=Path)
    review.add_argument(
        "--sheet", metavar="FILE", type=Path, help="read this CSV file's answers, and add the next rows to it"
    )
    review.add_argument(
        "--batch", type=whole, default=100, metavar="N", help="how many rows to have waiting in the sheet"
    )
    review.add_argument(
        "--new-class",
        action="append",
        default=[],
        metavar="NAME",
        help="an answer to allow in the sheet though the labels lack it",
    )
    review.add_argument("--port", type=whole, default=0, metavar="N", help="0, the default, takes a free port")
    review.add_argument("--no-browser", action="store_true", help="only print the page's address")

    predict = commands.add_parser("predict", help="label new rows with the folder's head")
    predict.add_argument("folder", metavar="FOLDER", type=Path)
    predict.add_argument("data", metavar="DATA", type=Path)
    predict.add_argument(
        "--out", required=True, metavar="FILE", type=Path, help="ends in .csv, .tsv, .parquet or .jsonl"
    )
    return parser
