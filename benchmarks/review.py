"""What verified rows give on the 24 columns of real noisy labels: accuracy, harm, coverage and time.

python -m benchmarks.review [--only accuracy picking coverage time] [--sets noisyag ...] [--seeds 3] [--keep FOLDER]
"""

import math
import time
import warnings

import numpy as np
import torch

import torch_adacrr

from . import labels, peers
from .report import means, parser_for, remembered, table, timed

# The person answers in batches, and the fit is made again after each.
BATCHES, REPORTED = (30, 50, 75, 100, 150, 200, 250, 300), (30, 100, 300)
AUDITED, FIGURES = (50, 100, 300), ("noise", "remaining", "accuracy", "test accuracy")
PICKED = (1, 4, 20, 200)
# Coverage and harm take many fits, so they use at most this many rows of each set.
MOST_ROWS = 1500


def fit(data, y, seed, answers=None):
    return torch_adacrr.fit(data["X"], y, ignore_index=labels.NO_LABEL, verified=answers, seed=seed, progress=False)


def answers_for(data, rows):
    return dict(zip(rows.tolist(), data["y"][rows].tolist(), strict=True))


def columns(args):
    for name in args.sets:
        data = labels.load(args.data, name)
        for noise in labels.REAL_NOISE[name]:
            yield name, noise, data, labels.given_labels(data, noise, 0)


def curve(data, y, seed):
    result, answers = fit(data, y, seed), {}
    figures = {"0": labels.accuracy(result, data)}
    for count in BATCHES:
        answers |= answers_for(data, result.to_verify(count - len(answers)))
        result = fit(data, y, seed, answers)
        figures[str(count)] = labels.accuracy(result, data)
    return figures


def accuracy_table(args):
    def mean_of(name, noise, data, y):
        def run(seed):
            plain, clean = (
                remembered(args.keep, f"peers-{name}-{kind}-{seed}", peers.peers, data, given, seed)["plain"]
                for kind, given in ((noise, y), ("clean", data["y"]))
            )
            own = remembered(args.keep, f"review-{name}-{noise}-{seed}", curve, data, y, seed)
            return {"plain": plain, **{str(count): own[str(count)] for count in (0, *REPORTED)}, "clean": clean}

        return means([run(seed) for seed in range(args.seeds)])

    rows = {f"{column[0]}, {column[1][5:]}": mean_of(*column) for column in columns(args)}
    rows["mean"] = mean = means(list(rows.values()))
    table(["labels", *mean], ([title, *(f"{value:.1f}" for value in row.values())] for title, row in rows.items()))
    for count in (0, *REPORTED):
        print(
            f"{count} verified: {(mean[str(count)] - mean['plain']) / (mean['clean'] - mean['plain']):.1%} of the way"
        )


def split_rows(count, size, seed):
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed)).tensor_split([size])


def part_of(data, y, seed):
    """Return at most `MOST_ROWS` random rows with their labels. The other rows join the test rows."""
    rows, rest = split_rows(len(y), MOST_ROWS, seed)
    held = {f"{key}_test": torch.cat([data[f"{key}_test"], data[key][rest]]) for key in ("X", "y")}
    return {"X": data["X"][rows], "y": data["y"][rows], **held}, y[rows]


def changes(data, y):
    """The change in accuracy, against no answers, for each way of picking rows and each number of them."""
    data, y = part_of(data, y, 0)
    first, truth = fit(data, y, 0), data["y"]
    offered, before = first.to_verify(len(y)), labels.accuracy(first, data)
    commonest, second = truth.bincount().argsort(descending=True)[:2]
    ways = {
        "the commonest class": offered[truth[offered] == commonest],
        "another class": offered[truth[offered] == second],
        "only corrections": offered[((y != truth) & first.present)[offered]],
        "only confirmations": offered[(y == truth)[offered]],
        "only suspects": first.suspects(),
        "the first offered": offered,
        "the first in the file": torch.arange(len(y)),
    }
    found = {
        way: [labels.accuracy(fit(data, y, 0, answers_for(data, rows[:count])), data) - before for count in PICKED]
        for way, rows in ways.items()
    }
    return {"ways": found, "error": math.sqrt(before * (100 - before) / len(data["y_test"]))}


def picking_table(args):
    runs = [
        remembered(args.keep, f"picking-{name}-{noise}", changes, data, y) for name, noise, data, y in columns(args)
    ]

    def cells(way):
        found = np.array([run["ways"][way] for run in runs])
        beyond = found < -2 - np.array([[run["error"]] for run in runs])
        return [
            way,
            *(f"{mean:+.1f} / {worst:+.1f}" for mean, worst in zip(found.mean(0), found.min(0), strict=True)),
            beyond.sum(),
        ]

    table(
        ["rows answered", *(f"{count}: mean / worst" for count in PICKED), "losses over the limit"],
        map(cells, runs[0]["ways"]),
    )


def audits(data, y, seed, skipping):
    """Whether each interval covers the truth, and its half-width. A `skipping` person leaves the hardest tenth.

    The audit speaks of new rows like those of the fit, so the truth is the accuracy on rows held out from the same
    pool. Some test sets were gathered apart from their training sets, and they are reported on their own.
    """
    rows, rest = split_rows(len(y), min(MOST_ROWS, len(y) * 3 // 5), seed)
    held_out = {"X_test": data["X"][rest], "y_test": data["y"][rest]}
    data, y = data | {"X": data["X"][rows], "y": data["y"][rows]}, y[rows]
    result, answers, truth, found = fit(data, y, seed), {}, data["y"], {}
    # A row is hard if the first head gives its true class little chance.
    chances = result.predict_proba(data["X"]) * (result.classes == truth[:, None])
    hard = set(chances.sum(1).argsort()[: skipping * len(y) // 10].tolist())
    for count in AUDITED:
        answers |= {
            row: None if row in hard else int(truth[row]) for row in result.to_verify(count - len(answers)).tolist()
        }
        result = fit(data, y, seed, answers)
        wrong = (float((part != truth)[result.present].float().mean()) for part in (y, result.suggested))
        right = (labels.accuracy(result, part) / 100 for part in (held_out, data))
        for name, value in zip(FIGURES, (*wrong, *right), strict=True):
            interval = getattr(result.audit, name.split()[-1])
            found[f"{name} {count} covers"] = interval.low - 1e-6 <= value <= interval.high + 1e-6
            found[f"{name} {count} half-width"] = (interval.high - interval.low) / 2
    return found


def coverage_table(args):
    for skipping in args.skipping:
        runs = [
            remembered(args.keep, f"audit-{name}-{noise}-{seed}-{skipping}", audits, data, y, seed, skipping)
            for column, (name, noise, data, y) in enumerate(columns(args))
            # Columns of one set get seeds of their own, or they would all be audited on the same rows.
            for seed in range(1000 * column, 1000 * column + args.runs)
        ]
        mean = means(runs)
        header = [
            f"{len(runs):,} runs" + ", a tenth skipped" * skipping,
            *(f"{count}: covers / half-width" for count in AUDITED),
        ]
        table(
            header,
            (
                [
                    name,
                    *(
                        f"{mean[f'{name} {count} covers']:.1%} / {mean[f'{name} {count} half-width']:.3f}"
                        for count in AUDITED
                    ),
                ]
                for name in FIGURES
            ),
        )


def time_table(args):
    def ratio(data, y):
        answers = answers_for(data, fit(data, y, 0).to_verify(500))
        with_answers, without = (
            timed(lambda own=own: fit(data, y, 0, own), time.process_time)[1] for own in (answers, None)
        )
        return with_answers, without

    seconds = np.array([ratio(data, y) for *_, data, y in columns(args)])
    ratios = seconds[:, 0] / seconds[:, 1]
    figures = seconds[:, 0].sum() / seconds[:, 1].sum(), np.median(ratios), ratios.max()
    table(["time with 500 verified / with none: in all", "median", "most"], [[f"{figure:.2f}" for figure in figures]])


def main():
    parts = {"accuracy": accuracy_table, "picking": picking_table, "coverage": coverage_table, "time": time_table}
    parser = parser_for(__doc__, parts, labels.REAL_NOISE)
    parser.add_argument("--runs", type=int, default=42, help="of the audit, for each column")
    parser.add_argument(
        "--skipping", type=int, nargs="+", default=[0, 1], choices=[0, 1], help="whether rows are skipped"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
