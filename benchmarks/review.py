"""What verified rows give on the 24 columns of real noisy labels: accuracy, harm, coverage and time.

python -m benchmarks.review [--only accuracy picking coverage time] [--sets noisyag ...] [--seeds 3] [--keep FOLDER]
"""

import functools
import math
import time

import numpy as np
import torch

import torch_adacrr

from . import labels, peers
from .report import means, parser_for, remembered, run_parts, table, timed

# The person answers in batches, and the fit is made again after each.
BATCHES, REPORTED = (30, 50, 75, 100, 150, 200, 250, 300), (30, 100, 300)
FIGURES = ("noise", "remaining", "accuracy")
# For each way of answering, the number of answers after each batch.
HABITS = {
    "100": (50, 100),
    "100, the hardest tenth skipped": (50, 100),
    "100, one in ten slips": (100,),
    "100, one in ten slips, with second looks": (100,),
    "300 of 1,000 rows that are copies of 100": (300,),
    "until the noise's half-width is under 8 points": (50, 100, 150, 200, 250, 300),
}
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
        if count == 100:
            figures["labels gained"] = 100 * float(
                ((result.suggested == data["y"]).float() - (y == data["y"]).float())[result.present].mean()
            )
    return figures


def accuracy_table(args):
    def mean_of(name, noise, data, y):
        def run(seed):
            plain, clean = (
                remembered(args.keep, f"peers-{name}-{kind}-{seed}", peers.peers, data, given, seed)["plain"]
                for kind, given in ((noise, y), ("clean", data["y"]))
            )
            own = remembered(args.keep, f"review-{name}-{noise}-{seed}", curve, data, y, seed)
            return {
                "plain": plain,
                **{str(count): own[str(count)] for count in (0, *REPORTED)},
                "clean": clean,
                "labels gained at 100": own["labels gained"],
            }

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


def answer(truth, rows, habit, generator, hard):
    """Return what a person with this `habit` says of the rows."""
    said = truth[rows]
    if "slips" in habit:
        classes = int(truth.max()) + 1
        other = (said + torch.randint(1, classes, said.shape, generator=generator)) % classes
        said = other.where(torch.rand(len(rows), generator=generator) < 0.1, said)
    return {row: None if row in hard else label for row, label in zip(rows.tolist(), said.tolist(), strict=True)}


def second_looks(answers, rows, look, budget):
    """Return the answers after asking again for `rows`, within a `budget` of looks. A third look settles a tie."""
    answers = dict(answers)
    for row in rows.tolist():
        if budget < 2:
            break
        again, budget = look(row), budget - 1
        if again != answers[row]:
            third, budget = look(row), budget - 1
            answers[row] = answers[row] if third == answers[row] else again
    return answers


def audits(data, y, seed, habit):
    """Whether each interval covers the truth, and its half-width, for a person or data with one of the `HABITS`.

    The audit speaks of new rows like those of the fit, so the truth is the accuracy on rows held out from the same
    pool.
    """
    rows, rest = split_rows(len(y), min(MOST_ROWS, len(y) * 3 // 5), seed)
    rows = rows[:100].repeat(10) if "copies" in habit else rows
    held_out = {"X_test": data["X"][rest], "y_test": data["y"][rest]}
    data, y = {"X": data["X"][rows], "y": data["y"][rows]}, y[rows]
    result, answers, truth = fit(data, y, seed), {}, data["y"]
    # A row is hard if the first head gives its true class little chance.
    chances = (result.predict_proba(data["X"]) * (result.classes == truth[:, None])).sum(1)
    hard = set(chances.argsort()[: ("skipped" in habit) * len(y) // 10].tolist())
    ask = functools.partial(answer, truth, habit=habit, generator=torch.Generator().manual_seed(seed), hard=hard)
    for count in HABITS[habit]:
        answers |= ask(result.to_verify(count - len(answers)))
        result = fit(data, y, seed, answers)
        if "half-width" in habit and result.audit.noise.high - result.audit.noise.low < 0.16:
            break
    if "second looks" in habit:
        budget = len(answers) // 2
        answers = second_looks(answers, result.to_recheck(budget), lambda row: ask(torch.tensor([row]))[row], budget)
        result = fit(data, y, seed, answers)

    wrong = (float((part != truth)[result.present].float().mean()) for part in (y, result.suggested))
    found = {}
    for name, value in zip(FIGURES, (*wrong, labels.accuracy(result, held_out) / 100), strict=True):
        interval = getattr(result.audit, name)
        found[f"{name} covers"] = interval.low - 1e-6 <= value <= interval.high + 1e-6
        found[f"{name} half-width"] = (interval.high - interval.low) / 2
    return found


def coverage_table(args):
    def cells(habit):
        runs = [
            remembered(args.keep, f"audit-{name}-{noise}-{seed}-{habit}", audits, data, y, seed, habit)
            for column, (name, noise, data, y) in enumerate(columns(args))
            # Columns of one set get seeds of their own, or they would all be audited on the same rows.
            for seed in range(1000 * column, 1000 * column + args.runs)
        ]
        mean = means(runs)
        figures = (f"{mean[f'{name} covers']:.1%} / {100 * mean[f'{name} half-width']:.1f}" for name in FIGURES)
        return [habit, len(runs), *figures]

    table(["answers", "runs", *(f"{name}: covers / half-width" for name in FIGURES)], map(cells, args.habits))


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
    parser.add_argument("--runs", type=int, default=10, help="of the audit, for each column")
    parser.add_argument("--habits", nargs="+", default=list(HABITS), choices=list(HABITS))
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
