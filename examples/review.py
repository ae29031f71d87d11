"""Check a few labels in a spreadsheet, and get a better head.

python examples/review.py embeddings.npz answers.csv [--batch 100] [--save result.pt]

The first file holds `X` and `y`, and may hold `texts` to show beside each row. Each run reads the answers so far,
fits, and adds the next rows to check. Put the true label under `answer`, also where it is the given one. A blank is
unchecked.
"""

import argparse
import codecs
import csv
import io
import re
import sys
import unicodedata
from pathlib import Path

import numpy as np

import torch_adacrr

COLUMNS = ["position", "text", "given", "answer"]


def decode(content):
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def read_sheet(path):
    """The header, and the rows below it with their line numbers. A title above it, and empty rows, are skipped."""
    text = decode(path.read_bytes())
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        lines = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
        for number, (_, cells) in enumerate(lines):
            header = [fold(cell) if fold(cell) in COLUMNS else cell for cell in cells]
            if header.count("position") == header.count("answer") == 1:
                return header, [(line, row + [""] * (len(header) - len(row))) for line, row in lines[number + 1 :]]
    raise ValueError("there must be a header with one column `position` and one column `answer`, and there is none")


def fold(label):
    return " ".join(unicodedata.normalize("NFC", str(label)).split()).casefold()


def whole_number(text):
    """`3`, `3.0` and `3,0` are 3. `3.000` could be three thousand, so it is no number here."""
    match = re.fullmatch(r"'?([+-]?\d+)(?:[.,]0{1,2})?", text.strip())
    return match and int(match[1])


def read_label(answer, classes):
    """The class that was meant. Looser readings are tried in turn, and the first that fits must fit only one."""
    readings = [str, lambda text: text.removeprefix("'"), lambda text: fold(text.strip().removeprefix("'"))]
    for reading in [*readings, whole_number]:
        meant = [label for label in classes if reading(answer) is not None and reading(str(label)) == reading(answer)]
        if len(meant) > 1:
            raise ValueError(f"the answer {answer!r} could be any of the classes {meant}. Spell it as one of them")
        if meant:
            return meant[0]
    raise ValueError(f"the answer {answer!r} is no class of `y`. If it is a new one, pass it with --new-class")


def read_answers(header, rows, classes, count):
    """`{position: label}`, and the positions that are listed, answered or not."""
    answers, listed = {}, set()
    for line, cells in rows:
        cell, answer = cells[header.index("position")], cells[header.index("answer")]
        try:
            if "".join(cells[len(header) :]).strip():
                raise ValueError(f"there must be {len(header)} cells, as in the header, got {len(cells)}")
            if (position := whole_number(cell)) is None or not 0 <= position < count:
                raise ValueError(f"the position must be a whole number from 0 to {count - 1}, got {cell!r}")
            if answer.strip() and position in answers:
                raise ValueError(f"position {position} has two answers. Delete one")
            if answer.strip():
                answers[position] = read_label(answer, classes)
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        listed.add(position)
    return answers, listed


def as_cell(value):
    """A leading apostrophe keeps a spreadsheet from taking text for a formula, a number, a date or a truth value."""
    if not isinstance(value, str) or not value or value.startswith("'"):
        return value
    converted = not value[0].isalpha() or re.fullmatch(r"true|false|[a-z]{3,9}[ ./-]*\d[\d ,./-]*", value, re.I)
    return "'" * bool(converted) + value


def write_sheet(path, header, rows):
    """The old file is replaced only once the new one is whole. The byte order mark tells Excel that it is UTF-8."""
    partial = path.with_name(path.name + ".partial")
    with partial.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    partial.replace(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("sheet", type=Path)
    parser.add_argument("--batch", type=int, default=100, help="how many rows to have waiting for an answer")
    parser.add_argument("--labels", default="y", help="the name of the labels in the data file")
    parser.add_argument("--ignore-index", type=int, help="the label that means no label")
    parser.add_argument("--new-class", action="append", default=[], help="an answer to allow though `y` lacks it")
    parser.add_argument("--save", help="where to save the result")
    args = parser.parse_args()
    with np.load(args.data) as file:
        X, y, texts = file["X"], file[args.labels], file.get("texts")
    y = y.astype(str) if y.dtype.kind == "S" else y

    try:
        new = [name if y.dtype.kind == "U" else int(name) for name in args.new_class]
        classes = [label for label in dict.fromkeys([*y.tolist(), *new]) if label == label != args.ignore_index]
        header, rows = read_sheet(args.sheet) if args.sheet.exists() else (COLUMNS, [])
        answers, listed = read_answers(header, rows, classes, len(y))
    except (ValueError, csv.Error) as error:
        sys.exit(f"{args.sheet}: {error}.")

    result = torch_adacrr.fit(X, y, task="classification", verified=answers, ignore_index=args.ignore_index)
    print(result)
    if args.save:
        result.save(args.save)

    waiting = len(listed) - len(answers)
    chosen = [row for row in result.to_verify(max(args.batch, 0) + waiting).tolist() if row not in listed]
    chosen = chosen[: max(args.batch - waiting, 0)]
    kept = [[cell if whole_number(cell) is not None else as_cell(cell) for cell in cells] for _, cells in rows]
    for row in chosen:
        cells = {"position": row, "text": "" if texts is None else str(texts[row]), "given": y[row].item()}
        kept.append([as_cell(cells.get(column, "")) for column in header])
    if chosen:
        write_sheet(args.sheet, header, kept)
    corrected = sum(label != y[row] for row, label in answers.items())
    print(f"{len(answers)} answers read, {corrected} of them corrections. {waiting + len(chosen)} rows are waiting.")


if __name__ == "__main__":
    main()
