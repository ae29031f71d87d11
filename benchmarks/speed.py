"""Time, peak memory and error beside the peers, as ratios from one run on the same threads.

python -m benchmarks.speed [--device cpu] [--data FOLDER] [--only regression probe work peers classes import]
                           [--sets cifar10n banking77] [--patience SECONDS]
"""

import contextlib
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import statsmodels.api as sm
import torch
from sklearn.linear_model import HuberRegressor, LogisticRegressionCV, RANSACRegressor
from threadpoolctl import threadpool_limits

import torch_adacrr

from . import labels
from .memory import peak_growth
from .operations import count_work
from .plain_head import PlainHead
from .report import median_times, parser_for, table, timed
from .synthetic import regression

SHAPES = [(100_000, 100), (20_000, 384)]
CLASS_NOISE = {"cifar10n": "real worst", "banking77": "symmetric 40"}
LMROB = """
library(robustbase); a <- commandArgs(TRUE); n <- as.integer(a[2])
d <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), nrow = n, byrow = TRUE)
seconds <- system.time(m <- lmrob(d[, 1] ~ d[, -1], fast.s.large.n = 2000, groups = 2, n.group = 1000))[["elapsed"]]
cat(seconds, coef(m)[-1])
"""


def fit(X, y, **options):
    """Reading the result back waits for a GPU to finish."""
    return torch_adacrr.fit(X, y, progress=False, **options).to("cpu")


def cleanlab(X, y):
    from . import peers  # a machine with a GPU often lacks cleanlab, and the other parts do without it

    return peers.cleanlab(X, y, PlainHead(int(y.max()) + 1).fit(X, y))


def lstsq(X, y):
    return torch.linalg.lstsq(X, y[:, None], driver="gels").solution.cpu()


def regression_row(n, p, dtype, device):
    mild, heavy = regression(n, p, rate=0.3), regression(n, p, rate=0.7)
    random = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    many = mild.X @ torch.randn(p, 16, **random) + 0.1 * torch.randn(n, 16, **random)
    many += 100 * torch.rand(n, 16, **random) * (torch.rand(n, 16, **random) < 0.3)
    X, *targets = (part.to(device, dtype) for part in (mild.X, mild.y, heavy.y, many))
    jobs = [lambda: lstsq(X, targets[0]), *(lambda y=y: fit(X, y) for y in targets)]
    yardstick, one, hard, sixteen = median_times(jobs, repeats=15)
    result, megabytes = peak_growth(jobs[1])
    ratios = one / yardstick, hard / yardstick, sixteen / one, mild.error(result.weight) / mild.error(mild.oracle(True))
    return [
        f"{n:,} × {p}",
        str(dtype)[6:],
        f"{1000 * yardstick:.0f}",
        *(f"{r:.2f}" for r in ratios),
        f"{megabytes:.0f}",
    ]


def regression_speed(args):
    header = [
        "shape",
        "dtype",
        "lstsq, ms",
        "30% / lstsq",
        "70% / lstsq",
        "16 outputs / 1",
        "error / oracle",
        "peak MB",
    ]
    table(header, (regression_row(*s, dtype, args.device) for s in SHAPES for dtype in (torch.float64, torch.float32)))


def probe_speed(args):
    """A weak signal with eight rows a feature, where the fit looks for errors inside the range too."""

    def cells(name, **case):
        X, y = (part.to(args.device, torch.float32) for part in regression(3000, 384, sigma=20, **case)[:2])
        yardstick, ours = median_times([lambda: lstsq(X, y), lambda: fit(X, y)], repeats=7)
        return [name, f"{1000 * ours:.0f}", f"{ours / yardstick:.0f}", f"{peak_growth(lambda: fit(X, y))[1]:.0f}"]

    rows = [cells("clean"), cells("30% shuffled", rate=0.3, kind="shuffled")]
    table(["3,000 × 384, weak signal", "ms", "time / lstsq", "peak MB"], rows)


def work_table(args):
    banking, tall = labels.load(args.data, "banking77"), regression(100_000, 100, rate=0.3)
    normed = torch.nn.functional.layer_norm(tall.X, (100,))
    cases = {
        "banking77, symmetric 40": (banking["X"], labels.given_labels(banking, "symmetric 40", 0)),
        "100,000 × 100, float32": (tall.X.float(), tall.y.float()),
        "the same after a LayerNorm": (normed.float(), (tall.y + (normed - tall.X) @ tall.weight).float()),
    }

    def cells(name, X, y):
        counts = count_work(lambda: fit(X, y), X)
        exact = counts["float64"] / counts["arithmetic"]
        return [name, f"{counts['operations']:,}", counts["syncs"], f"{counts['passes']:.0f}", f"{exact:.1%}"]

    header = ["fit", "operations", "host syncs", "passes over X", "arithmetic in float64"]
    table(header, (cells(name, X.to(args.device), y.to(args.device)) for name, (X, y) in cases.items()))


def lmrob(X, y, limit):
    """Weights and seconds, by R's own clock."""
    with tempfile.NamedTemporaryFile() as file:
        np.column_stack([y, X]).tofile(file.name)
        run = subprocess.run(["Rscript", "-e", LMROB, file.name, str(len(y))], capture_output=True, timeout=limit)
    seconds, *weights = map(float, run.stdout.split())
    return np.array(weights), seconds


def peer_rows(n, p, args):
    problem = regression(n, p, rate=0.3)
    X, y, oracle = problem.X.numpy(), problem.y.numpy(), problem.error(problem.oracle(True))
    on_device = problem.X.to(args.device), problem.y.to(args.device)
    (ours,) = median_times([lambda: fit(*on_device)], repeats=3)
    robust = {
        "HuberRegressor": lambda: HuberRegressor(alpha=0).fit(X, y).coef_,
        "RANSACRegressor": lambda: RANSACRegressor(residual_threshold=0.3, random_state=0).fit(X, y).estimator_.coef_,
        "RLM, bisquare": lambda: sm.RLM(y, sm.add_constant(X), M=sm.robust.norms.TukeyBiweight()).fit().params[1:],
    }
    for name, peer in robust.items():
        try:
            (weight, megabytes), seconds = timed(lambda peer=peer: peak_growth(peer))
            yield [
                f"{n:,} × {p}",
                name,
                f"{seconds / ours:.0f}",
                f"{problem.error(weight) / oracle:.2f}",
                f"{megabytes:.0f}",
            ]
        except ValueError as error:
            yield [f"{n:,} × {p}", name, f"failed: {str(error)[:50]}", "", ""]
    if shutil.which("Rscript"):
        try:
            weight, seconds = lmrob(X, y, args.patience)
            yield [f"{n:,} × {p}", "lmrob", f"{seconds / ours:.0f}", f"{problem.error(weight) / oracle:.2f}", ""]
        except (subprocess.TimeoutExpired, ValueError) as error:
            stopped = isinstance(error, subprocess.TimeoutExpired)
            yield [f"{n:,} × {p}", "lmrob", f"stopped at {args.patience / ours:.0f}" if stopped else "failed", "", ""]


def peer_speed(args):
    header = ["shape", "peer", "time / ours", "error / oracle", "peak MB"]
    table(header, (row for shape in SHAPES for row in peer_rows(*shape, args)))


class OutOfPatience(BaseException):
    """Not an `Exception`, which a peer might catch."""


@contextlib.contextmanager
def patience(seconds):
    def give_up(*_):
        raise OutOfPatience

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(int(seconds))
    try:
        yield
    finally:
        signal.alarm(0)


def class_rows(name, noise, args):
    data = labels.load(args.data, name)
    X, y = data["X"], labels.given_labels(data, noise, seed=0)
    search = {"Cs": 10, "cv": 5, "scoring": "neg_log_loss"}
    fits = {
        "ours": lambda: fit(X.to(args.device), y.to(args.device)),
        "cleanlab over the plain head": lambda: cleanlab(X, y),
        "LogisticRegressionCV": lambda: LogisticRegressionCV(**search).fit(X.numpy(), y.numpy()),
    }
    ours = None
    for method, work in fits.items():
        try:
            # scikit-learn's two thread pools fight each other: it is fastest with one BLAS thread.
            with threadpool_limits({"blas": 1} if method == "LogisticRegressionCV" else None), patience(args.patience):
                (model, megabytes), seconds = timed(lambda work=work: peak_growth(work))
        except OutOfPatience:
            yield [name, method, f"stopped at {args.patience:.0f}", f"over {args.patience / ours:.0f}", "", ""]
            continue
        ours = ours or seconds
        yield [
            name,
            method,
            f"{seconds:.1f}",
            f"{seconds / ours:.1f}",
            f"{labels.accuracy(model, data):.1f}",
            f"{megabytes:.0f}",
        ]


def class_speed(args):
    header = ["data", "method", "seconds", "time / ours", "accuracy", "peak MB"]
    table(header, (row for name in args.sets for row in class_rows(name, CLASS_NOISE[name], args)))


def import_time(_):
    script = (
        "from time import time as t; a = t(); import torch; b = t(); import torch_adacrr; print((t() - b) / (b - a))"
    )
    shares = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3)]
    table(["import torch_adacrr / import torch"], [[f"{statistics.median(shares):.1%}"]])


def main():
    parts = {
        "regression": regression_speed,
        "probe": probe_speed,
        "work": work_table,
        "peers": peer_speed,
        "classes": class_speed,
        "import": import_time,
    }
    parser = parser_for(__doc__, parts, CLASS_NOISE)
    parser.add_argument("--device", default="cpu", help="for ours and lstsq; peak memory is always the host's")
    parser.add_argument("--patience", type=float, default=60, help="seconds to wait for lmrob or a classifier")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers warn at their iteration limits
    print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} threads")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
