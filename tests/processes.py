"""Runs a function on several gloo processes that talk over loopback."""

import datetime
import os

import torch
import torch.distributed as dist
import torch.multiprocessing

LOOPBACK = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"


def _main(rank, world, work, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(world), LOCAL_WORLD_SIZE=str(world))
    os.environ.update(GROUP_RANK="0", MASTER_ADDR="127.0.0.1", TORCHELASTIC_RUN_ID="test")
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)  # a hang becomes a failure
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", timeout, world, rank)
    torch.save(work(rank, world), folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


def run_ranks(work, world, folder):
    """What `work(rank, world)` returned on each rank."""
    torch.multiprocessing.spawn(_main, (world, work, folder), world)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(world)]
