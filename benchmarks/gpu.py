"""Times on one device, beside plain training. It needs no data files, and goes on past a failure.

python -m benchmarks.gpu [DEVICE] [--small]
"""

import argparse
import logging
import sys
import time
import traceback
import warnings
from functools import partial

import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import torch_adacrr
from torch_adacrr.lightning import NoisyLabelFilter

from . import lightning_probe
from .report import table

# Rows, features and classes.
SHAPES, SMALL = [(20_000, 384, 10), (200_000, 768, 100), (1_280_000, 1024, 1000)], [(1500, 16, 4)]
# The streams take this many rows of each shape, in batches of this size.
STREAMED, BATCH = 100_000, 256
# No job starts later than this, so that the whole run ends within ten minutes.
SECONDS = 420


def made_up(rows, features, classes, device):
    """Features, labels of which 30% are drawn anew, and real targets of which 30% have a gross error."""
    random = {"generator": torch.Generator(device).manual_seed(0), "device": device}
    X, (truth, other) = torch.randn(rows, features, **random), torch.randint(classes, (2, rows), **random)
    means, wrong = 4 * torch.randn(classes, features, **random) / features**0.5, torch.rand(rows, **random) < 0.3
    for part, own in zip(X.split(2**16), truth.split(2**16), strict=True):
        part += means[own]
    values = X @ means[0] + 0.1 * torch.randn(rows, **random) + wrong * 100 * torch.rand(rows, **random)
    return X, other.where(wrong, truth), values


def logistic_sweep(X, y, classes):
    """Five penalties, each by up to 30 steps of L-BFGS from the last head, and a held-out tenth to choose one."""
    head, held = torch.nn.Linear(X.shape[1], classes, device=X.device), len(X) // 10
    scores = []
    for penalty in (1.0, 1e-1, 1e-2, 1e-3, 1e-4):
        optimiser = torch.optim.LBFGS(head.parameters(), max_iter=30, history_size=10, line_search_fn="strong_wolfe")

        def closure(penalty=penalty, optimiser=optimiser):
            optimiser.zero_grad()
            (total := penalty / 2 * head.weight.square().sum()).backward()
            for rows, labels in zip(X[held:].split(2**16), y[held:].split(2**16), strict=True):
                (loss := cross_entropy(head(rows), labels, reduction="sum") / (len(X) - held)).backward()
                total = total.detach() + loss.detach()
            return total

        optimiser.step(closure)
        scores.append((head(X[:held]).argmax(1) == y[:held]).sum().item())
    return max(scores)


def batches(X, y):
    rows = torch.arange(min(len(X), STREAMED), device=X.device)
    return list(zip(X[:STREAMED].split(BATCH), y[:STREAMED].split(BATCH), rows.split(BATCH), strict=True))


def steps(X, y, outputs, update):
    trainer = torch_adacrr.RobustLinearTrainer(torch.nn.Linear(X.shape[1], outputs, device=X.device), update=update)
    for batch in batches(X, y):
        trainer.step(*batch)


def plain_steps(X, y, outputs):
    probe = lightning_probe.Probe(X.shape[1], outputs).to(X.device)
    optimiser = torch.optim.SGD(probe.parameters(), 1e-3)
    for batch in batches(X, y):
        optimiser.zero_grad()
        probe.training_step(batch, 0).backward()
        optimiser.step()


def lightning(X, y, classes, *callbacks):
    runner = lightning_probe.trainer(*callbacks, max_epochs=5, accelerator=X.device.type, devices=1)
    runner.fit(lightning_probe.Probe(X.shape[1], classes), DataLoader(batches(X, y), None))


def jobs(X, y, values, classes):
    return {
        "real targets: `lstsq`": lambda: torch.linalg.lstsq(X, values[:, None], driver="gels"),
        "real targets: `fit`": partial(torch_adacrr.fit, X, values, progress=False),
        "real targets: an epoch of SGD with no mask": partial(plain_steps, X, values, 1),
        "real targets: an epoch of GD steps": partial(steps, X, values, 1, "gd"),
        "real targets: an epoch of FC steps": partial(steps, X, values, 1, "fc"),
        "classes: a sweep of L-BFGS heads": partial(logistic_sweep, X, y, classes),
        "classes: `fit`": partial(torch_adacrr.fit, X, y, task="classification", progress=False),
        "classes: an epoch of SGD with no mask": partial(plain_steps, X, y, classes),
        "classes: an epoch of GD steps": partial(steps, X, y, classes, "gd"),
        "classes: an epoch of FC steps": partial(steps, X, y, classes, "fc"),
        "classes: five epochs of Lightning": partial(lightning, X, y, classes),
        "classes: the same with the callback": lambda: lightning(X, y, classes, NoisyLabelFilter(indices=2)),
    }


def seconds(job, device):
    start = time.perf_counter()
    job()
    torch.zeros(1, device=device).item()  # a read waits for all that was queued
    return f"{time.perf_counter() - start:.2f}"


def attempt(work):
    try:
        return work()
    except Exception as error:
        traceback.print_exc()
        return "out of memory" if isinstance(error, torch.OutOfMemoryError) else "FAILED"


def column(shape, device, deadline):
    if isinstance(data := attempt(partial(made_up, *shape, device)), str):
        return dict.fromkeys(jobs(None, None, None, 0), data)
    return {
        name: attempt(partial(seconds, job, device)) if time.monotonic() < deadline else "no time left"
        for name, job in jobs(*data, shape[2]).items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("device", nargs="?", default="cuda", type=torch.device)
    parser.add_argument("--small", action="store_true", help="one tiny shape, to see that it runs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    shapes, deadline = SMALL if args.small else SHAPES, time.monotonic() + SECONDS
    # The first column only warms up, as a library's first call loads its kernels.
    columns = [column(shape, args.device, deadline) for shape in SMALL * (not args.small) + shapes][-len(shapes) :]
    name = torch.cuda.get_device_name(args.device) if args.device.type == "cuda" else args.device.type
    print(f"\nSeconds on {name}, with torch {torch.__version__}. An epoch has at most {STREAMED:,} rows.")
    header = ["", *(f"{rows:,} × {features:,}, {classes:,} classes" for rows, features, classes in shapes)]
    table(header, ([job, *(own[job] for own in columns)] for job in columns[0]))
    return sum(cell == "FAILED" for own in columns for cell in own.values())


if __name__ == "__main__":
    sys.exit(main())
