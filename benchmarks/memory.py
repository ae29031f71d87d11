"""Peak memory, on Linux."""

import ctypes
import re
import threading
from pathlib import Path


def allocated_megabytes():
    """Memory of this process's own, which leaves out the pages of a mapped file."""
    return int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_growth(work):
    """What `work` returns, and the most megabytes that it added, sampled every 2 ms."""
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused, and go uncounted
    readings, done = [allocated_megabytes()], threading.Event()

    def watch():
        while not done.wait(0.002):
            readings.append(allocated_megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        value = work()
    finally:
        done.set()
        watcher.join()
    return value, max(readings) - readings[0]
