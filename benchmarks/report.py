"""Printing results."""

import statistics
import time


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
