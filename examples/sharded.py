"""Each process holds its own shard, and all get the same head.

torchrun --nproc-per-node 2 examples/sharded.py
"""

import os

import torch
import torch.distributed as dist

import torch_adacrr

device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if torch.cuda.is_available() else torch.device("cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
rank = dist.get_rank()

truth = torch.linspace(-1, 1, 50, device=device)
torch.manual_seed(rank)
X = torch.randn(20_000 * (rank + 1), 50, device=device)
y = X @ truth + 0.1 * torch.randn_like(X[:, 0])
y[::3] += 100 * torch.rand_like(y[::3])

result = torch_adacrr.fit(X, y, distributed=True)
print(f"rank {rank}: kept {int(result.mask.sum()):,} of {len(y):,}, weight error {(result.weight - truth).norm():.5f}")
dist.destroy_process_group()
