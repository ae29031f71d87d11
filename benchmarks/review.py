"""Accuracy against the share of rows that a person verifies, on every set with real noise.

python -m benchmarks.review [--data FOLDER] [--sets noisyag ...] [--seeds 3] [--keep FOLDER] [--picture FILE]
"""

import time
import warnings
from functools import partial

import numpy as np
import torch
from matplotlib import pyplot

import torch_adacrr

from . import labels, peers
from .plain_head import PlainHead
from .report import means, parser_for, remembered, table, timed

SHARES = (1, 2, 5, 10)
METHODS = ("ours", "random", "mended", "alone")
HABITS = ("top suspects", "corrections only", "one class", "a tenth wrong")


def fit(data, y, seed, answers=None):
    return torch_adacrr.fit(data["X"], y, ignore_index=labels.NO_LABEL, verified=answers, seed=seed, progress=False)


def answers_for(data, rows):
    return dict(zip(rows.tolist(), data["y"][rows].tolist(), strict=True))


def review(data, y, first, count, seed):
    """The result after `count` rows are verified, in four batches from `to_verify`, and the last fit's seconds."""
    result, answers = first, {}
    for batch in range(1, 5):
        answers |= answers_for(data, result.to_verify(count * batch // 4 - len(answers)))
        result, seconds = timed(partial(fit, data, y, seed, answers), time.process_time)
    return result, seconds


def plain_accuracy(data, rows, y, seed):
    return labels.accuracy(PlainHead(int(data["y"].max()) + 1, seed=seed).fit(data["X"][rows], y[rows]), data)


def curves(data, y, seed, shares):
    labelled = (y != labels.NO_LABEL).nonzero()[:, 0]
    first, first_seconds = timed(lambda: fit(data, y, seed), time.process_time)
    plain = PlainHead(int(data["y"].max()) + 1, seed=seed).fit(data["X"][labelled], y[labelled])
    chances = peers.held_out_probabilities(data["X"][labelled], y[labelled], plain)
    suspects = labelled[chances[np.arange(len(labelled)), y[labelled]].argsort()]  # cleanlab's default ranking
    shuffled = labelled[torch.randperm(len(labelled), generator=torch.Generator().manual_seed(seed))]
    figures = {"ours 0": labels.accuracy(first, data), "plain": labels.accuracy(plain, data)}
    figures["oracle"] = plain_accuracy(data, y == data["y"], y, seed)
    for share in shares:
        count = round(share / 100 * len(labelled))
        result, seconds = review(data, y, first, count, seed)
        mended = y.index_put((suspects[:count],), data["y"][suspects[:count]])
        figures |= {
            f"ours {share}": labels.accuracy(result, data),
            f"random {share}": labels.accuracy(fit(data, y, seed, answers_for(data, shuffled[:count])), data),
            f"mended {share}": plain_accuracy(data, labelled, mended, seed),
            f"alone {share}": plain_accuracy(data, shuffled[:count], data["y"], seed),
            f"f1 {share}": labels.f1(result.mask[labelled], (y == data["y"])[labelled]),
            f"noise error {share}": result.noise_fraction - float((y != data["y"])[labelled].float().mean()),
            f"time {share}": seconds / first_seconds,
        }
    return figures


def habits(data, y, seed):
    """With 5% checked in a careless way: our accuracy, less that of writing the answers into `y`."""
    first, generator = fit(data, y, seed), torch.Generator().manual_seed(seed)
    labelled = first.present.nonzero()[:, 0]
    count, shuffled = len(labelled) // 20, labelled[torch.randperm(len(labelled), generator=generator)]
    sloppy = data | {"y": labels.spoil(data["y"], "symmetric", 0.1, seed)}
    ways = [
        answers_for(data, labelled[first.confidence[labelled].argsort()[:count]]),
        answers_for(data, shuffled[:count][(y != data["y"])[shuffled[:count]]]),
        answers_for(data, shuffled[y[shuffled] == y[shuffled[0]]][:count]),
        answers_for(sloppy, shuffled[:count]),
    ]
    gains = {}
    for habit, answers in zip(HABITS, ways, strict=True):
        written = y.index_put((y.new_tensor(list(answers)),), y.new_tensor(list(answers.values())))
        gains[habit] = labels.accuracy(fit(data, y, seed, answers), data) - labels.accuracy(
            fit(data, written, seed), data
        )

    # Next week's rows: a fifth is held out of a fit on the rest.
    held, rest = shuffled.split([len(shuffled) // 5, len(shuffled) - len(shuffled) // 5])
    part = {"X": data["X"][rest], "y": data["y"][rest]}
    result = fit(part, y[rest], seed, answers_for(part, torch.arange(len(rest) // 20)))
    own = labels.f1(result.mask[~result.verified], (y == data["y"])[rest][~result.verified])
    return gains | {"judge": labels.f1(result.judge(data["X"][held], y[held]).mask, (y == data["y"])[held]) - own}


def draw(rows, shares, path):
    figure, axes = pyplot.subplots(3, 4, figsize=(12, 7.5), layout="constrained")
    names = ["ours", "ours, random rows", "mend cleanlab's suspects", "verified rows alone"]
    for ax, (title, mean) in zip(axes.flat, rows.items(), strict=False):
        start = {"ours": mean["ours 0"], "random": mean["ours 0"], "mended": mean["plain"], "alone": np.nan}
        for method, name, colour in zip(METHODS, names, ["#0072B2", "#56B4E9", "#E69F00", "0.55"], strict=True):
            values = [start[method], *(mean[f"{method} {share}"] for share in shares)]
            ax.plot([0, *shares], values, marker="o", markersize=3, color=colour, label=name)
        ax.axhline(mean["oracle"], color="black", linestyle=":", label="oracle")
        ax.set(
            title=title, xticks=[0, *shares], ylim=(max(ax.get_ylim()[0], 2 * mean["plain"] - mean["oracle"] - 2), None)
        )
    for ax in axes.flat[len(rows) :]:
        ax.set_axis_off()
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("rows verified, %")
    figure.supylabel("test accuracy, %")
    figure.savefig(path, dpi=80)


def main():
    parser = parser_for(__doc__, sets=labels.REAL_NOISE)
    parser.add_argument("--picture", help="where to save a plot")
    parser.add_argument("--shares", type=int, nargs="+", default=SHARES, help="in percent; the table shows 5")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {}
    for name in args.sets:
        data = labels.load(args.data, name)
        for noise in labels.REAL_NOISE[name]:
            y, key = labels.given_labels(data, noise, 0), f"{name}-{noise}"
            runs = [
                remembered(args.keep, f"review-{key}-{seed}", curves, data, y, seed, args.shares)
                for seed in range(args.seeds)
            ]
            rows[f"{name}, {noise[5:]}"] = means(runs) | remembered(args.keep, f"habits-{key}", habits, data, y, 0)

    accuracies = ["plain", "ours 0", "ours 5", "random 5", "mended 5", "alone 5", "oracle"]
    others = ["f1 5", "noise error 5", "time 5"]
    cells = (
        [title, *(f"{mean[key]:.1f}" for key in accuracies), *(f"{mean[key]:.2f}" for key in others)]
        for title, mean in rows.items()
    )
    table(["labels", *accuracies, *others], cells)
    table(
        ["labels", *HABITS, "judge"],
        ([title, *(f"{mean[key]:+.2f}" for key in (*HABITS, "judge"))] for title, mean in rows.items()),
    )
    gain, gap = (sum(mean[key] - mean["plain"] for mean in rows.values()) for key in ("ours 5", "oracle"))
    print(f"\nWon back at 5%: {gain / gap:.0%}")
    for title, mean in rows.items():
        for share in args.shares:
            rival = max([f"{method} {share}" for method in METHODS[1:]] + ["ours 0"], key=mean.get)
            if mean[rival] > mean[f"ours {share}"] + 0.3:
                print(f"{title}: at {share}%, {mean[rival] - mean[f'ours {share}']:.1f} below {rival}")
    if args.picture:
        draw(rows, args.shares, args.picture)


if __name__ == "__main__":
    main()
