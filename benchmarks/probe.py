"""Class labels under every kind of noise: plain, cleanlab, a shrinkage discriminant, ours and the oracle.

python -m benchmarks.probe [--only real made-up shapes cliffs pixels tables] [--sets banking77 ...] [--seeds 3]
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.metrics import balanced_accuracy_score

import torch_adacrr

from . import labels
from .peers import detection, peers
from .plain_head import PlainHead
from .report import means, parser_for, remembered, run_parts, table, timed

AT_RANDOM = ["symmetric 20", "symmetric 40", "symmetric 80", "pair 20", "pair 40"]
BY_FEATURES = ["nearest 30", "ambiguous 30"]
MADE_UP = {
    "banking77": ["clean", *AT_RANDOM, *BY_FEATURES],
    "clinc150": ["clean", *AT_RANDOM],
    "cifar10n": AT_RANDOM + BY_FEATURES,
    "noisyag": AT_RANDOM + BY_FEATURES,
}
METHODS = ("plain", "cleanlab", "discriminant", "ours", "oracle")
REAL = {name: [*noises, "clean"] for name, noises in labels.REAL_NOISE.items()}


def fit(X, y, seed):
    return torch_adacrr.fit(X, y, ignore_index=labels.NO_LABEL, seed=seed, progress=False)


def ours(data, y, seed):
    result, seconds = timed(lambda: fit(data["X"], y, seed), time.process_time)
    clean = (y == data["y"])[result.present]
    sureness, predicted = result.predict_proba(data["X_test"]).max(1)
    bins = (sureness * 15).long().clamp(max=14)
    miscalibration = torch.zeros(15).index_add_(
        0, bins, sureness - (result.classes[predicted] == data["y_test"]).float()
    )
    in_half = result.classes[result.to_linear().half()(data["X_test"].half()).argmax(1)]
    return {
        "ours": labels.accuracy(result, data),
        "float16": 100 * float((in_half == data["y_test"]).float().mean()),
        "given": 100 * float(clean.float().mean()),
        "suggested": 100 * float((result.suggested == data["y"])[result.present].float().mean()),
        "time": seconds,
        "noise error": result.noise_fraction - float((~clean).float().mean()),
        "ece": float(miscalibration.abs().sum()) / len(bins),
        **detection(result.mask[result.present], result.confidence[result.present], clean),
    }


def measure(method, data, name, noise, seed, keep):
    y = labels.given_labels(data, noise, seed)
    return remembered(keep, f"{method.__name__}-{name}-{noise}-{seed}", method, data, y, seed)


def noise_table(noises, args):
    found = {}
    for name in filter(args.sets.__contains__, noises):
        data = labels.load(args.data, name)
        for noise in noises[name]:
            runs = [
                [measure(method, data, name, noise, seed, args.keep) for method in (peers, ours)]
                for seed in range(args.seeds)
            ]
            found[name, noise] = means([theirs | own for theirs, own in runs])

    def cells(name, noise, mean):
        scores = [f"{mean[f'cleanlab {key}']:.2f} / {mean[key]:.2f}" for key in ("f1", "ap")]
        if noise == "clean":
            scores = [f"flags {mean['cleanlab dropped']:.1f}% / {mean['dropped']:.1f}%", ""]
        accuracies = (f"{mean[key]:.1f}" for key in (*METHODS, "float16"))
        right = f"{mean['given']:.1f} / {mean['suggested']:.1f}"
        return [name, noise, *accuracies, right, *scores, f"{mean['noise error']:+.2f}", f"{mean['ece']:.2f}"]

    header = [
        "data",
        "labels",
        *METHODS,
        "ours, float16",
        "labels right, given / suggested",
        "F1, cleanlab / ours",
        "AP, cleanlab / ours",
    ]
    table([*header, "noise error", "ECE"], (cells(*row, mean) for row, mean in found.items()))
    noisy, clean = (
        [mean for (_, noise), mean in found.items() if (noise == "clean") == is_clean] for is_clean in (0, 1)
    )
    summaries = ((title, means(rows)) for title, rows in (("noisy", noisy), ("clean", clean)) if rows)
    keys = [*METHODS, "float16", "given", "suggested", "cleanlab f1", "f1", "cleanlab dropped", "dropped"]
    table(["mean", *keys], ([title, *(f"{mean[key]:.3f}" for key in keys)] for title, mean in summaries))
    gaps = {"ours less plain": ("ours", "plain"), "float16 less ours": ("float16", "ours")}
    gaps["suggested less given"] = ("suggested", "given")
    worst = (
        [title, *(f"{min(row[a] - row[b] for row in rows):+.1f}" for a, b in gaps.values())]
        for title, rows in (("noisy", noisy), ("clean", clean))
        if rows
    )
    table(["worst column", *gaps], worst)
    level = sum(row["f1"] >= row["cleanlab f1"] - 0.02 for row in noisy)
    print(f"F1 within .02 of cleanlab's or above: {level} of {len(noisy)}")
    ratios = [mean["time"] / mean["cleanlab time"] for mean in found.values()]
    print(f"Our CPU time / cleanlab's, geometric mean: {np.exp(np.log(ratios).mean()):.2f}")


def long_tail(data, seed):
    rows = labels.long_tail(data["y"], 20, seed)
    X, y = data["X"][rows], labels.spoil(data["y"][rows], "symmetric", 0.2, seed)
    models = {"plain": PlainHead(int(y.max()) + 1, seed=seed).fit(X, y), "ours": fit(X, y, seed)}
    return {
        name: 100 * balanced_accuracy_score(data["y_test"], model.predict(data["X_test"]))
        for name, model in models.items()
    }


def out_of_scope(data, seed):
    count = len(data["X_oos"])
    guesses = torch.randint(int(data["y"].max()) + 1, (count,), generator=torch.Generator().manual_seed(seed))
    result = fit(torch.cat([data["X"], data["X_oos"]]), torch.cat([data["y"], guesses]), seed)
    flags = {"masked": ~result.mask, "relabelled": result.relabelled}
    return {name: 100 * float(flag[-count:].float().mean()) for name, flag in flags.items()} | {
        "accuracy": labels.accuracy(result, data)
    }


def similar(shape, seed):
    data = labels.similar_classes(*shape, seed)
    return {
        "class means": labels.class_means_accuracy(data),
        "ours": labels.accuracy(fit(data["X"], data["y_noisy"], seed), data),
    }


def shapes_table(args):
    cases = {
        "banking77, long tail": (long_tail, labels.load(args.data, "banking77")),
        "clinc150, out of scope": (out_of_scope, labels.load(args.data, "clinc150")),
        "300 similar classes of 20": (similar, (300, 20)),
        "1,000 similar classes of 100": (similar, (1000, 100)),
    }

    def cells(name, case, data):
        mean = means([remembered(args.keep, f"{name}-{seed}", case, data, seed) for seed in range(args.seeds)])
        return [name, ", ".join(f"{key} {value:.1f}" for key, value in mean.items())]

    table(["case", "figures, %"], (cells(name, *case) for name, case in cases.items()))


def flagged_shares(X, y):
    """Under five seeds, with three odd labels, and with 1% of the rows repeated."""
    odd = y.index_put((torch.arange(3),), y.max() + torch.arange(1, 4))
    rows = torch.cat([torch.arange(len(y)), torch.arange(0, len(y), 100)])
    results = [*(fit(X, y, seed) for seed in range(5)), fit(X, odd, 0), fit(X[rows], y[rows], 0)]
    return [len(result.suspects()) / int(result.present.sum()) for result in results]


def noise_fractions(data):
    return [
        fit(data["X"], labels.spoil(data["y"], "symmetric", rate / 100, 0), 0).noise_fraction
        for rate in range(0, 65, 5)
    ]


def cliffs_table(args):
    ranges = []

    def cells(name, noise):
        data = labels.load(args.data, name)
        shares = remembered(
            args.keep, f"cliffs-{name}-{noise}", flagged_shares, data["X"], labels.given_labels(data, noise, 0)
        )
        ranges.append(max(shares[:5]) - min(shares[:5]))
        return [name, noise, f"{min(shares):.3f}", f"{max(shares):.3f}"]

    rows = [(name, noise) for name, noises in labels.REAL_NOISE.items() for noise in noises if name in args.sets]
    table(["data", "labels", "least share flagged", "most"], (cells(*row) for row in rows))
    print(f"Mean range of the share flagged over five seeds: {np.mean(ranges):.3f}")
    for name in filter(args.sets.__contains__, ("cifar10n", "banking77")):
        found = remembered(args.keep, f"sweep-{name}", noise_fractions, labels.load(args.data, name))
        print(f"{name}: noise_fraction from 0 to 60% noise in steps of 5:", *(f"{share:.3f}" for share in found))


def pixels_table(args):
    """Clean labels on features far from Gaussian: Debian's `dataset-fashion-mnist` and scikit-learn's digits."""

    def cells(name, X, y, rows):
        data = {"X_test": X[rows:], "y_test": y[rows:]}
        heads = PlainHead(10).fit(X[:rows], y[:rows]), fit(X[:rows], y[:rows], 0)
        return [name, *(f"{labels.accuracy(head, data):.1f}" for head in heads)]

    images, garments = labels.fashion("train")
    digits = (torch.tensor(part) for part in load_digits(return_X_y=True))
    cases = [
        (f"Fashion-MNIST, {rows:,} rows", images[:40_000].flatten(1) / 255, garments[:40_000], rows)
        for rows in (2000, 10_000, 30_000)
    ]
    cases += [("digits, 1,000 rows", next(digits).float(), next(digits), 1000)]
    table(["raw pixels", "plain", "ours"], (cells(*case) for case in cases))


def tables_table(args):
    """Narrow tables with correlated columns: scikit-learn's two small sets, and house values in three classes."""
    houses = pd.read_csv(Path(args.data) / "housing.csv").dropna().select_dtypes("number")
    thirds = pd.qcut(houses.pop("median_house_value"), 3, labels=False)
    sets = {load.__name__[5:]: load(return_X_y=True) for load in (load_breast_cancer, load_wine)}
    sets["housing"] = houses.to_numpy(), thirds.to_numpy()

    def cells(name, X, truth):
        order = torch.randperm(len(truth), generator=torch.Generator().manual_seed(0))
        (X, X_test), (truth, y_test) = (
            part[order].tensor_split(2) for part in (torch.tensor(X).float(), torch.tensor(truth))
        )
        found = []
        for y in (truth, labels.spoil(truth, "symmetric", 0.2, 0)):
            heads = PlainHead(int(y.max()) + 1).fit(X, y), fit(X, y, 0)
            found.append(
                " / ".join(f"{labels.accuracy(head, {'X_test': X_test, 'y_test': y_test}):.1f}" for head in heads)
            )
        return [name, *found]

    table(
        ["table", "clean: plain / ours", "20% noise: plain / ours"],
        (cells(name, *parts) for name, parts in sets.items()),
    )


def main():
    parts = {
        "real": lambda args: noise_table(REAL, args),
        "made-up": lambda args: noise_table(MADE_UP, args),
        "shapes": shapes_table,
        "cliffs": cliffs_table,
        "pixels": pixels_table,
        "tables": tables_table,
    }
    parser = parser_for(__doc__, parts, REAL | MADE_UP)
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
