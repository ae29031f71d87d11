"""Large fits, against a floor: one pass over `X` that builds a Gram and one softmax of logits.

python -m benchmarks.large [--only floors passes scale memmap imagenet] [--device cpu]

`memmap` takes 4 GB of disk and `imagenet` 1 GB. They run only when they are named.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch

from . import labels
from .memory import peak_growth
from .report import parser_for, run_parts, table, timed
from .speed import fit

FEATURES = 384
HEADER = ["rows", "classes", "floor, s", "fit, s", "floors", "peak MB", "accuracy", "class means"]


def floor(X, classes, device):
    gram, head = torch.zeros(FEATURES, FEATURES, device=device), torch.full((FEATURES, classes), 0.01, device=device)
    for chunk in X.split(4096):
        chunk = chunk.to(device).float()
        gram.addmm_(chunk.T, chunk)
        (chunk @ head).softmax(1)
    return float(gram[0, 0])


def measured(X, classes, device, path=None):
    """Fill `X` with similar classes and fit it, through a read-only memmap if it is the file at `path`."""
    data = labels.similar_classes(classes, None, X=X)
    least = min(timed(lambda: floor(X, classes, device))[1] for _ in range(2))
    source = X if path is None else np.load(path, mmap_mode="r")
    (result, megabytes), seconds = timed(lambda: peak_growth(lambda: fit(source, data["y_noisy"], device=device)))
    figures = least, seconds, seconds / least, labels.accuracy(result, data), labels.class_means_accuracy(data)
    cells = [f"{figure:.1f}" for figure in figures]
    return [f"{len(X):,}", f"{classes:,}", *cells[:3], f"{megabytes:.0f}", *cells[3:]]


def floors(args):
    shapes = [(1_000_000, 10), (300_000, 100), (200_000, 1000)]
    table(HEADER, (measured(torch.empty(rows, FEATURES).half(), classes, args.device) for rows, classes in shapes))


def on_disk(args, rows, classes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "X.npy"
        X = torch.from_numpy(np.lib.format.open_memmap(path, "w+", "f2", (rows, FEATURES)))
        table(HEADER, [measured(X, classes, args.device, path)])


def passes(args):
    data = labels.similar_classes(10, 10_000)

    class Counted:
        passes = 0

        def __iter__(self):
            self.passes += 1
            return zip(data["X"].split(5000), data["y_noisy"].split(5000), strict=True)

    fit(batches := Counted(), None, device=args.device)
    table(["passes over a streamed X"], [[batches.passes]])


def scale(args):
    data = labels.similar_classes(10, None, X=torch.empty(1_000_000, FEATURES).half())
    small, middle, large = (
        timed(lambda rows=rows: fit(data["X"][:rows], data["y_noisy"][:rows], device=args.device))[1]
        for rows in (10_000, 100_000, 1_000_000)
    )
    table(["100,000 rows / 10,000", "1,000,000 / 100,000"], [[f"{middle / small:.1f}", f"{large / middle:.1f}"]])


def main():
    parts = {"floors": floors, "passes": passes, "scale": scale}
    parts |= {
        "memmap": lambda args: on_disk(args, 5_200_000, 10),
        "imagenet": lambda args: on_disk(args, 1_281_167, 1000),
    }
    parser = parser_for(__doc__, parts)
    parser.set_defaults(only=list(parts)[:3])
    parser.add_argument("--device", default="cpu")
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
