"""The command line of `torch-adacrr`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .embedding.encoders import PICTURE_MODEL, TEXT_MODEL
from .messages import Refusal, quoted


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
    fit.add_argument(
        "data",
        metavar="DATA",
        type=Path,
        help="CSV, TSV, Excel, Parquet or JSON, perhaps gzipped; a folder of Parquet shards; or a folder of pictures",
    ).required = False
    fit.add_argument(
        "--label",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="the labels; several columns are annotators, classes or tags",
    )
    fit.add_argument(
        "--out", required=True, metavar="FOLDER", type=Path, help="where to keep the outputs and the answers"
    )
    shown, numbers = fit.add_mutually_exclusive_group(), fit.add_mutually_exclusive_group()
    shown.add_argument(
        "--text",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="texts to join and embed; beside numbers, they are only shown",
    )
    shown.add_argument("--image", metavar="COLUMN", help="the same for pictures, by their paths or their names")
    numbers.add_argument("--embedding", metavar="COLUMN", help="a list of numbers for each row")
    numbers.add_argument("--features", nargs="+", action="extend", metavar="COLUMN", help="columns of numbers")
    fit.add_argument("--id", metavar="COLUMN", help="keeps an answer with its row when the row's content changes")
    fit.add_argument("--annotator", metavar="COLUMN", help="the table has a row for each vote, and this says whose")
    fit.add_argument("--columns-are", choices=("annotators", "classes"), help="what several --label columns stand for")
    fit.add_argument(
        "--rename",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="merges or renames a class, here and in later runs; an empty NEW means no label",
    )
    fit.add_argument("--verified", metavar="COLUMN", help="true labels that someone has checked, with gaps")
    fit.add_argument(
        "--model", metavar="NAME", help=f"a Hugging Face model; {TEXT_MODEL} or {PICTURE_MODEL} by default"
    )
    fit.add_argument(
        "--prefix", metavar="TEXT", help="goes before each text; by default, what the model is known to want"
    )
    fit.add_argument(
        "--task",
        choices=("auto", "classification", "regression", "multilabel"),
        default="auto",
        help="auto takes numbers with fractions as a regression; multilabel is for several tags a row",
    )
    fit.add_argument("--device", help="such as cpu or cuda; the best there is by default")
    fit.add_argument(
        "--seed", type=whole, metavar="N", help="fixes which rows are offered for review; the folder's own, or 0"
    )
    fit.add_argument(
        "--keep-answers", action="store_true", help="use the folder's answers though the labels or rows have changed"
    )

    review = commands.add_parser("review", help="check rows on a page in the browser, or in a spreadsheet")
    review.add_argument("folder", metavar="FOLDER", type=Path)
    review.add_argument(
        "--sheet",
        metavar="FILE",
        type=Path,
        help="read the answers in this CSV or .xlsx file, and add the next rows to it",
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
    review.add_argument("--hide-given", action="store_true", help="leave the given labels out of a new sheet")
    review.add_argument("--port", type=whole, default=0, metavar="N", help="0, the default, takes a free port")
    review.add_argument("--no-browser", action="store_true", help="only print the page's address")

    predict = commands.add_parser("predict", help="label new rows with the folder's head")
    predict.add_argument("folder", metavar="FOLDER", type=Path)
    predict.add_argument("data", metavar="DATA", type=Path)
    predict.add_argument(
        "--out", required=True, metavar="FILE", type=Path, help="ends in .csv, .tsv, .xlsx, .parquet, .jsonl or .json"
    )
    for command in (fit, predict):
        command.add_argument(
            "--image-folder",
            metavar="FOLDER",
            type=Path,
            help="where the table's pictures are; its own folder by default",
        )
        command.add_argument("--worksheet", metavar="NAME", help="of a workbook; the first with the columns by default")
    for command in (fit, review, predict):
        command.add_argument(
            "--encoding", default="utf-8", type=_encoding, metavar="NAME", help="of a text file, such as cp1252"
        )
    return parser


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"must be a text encoding, such as cp1252, got {name!r}") from None
    return name
