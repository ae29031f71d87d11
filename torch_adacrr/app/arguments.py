"""The command line of `torch-adacrr`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .embedding.encoders import PICTURE_MODEL, TEXT_MODEL
from .messages import Refusal, quoted

COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
FOLDER: dict[str, Any] = {"type": Path, "metavar": "FOLDER"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Refusal(f"{message}. See `{self.prog} --help`.")


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, got {quoted(text)}")
    return int(text)


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    asked = make_parser().parse_args(arguments)
    if asked.command == "fit" and asked.data is None:
        if len(asked.text or ()) < 2:
            raise Refusal("the following arguments are required: DATA. See `torch-adacrr fit --help`.")
        asked.data = Path(asked.text.pop())  # as in `fit --text body tickets.csv`
    return asked


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-adacrr", description="Find and mend wrong labels in a table or a folder of pictures.")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="embed the rows, fit a head, and write the cleaned table and a report")
    review = commands.add_parser("review", help="check rows on a page in the browser, or in a spreadsheet")
    predict = commands.add_parser("predict", help="label new rows with the folder's head")
    _add_fit_options(fit)
    _add_review_options(review)
    predict.add_argument("folder", **FOLDER)
    predict.add_argument("data", metavar="DATA", type=Path)
    predict.add_argument("--out", required=True, **FILE, help="ends in .csv, .tsv, .xlsx, .parquet, .jsonl or .json")
    for command in (fit, predict):
        command.add_argument("--image-folder", **FOLDER, help="where a table's pictures are; its own folder by default")
        command.add_argument("--worksheet", metavar="NAME", help="of a workbook; the first with the columns by default")
    for add in (fit.add_argument, review.add_argument, predict.add_argument):
        add("--encoding", default="utf-8", type=_encoding, metavar="NAME", help="of a text file, such as cp1252")
    return parser


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    formats = "CSV, TSV, Excel, Parquet or JSON, perhaps gzipped; a folder of Parquet shards; or a folder of pictures"
    add("data", metavar="DATA", type=Path, help=formats).required = False
    add("--label", **COLUMNS, help="the labels; several columns are annotators, classes or tags")
    add("--out", required=True, **FOLDER, help="where to keep the outputs and the answers")
    shown, numbers = fit.add_mutually_exclusive_group(), fit.add_mutually_exclusive_group()
    shown.add_argument("--text", **COLUMNS, help="texts to join and embed; beside numbers, they are only shown")
    shown.add_argument("--image", metavar="COLUMN", help="the same for pictures, by their paths or their names")
    numbers.add_argument("--embedding", metavar="COLUMN", help="a list of numbers for each row")
    numbers.add_argument("--features", **COLUMNS, help="columns of numbers")
    add("--id", metavar="COLUMN", help="keeps an answer with its row when the row's content changes")
    add("--annotator", metavar="COLUMN", help="the table has a row for each vote, and this says whose")
    add("--columns-are", choices=("annotators", "classes"), help="what several --label columns stand for")
    renames = "merges or renames a class, here and in later runs; an empty NEW means no label"
    add("--rename", action="append", default=[], metavar="OLD=NEW", help=renames)
    add("--verified", metavar="COLUMN", help="true labels that someone has checked, with gaps")
    add("--model", metavar="NAME", help=f"a Hugging Face model; {TEXT_MODEL} or {PICTURE_MODEL} by default")
    add("--prefix", metavar="TEXT", help="goes before each text; by default, what the model is known to want")
    tasks = "auto takes numbers with fractions as a regression; multilabel is for several tags a row"
    add("--task", choices=("auto", "classification", "regression", "multilabel"), default="auto", help=tasks)
    add("--device", help="such as cpu or cuda; the best there is by default")
    add("--seed", type=whole, metavar="N", help="fixes which rows are offered for review; the folder's own, or 0")
    add("--keep-answers", action="store_true", help="use the folder's answers though the labels or rows have changed")


def _add_review_options(review: argparse.ArgumentParser) -> None:
    add = review.add_argument
    add("folder", **FOLDER)
    add("--sheet", **FILE, help="read the answers in this CSV or .xlsx file, and add the next rows to it")
    add("--batch", type=whole, default=100, metavar="N", help="how many rows to have waiting in the sheet")
    add("--new-class", action="append", default=[], metavar="NAME", help="an answer for the sheet that no label has")
    add("--hide-given", action="store_true", help="leave the given labels out of a new sheet")
    add("--port", type=whole, default=0, metavar="N", help="0, the default, takes a free port")
    add("--no-browser", action="store_true", help="only print the page's address")


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"must be a text encoding, such as cp1252, got {name!r}") from None
    return name
