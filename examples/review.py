"""Check a few labels in a spreadsheet, and get a better head.

python examples/review.py embeddings.npz answers.csv [--batch 100] [--save result.pt]

The first file holds `X` and `y`, and may hold `texts` to show beside each row. Each run reads the answers so far,
fits, and adds the next rows to check. Put the true label under `answer`, also where it is the given one. A blank is
unchecked, and ? means that you could not tell.
"""

import argparse
import sys

import numpy as np

from torch_adacrr.app import review_in_sheet


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("sheet")
    parser.add_argument("--batch", type=int, default=100, help="how many rows to have waiting for an answer")
    parser.add_argument("--labels", default="y", help="the name of the labels in the data file")
    parser.add_argument("--ignore-index", type=int, help="the label that means no label")
    parser.add_argument("--new-class", action="append", default=[], help="an answer to allow though `y` lacks it")
    parser.add_argument("--save", help="where to save the result")
    args = parser.parse_args()
    try:
        with np.load(args.data) as file:
            X, y, texts = file["X"], file[args.labels], file.get("texts")
    except (OSError, KeyError, ValueError) as error:
        sys.exit(f"{args.data}: {error}. It must hold `X` and `{args.labels}`, with any text saved by .astype(str).")

    y, options = y.astype(str) if y.dtype.kind == "S" else y, {"ignore_index": args.ignore_index}
    try:
        result = review_in_sheet(X, y, args.sheet, texts=texts, batch=args.batch, new_classes=args.new_class, **options)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    print(result)
    if args.save:
        result.save(args.save)


if __name__ == "__main__":
    main()
