"""Command lines, timing, and printing results."""

import argparse
import json
import statistics
import time
import warnings
from pathlib import Path

from . import labels


def table(header, rows):
    """Print a Markdown table, a row as soon as it is ready."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def timed(work, clock=time.perf_counter):
    start = clock()
    value = work()
    return value, clock() - start


def median_times(jobs, repeats):
    """Seconds per job. The jobs take turns, so that a change in the machine's speed falls on all alike."""
    rounds = [[timed(job)[1] for job in jobs] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def remembered(folder, name, work, *arguments):
    """The figures from `work`. With a `folder` they are saved there, and read back if they were made before."""
    path = folder and folder / f"{name}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    figures = work(*arguments)
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures))
    return figures


def means(runs):
    return {key: statistics.fmean(run[key] for run in runs) for key in runs[0]}


def parser_for(description, parts=(), sets=()):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default=labels.DEFAULT_FOLDER)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder for finished runs, so that a stopped benchmark can go on")
    if parts:
        parser.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    if sets:
        parser.add_argument("--sets", nargs="+", default=list(sets), choices=list(sets))
    return parser


def run_parts(parser, parts):
    """Run the `parts` that the command line names."""
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        parts[name](args)
