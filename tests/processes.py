"""Runs a function in a process of its own, or on several gloo processes that talk over loopback."""

import datetime
import gc
import multiprocessing
import os
import sys
import tempfile

import numpy as np
import torch
import torch.distributed as dist
import torch.multiprocessing

LOOPBACK = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
HANG_SECONDS = 1800  # far above any run that is only slow

# A new process spends far longer on its imports than on its work. So where it is safe, one server imports the large
# libraries and does nothing else, and each process is forked from it. Each still imports the package afresh.
START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
if START_METHOD == "forkserver":
    multiprocessing.set_forkserver_preload(["torch", "torch._dynamo", "lightning", "pandas", "pytest", "sklearn.base"])


def _start():
    gc.freeze()  # a collection would copy every page that is shared with the server
    torch.seed(), np.random.seed()  # or forked ranks would draw the same numbers, and agree without talking


def _alone(_, work, arguments, path):
    _start()
    torch.save(work(*arguments), path)


def run_alone(work, *arguments):
    """What `work(*arguments)` returned in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "returned.pt")
        torch.multiprocessing.start_processes(_alone, (work, arguments, path), daemon=True, start_method=START_METHOD)
        return torch.load(path, weights_only=False)


def _main(rank, world, work, folder):
    _start()
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(world), LOCAL_WORLD_SIZE=str(world))
    os.environ.update(GROUP_RANK="0", MASTER_ADDR="127.0.0.1", TORCHELASTIC_RUN_ID="test")
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{folder}/rendezvous", datetime.timedelta(seconds=HANG_SECONDS), world, rank
    )
    torch.save(work(rank, world), folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


def run_ranks(work, world, folder, start_method=START_METHOD):
    """What `work(rank, world)` returned on each rank. Only under "spawn" does each rank hash texts in its own way."""
    torch.multiprocessing.start_processes(_main, (world, work, folder), world, start_method=start_method)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(world)]
