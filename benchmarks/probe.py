"""Class labels under every kind of noise: plain, cleanlab, ours and the oracle.

python -m benchmarks.probe [--data FOLDER] [--sets banking77 ...] [--seeds 3] [--keep FOLDER] [--picture FILE]
"""

import argparse
import itertools
import json
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from cleanlab.classification import CleanLearning
from matplotlib import pyplot
from sklearn.metrics import average_precision_score, balanced_accuracy_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

import torch_adacrr

from . import labels
from .plain_head import PlainHead
from .report import table, timed

MADE_UP = ["clean", "symmetric 20", "symmetric 40", "symmetric 80", "pair 20", "pair 40"]
CROWDS = {"banking77": [], "clinc150": [], "cifar10n": ["aggregate", "random", "worst"], "noisyag": ["noisy"]}


def accuracy(model, data):
    return 100 * float((torch.as_tensor(model.predict(data["X_test"])) == data["y_test"]).float().mean())


def detection(mask, quality, clean):
    precision = average_precision_score(~clean, -np.asarray(quality)) if not clean.all() else np.nan
    return {"f1": labels.f1(mask, clean), "ap": precision, "dropped": 100 * float((~mask).float().mean())}


def peers(data, y, seed):
    X, clean, classes = data["X"].numpy(), y == data["y"], int(data["y"].max()) + 1
    plain, plain_time = timed(lambda: PlainHead(classes, seed=seed).fit(X, y), time.process_time)
    oracle = plain if clean.all() else PlainHead(classes, seed=seed).fit(X[clean], y[clean])

    def run_cleanlab():
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        chances = cross_val_predict(PlainHead(classes, plain.l2_), X, y.numpy(), cv=folds, method="predict_proba")
        learner = CleanLearning(PlainHead(classes, seed=seed), seed=seed, find_label_issues_kwargs={"n_jobs": 1})
        return learner.fit(X, y.numpy(), pred_probs=chances)

    cleanlab, cleanlab_time = timed(run_cleanlab, time.process_time)
    issues = cleanlab.get_label_issues()
    found = detection(~torch.tensor(issues["is_label_issue"].to_numpy()), issues["label_quality"], clean)
    return {
        "plain": accuracy(plain, data),
        "oracle": accuracy(oracle, data),
        "cleanlab": accuracy(cleanlab, data),
        "plain time": plain_time,
        "cleanlab time": plain_time + cleanlab_time,  # it needs the tuned penalty
        **{f"cleanlab {name}": value for name, value in found.items()},
    }


def ours(data, y, seed):
    clean = y == data["y"]
    result, seconds = timed(lambda: torch_adacrr.fit(data["X"], y, seed=seed), time.process_time)
    sureness, predicted = result.predict_proba(data["X_test"]).max(1)
    bins = (sureness * 15).long().clamp(max=14)
    miscalibration = torch.zeros(15).index_add_(0, bins, sureness - (predicted == data["y_test"]).float())
    return {
        "ours": accuracy(result, data),
        "time": seconds,
        "noise error": result.noise_fraction - float((~clean).float().mean()),
        "ece": float(miscalibration.abs().sum()) / len(bins),
        **detection(result.mask, result.confidence, clean),
    }


def measure(method, data, name, noise, seed, keep):
    """One run. With `keep`, it is saved there, and read back if it was made before."""
    path = keep and keep / f"{method.__name__}-{name}-{noise}-{seed}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    figures = method(data, labels.given_labels(data, noise, seed), seed)
    if path:
        path.write_text(json.dumps(figures))
    return figures


def main_rows(args):
    for name in args.sets:
        data = labels.load(args.data, name)
        for noise in MADE_UP + [f"crowd {crowd}" for crowd in CROWDS[name]]:
            runs = [
                measure(peers, data, name, noise, seed, args.keep) | measure(ours, data, name, noise, seed, args.keep)
                for seed in range(args.seeds)
            ]
            mean = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
            gap = mean["oracle"] - mean["plain"]
            found = [f"{mean[f'cleanlab {key}']:.3f} / {mean[key]:.3f}" for key in ("f1", "ap")]
            if noise == "clean":
                found = [f"drops {mean['cleanlab dropped']:.1f}% / {mean['dropped']:.1f}%", ""]
            yield [
                name,
                noise,
                *(f"{mean[key]:.2f}" for key in ("plain", "cleanlab", "ours", "oracle")),
                f"{(mean['ours'] - mean['plain']) / gap:.0%}" if gap > 0.5 else "",
                *found,
                f"{mean['noise error']:+.3f}",
                f"{mean['ece']:.3f}",
                " / ".join(f"{mean[key]:.0f}" for key in ("plain time", "cleanlab time", "time")),
            ]


def draw_headline(rows, path):
    rows = [row for row in rows if row[0] == rows[0][0]]
    figure, ax = pyplot.subplots(figsize=(8, 3.2), layout="constrained")
    styles = {"plain": "o", "cleanlab": "s", "torch_adacrr": "D", "oracle": "_"}
    for column, (name, colour) in enumerate(zip(styles, ["0.55", "#E69F00", "#0072B2", "black"], strict=True)):
        places = np.arange(len(rows)) + 0.14 * (column - 1.5)
        ax.scatter(places, [float(row[2 + column]) for row in rows], 55, colour, marker=styles[name], label=name)
    ax.set_xticks(range(len(rows)), [row[1] + "%" * row[1][-1].isdigit() for row in rows])
    ax.set(ylabel=f"test accuracy on {rows[0][0]}, %", axisbelow=True)
    ax.grid(axis="y", color="0.9")
    ax.legend(loc="lower left")
    figure.savefig(path, dpi=100)


def long_tail(data, seed):
    rows = labels.long_tail(data["y"], 20, seed)
    X, y = data["X"][rows], labels.spoil(data["y"][rows], "symmetric", 0.2, seed)
    models = PlainHead(int(y.max()) + 1, seed=seed).fit(X, y), torch_adacrr.fit(X, y, seed=seed)
    return [100 * balanced_accuracy_score(data["y_test"], model.predict(data["X_test"])) for model in models]


def out_of_scope(data, seed):
    strays = len(data["X_oos"])
    guesses = torch.randint(int(data["y"].max()) + 1, (strays,), generator=torch.Generator().manual_seed(seed))
    result = torch_adacrr.fit(torch.cat([data["X"], data["X_oos"]]), torch.cat([data["y"], guesses]), seed=seed)
    shares = [100 * float(flags[-strays:].float().mean()) for flags in (~result.mask, result.relabelled)]
    return [*shares, accuracy(result, data)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=labels.DEFAULT_FOLDER)
    parser.add_argument("--sets", nargs="+", default=list(CROWDS), choices=list(CROWDS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder for finished runs, so that a stopped benchmark can go on")
    parser.add_argument("--picture", type=Path, help="where to draw the first data set's accuracies")
    args = parser.parse_args()
    warnings.simplefilter("once")
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)

    accuracies = ["plain", "cleanlab", "ours", "oracle", "gap closed"]
    others = ["F1, cleanlab / ours", "AP, cleanlab / ours", "noise error", "ECE", "CPU s, plain / cleanlab / ours"]
    printed, drawn = itertools.tee(main_rows(args))
    table(["data", "labels", *accuracies, *others], printed)
    if args.picture:
        draw_headline(list(drawn), args.picture)
    for name, case, header in (
        ("banking77", long_tail, ["long tail: plain, balanced accuracy", "ours"]),
        ("clinc150", out_of_scope, ["strays masked, %", "strays relabelled, %", "accuracy"]),
    ):
        if name in args.sets:
            data = labels.load(args.data, name)
            table(header, [np.mean([case(data, seed) for seed in range(args.seeds)], 0).round(1)])


if __name__ == "__main__":
    main()
