"""How the command's time grows with a file, and how soon it refuses one that is past a limit.

python -m benchmarks.files [--only growth limits]

`limits` runs the command as a process of its own, under a cap of 6 GB on its memory.
"""

import gzip
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .command import run_command
from .report import parser_for, table

OPTIONS = ["--label", "label", "--text", "text", "--features", "a", "b", "c", "d"]
MEMORY_CAP = 6 * 10**9


def large_array(path):
    with path.open("wb") as file:
        file.write(b"[")
        file.truncate(2**28 + 1)


def large_workbook(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**28 + 1))


def far_cell(path):
    book = openpyxl.Workbook()
    for cells in [["label", "text", *"abcd"], *[[1]] * 1300]:
        book.active.append(cells)
    book.active["XFD1048576"] = 1
    book.save(path)


def many_rows(path):
    path.mkdir()
    pq.write_table(pa.table({"label": pa.nulls(5_000_001, pa.int8())}), path / "0.parquet")


# The file's name, what makes it, and the limit that it is past. The tests use these too.
OVERSIZED = {
    "gzip, 16 GiB": ("zeros.csv.gz", lambda path: path.write_bytes(gzip.compress(bytes(2**24)) * 1024), "256 MiB"),
    "gzip, lines": ("lines.csv.gz", lambda path: path.write_bytes(gzip.compress(b"1\n" * 5_000_001)), "5,000,000"),
    "JSON, size": ("large.json", large_array, "256 MiB"),
    "JSON, objects": ("many.json", lambda path: path.write_text("[" + "{}," * 5_000_000), "5,000,000"),
    "workbook, size": ("large.xlsx", large_workbook, "256 MiB"),
    "workbook, cells": ("far.xlsx", far_cell, "20,000,000"),
    "shards, rows": ("shards", many_rows, "5,000,000"),
}


def save_shards(frame, path):
    path.mkdir()
    for start in range(0, len(frame), 1000):
        frame[start : start + 1000].to_parquet(path / f"{start:06d}.parquet")


def save_votes(frame, path):
    votes = frame[: len(frame) // 4]
    pd.concat([votes.assign(who=name) for name in "wxyz"]).to_csv(path, index=False)


SAVERS = {
    "data.csv": lambda frame, path: frame.to_csv(path, index=False),
    "data.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "data.json": lambda frame, path: frame.to_json(path, orient="records"),
    "data.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "shards": save_shards,
    "votes.csv": save_votes,
}


def processor_seconds(name, rows, folder):
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=rows)
    frame = pd.DataFrame((3 * np.eye(4)[truth] + rng.normal(size=(rows, 4))).round(4), columns=list("abcd"))
    given = np.where(rng.random(rows) < 0.2, rng.integers(4, size=rows), truth)
    path = Path(tempfile.mkdtemp(dir=folder), name)
    SAVERS[name](frame.assign(text=[f"note {row}" for row in range(rows)], label=np.array(list("pqrs"))[given]), path)
    options = [*OPTIONS, "--out", str(path.with_name("out")), *["--annotator", "who"] * (name == "votes.csv")]
    start = time.process_time()
    run_command("fit", path, *options)
    return time.process_time() - start


def growth(folder, rows=4000):
    lines = []
    for name in SAVERS:
        _, small, large = (
            processor_seconds(name, count, folder) for count in (200, rows, 10 * rows)
        )  # the first imports
        lines.append([name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"])
    table(["file", f"{rows:,} rows, processor seconds", f"{10 * rows:,} rows", "ratio"], lines)


def limits(folder):
    lines = []
    for kind, (name, make, limit) in OVERSIZED.items():
        make(folder / name)
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "torch_adacrr", "fit", folder / name, *OPTIONS, "--out", folder / "out"],
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
        )
        assert done.returncode == 2 and f"limit of {limit}" in done.stderr, done.stderr
        lines.append([kind, f"{time.perf_counter() - start:.1f}"])
    table(["past the limit of", "seconds to refuse it, with start-up"], lines)


def main():
    parts = {"growth": growth, "limits": limits}
    for name in parser_for(__doc__, parts).parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
