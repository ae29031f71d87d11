"""Redraw the paper's experiments, and print the figures that the manual quotes.

python -m benchmarks.paper [--images docs/images] [--runs 5] [--only sweeps iterations stuck figures]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot
from sklearn.linear_model import HuberRegressor

import torch_adacrr
from torch_adacrr.schedules import Geometric, HeavyTail

from . import baselines, regression_figures
from .report import table
from .synthetic import Problem, regression

SIZES = [500, 2000, 8000]
RATES = [0.5, 0.7, 0.9]
# The linear programme behind L1 is slow on more rows than this.
L1_ROWS = 2000
# With σ = 0 a schedule shrinks for ever. This many iterations take it down nine orders of magnitude.
SCHEDULE_STEPS = 1000
PEERS = {
    "least squares": baselines.least_squares,
    "ridge": baselines.ridge,
    "lasso": baselines.lasso,
    "Huber": baselines.huber,
    "L1": baselines.l1,
    "bisquare": baselines.bisquare,
    "TORRENT": baselines.torrent,
    "CRR": baselines.crr,
    "RobGrad": baselines.robust_gradient,
}
STYLES = {
    "ours, FC": {"color": "black", "linewidth": 2.2, "zorder": 5},
    "ours, GD": {"color": "black", "linestyle": "-.", "zorder": 5},
    "paper's schedule, FC": {"color": "#D55E00", "linewidth": 2.2, "zorder": 4},
    "paper's schedule, GD": {"color": "#D55E00", "linestyle": "-.", "zorder": 4},
    "oracle": {"color": "0.4", "linestyle": ":"},
} | {name: {"color": f"C{i}", "linewidth": 1} for name, i in zip(PEERS, [7, 8, 5, 0, 9, 4, 2, 6, 3], strict=True)}


def methods(case):
    cauchy = case["kind"] == "cauchy"
    schedule = HeavyTail(0.3) if cauchy else Geometric(2 * case["sigma"])

    def ours(**options):
        return lambda p: torch_adacrr.fit(p.X, p.y, fit_intercept=False, progress=False, **options).weight

    found = {
        "ours, FC": ours(),
        "ours, GD": ours(update="gd"),
        "paper's schedule, FC": ours(schedule=schedule, l2=0, max_iter=SCHEDULE_STEPS),
        "paper's schedule, GD": ours(schedule=schedule, l2=0, max_iter=SCHEDULE_STEPS, update="gd"),
        "oracle": Problem.oracle,
    }
    skipped = ("oracle", "TORRENT", "CRR") if cauchy else ()  # with no corruption, these are least squares
    skipped += ("L1",) * (case.get("n", 4000) > L1_ROWS)
    return {name: method for name, method in (found | PEERS).items() if name not in skipped}


def sweep(ax, title, argument, values, case, runs):
    errors = {}
    for value in values:
        for seed in range(runs):
            problem = regression(seed=seed, **case, **{argument: value})
            for name, method in methods(case | {argument: value}).items():
                errors.setdefault(name, {}).setdefault(value, []).append(max(problem.error(method(problem)), 1e-16))
    for name, points in errors.items():
        draw(ax, list(points), np.array(list(points.values())).T, name)
    ax.set(title=title, yscale="log", ylabel="‖w − w*‖", xlabel="rows" if argument == "n" else "share corrupted")
    if argument == "n":
        ax.set_xscale("log")
        ax.set_xticks(values, map(str, values), minor=False)
        ax.set_xticks([], minor=True)
    rows = [[name, *(f"{np.mean(v):.2g}" for v in points.values())] for name, points in errors.items()]
    table([title, *map(str, values)], rows)


def draw(ax, x, runs, name):
    """The mean of the runs, with a bar from the best to the worst."""
    mean = runs.mean(0)
    bars = np.maximum([mean - runs.min(0), runs.max(0) - mean], 0)
    ax.errorbar(x, mean, bars, label=name, elinewidth=0.6, capsize=1.5, errorevery=max(1, len(x) // 10), **STYLES[name])


def save(figure, path):
    lines = {name: line for ax in figure.axes for line, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=80)


def panels(rows, columns):
    return pyplot.subplots(rows, columns, figsize=(4.4 * columns + 2.3, 3.7 * rows), layout="constrained")


def sweeps(args):
    figure, axes = panels(2, 3)
    for row, sigma in zip(axes, (0, 1), strict=True):
        case = {"kind": "paper", "sigma": sigma}
        sweep(row[0], f"σ = {sigma}, 70% corrupted", "n", SIZES, case | {"rate": 0.7}, args.runs)
        sweep(row[1], "the same, κ = 10", "n", SIZES, case | {"rate": 0.7, "condition": 10}, args.runs)
        sweep(row[2], f"σ = {sigma}, 2,000 rows", "rate", RATES, case | {"n": 2000}, args.runs)
    save(figure, args.images / "corruption.png")
    figure, ax = panels(1, 1)
    sweep(ax, "Cauchy noise", "n", SIZES, {"kind": "cauchy", "sigma": 1}, args.runs)
    save(figure, args.images / "cauchy.png")


def path_of(problem, steps, **options):
    """The error after each step on all the rows, from zero."""
    head = torch.nn.Linear(problem.X.shape[1], 1, bias=False, dtype=torch.float64).requires_grad_(False)
    head.weight.fill_(options.pop("start", 0.0))
    trainer = torch_adacrr.RobustLinearTrainer(head, **options)
    return [(trainer.step(problem.X, problem.y), problem.error(head.weight))[1] for _ in range(steps)]


def iterations(args):
    figure, axes = panels(1, 2)
    counts = np.unique(np.geomspace(1, 256, 12).astype(int))
    for ax, features in zip(axes, (50, 100), strict=True):
        problems = [regression(2000, features, rate=0.6, seed=seed) for seed in range(args.runs)]
        for name, schedule, steps in (("ours", None, 40), ("paper's schedule", Geometric(0.2), 256)):
            for update in ("fc", "gd"):
                paths = np.array([path_of(p, steps, schedule=schedule, update=update) for p in problems])
                draw(ax, np.arange(1, steps + 1), paths, f"{name}, {update.upper()}")
        models = [HuberRegressor(epsilon=1.01, alpha=0, max_iter=count, fit_intercept=False) for count in counts]
        paths = [[p.error(model.fit(*baselines.arrays(p)).coef_) for model in models] for p in problems]
        draw(ax, counts, np.array(paths), "Huber")
        draw(ax, counts, np.array([[p.error(p.oracle())] * len(counts) for p in problems]), "oracle")
        ax.set(
            title=f"p = {features}, 60% corrupted", xscale="log", yscale="log", xlabel="iteration", ylabel="‖w − w*‖"
        )
    save(figure, args.images / "iterations.png")


def stuck(args):
    figure, ax = panels(1, 1)
    starts, rows = [0.1, 0.4, 0.6, 0.79, 1.0, 1.3], 20_000
    clean = torch.arange(rows) >= 0.8 * rows
    problems = [
        Problem(regression(rows, 1, seed=s).X, (~clean).double(), torch.zeros(1), clean) for s in range(args.runs)
    ]
    finishes = {
        "ours, FC": lambda p, start: path_of(p, 10, start=start)[-1],
        "paper's schedule, FC": lambda p, start: path_of(p, 30, start=start, schedule=Geometric(0, beta=0.8))[-1],
        "TORRENT": lambda p, start: p.error(baselines.torrent(p, np.array([start]))),
    }
    ends = {
        name: np.array([[finish(p, start) for start in starts] for p in problems]) for name, finish in finishes.items()
    }
    for name, errors in ends.items():
        draw(ax, starts, errors, name)
    ax.set(title="80% of targets are 1, and w* = 0", xlabel="starting w", ylabel="final |w|")
    save(figure, args.images / "stuck.png")
    table(["start", *map(str, starts)], [[name, *errors.mean(0).round(4)] for name, errors in ends.items()])


def main():
    parts = {"sweeps": sweeps, "iterations": iterations, "stuck": stuck, "figures": lambda _: regression_figures.main()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, default=Path("docs/images"))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    args = parser.parse_args()
    args.images.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # baselines are run to their iteration limits on purpose
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
