"""Do the intervals of `evaluate` hold? Half of each real-noise column trains eight heads, and the rest validates them.

python -m benchmarks.evaluation [--only coverage stopping time] [--draws 400] [--sets noisyag ...]
"""

import functools
import itertools

import numpy as np
import torch

import torch_adacrr

from . import labels
from .plain_head import PlainHead
from .report import median_times, parser_for, run_parts, table
from .review import columns, split_rows

CHECKS = 100


def predictions(data, y):
    """Return eight heads' probabilities on the validation half, ours and plain first, and that half's two labels."""
    (training, held), classes = split_rows(len(y), len(y) // 2, 0), int(data["y"].max()) + 1
    training, X = training[y[training] >= 0], data["X"]

    def ours(rows):
        result = torch_adacrr.fit(X[rows], y[rows], progress=False)
        return torch.zeros(len(held), classes).index_copy_(1, result.classes, result.predict_proba(X[held]))

    def plain(rows, l2, columns=slice(None)):
        return torch.tensor(PlainHead(classes, l2).fit(X[rows, columns], y[rows]).predict_proba(X[held, columns]))

    found = [ours(training), plain(training, None), ours(training[::2]), plain(training[::4], 100.0)]
    found += [plain(training, 10.0), plain(training, 1e4), *(plain(training, 100.0, slice(n, None, 3)) for n in (0, 1))]
    return dict(enumerate(found)), y[held], data["y"][held]


def draw(models, y, truth, seed, *, count, checked_with=None, skipping=False, labels_only=False):
    """Return how often the intervals cover the truth, and their half-width: of accuracies, and of differences."""
    chances = models[0].gather(1, truth[:, None])[:, 0]
    right = [float((models[n].argmax(1) == truth).double().mean()) for n in range(count)]
    models = {n: models[n].argmax(1) if labels_only else models[n] for n in range(count)}
    evaluate = functools.partial(torch_adacrr.evaluate, y=y, seed=seed, ignore_index=labels.NO_LABEL)
    rows = evaluate({n: models[n] for n in range(checked_with or count)}).to_verify(CHECKS)
    hard = skipping * (chances[rows] < chances.quantile(0.1))
    found = evaluate(
        models, verified={r: None if h else int(truth[r]) for r, h in zip(rows.tolist(), hard, strict=True)}
    )
    # With many models a draw looks at one pair, and the draws take the pairs in turn.
    pairs = [pair for pair in itertools.combinations(range(count), 2) if not checked_with or pair[1] >= checked_with]
    pairs = pairs and [pairs[seed % len(pairs)]]
    accuracies = [(found.accuracy[n], right[n]) for n in range(count)]
    differences = [(found.difference(a, b), right[a] - right[b]) for a, b in pairs]
    return [
        np.mean(
            [(i.low - 1e-9 <= value <= i.high + 1e-9, (i.high - i.low) / 2) for i, value in part] or [[np.nan] * 2], 0
        )
        for part in (accuracies, differences)
    ]


SETTINGS = {
    "one model": {"count": 1},
    "one model's labels alone": {"count": 1, "labels_only": True},
    "two models": {"count": 2},
    "eight models": {"count": 8},
    "a second added afterwards": {"count": 2, "checked_with": 1},
    "a third added afterwards": {"count": 3, "checked_with": 2},
    "two, the hardest tenth skipped": {"count": 2, "skipping": True},
}


@functools.cache
def _heads(folder, name, noise):
    data = labels.load(folder, name)
    return predictions(data, labels.given_labels(data, noise, 0))


def all_heads(args):
    return [_heads(args.data, name, noise) for name, noise, *_ in columns(args)]


def coverage_table(args):
    def cells(name, setting):
        # Each column has seeds of its own, or columns of one set would be checked on the same rows.
        runs = [
            np.mean([draw(*heads, args.draws * column + seed, **setting) for seed in range(args.draws)], 0)
            for column, heads in enumerate(all_heads(args))
        ]
        parts = np.transpose(runs, (1, 2, 0))
        return [
            name,
            *("" if np.isnan(c[0]) else f"{c.mean():.1%} / {c.min():.1%} / {100 * w.mean():.1f}" for c, w in parts),
        ]

    figures = "covers / worst column / half-width"
    table(
        [f"{CHECKS} checks", f"accuracy: {figures}", f"difference: {figures}"],
        itertools.starmap(cells, SETTINGS.items()),
    )
    leads = [
        [float((m[0].argmax(1) == t).double().mean() - (m[1].argmax(1) == t).double().mean()) for t in ts]
        for m, *ts in all_heads(args)
    ]
    better = [by_labels for by_labels, truly in leads if truly > 0]
    print(f"Ours is truly better in {len(better)} columns. The labels call it worse in {sum(b < 0 for b in better)}.")


RULES = {
    "the half-width is under 2.5 points": lambda found: found.high - found.low < 0.05,
    "the difference is settled": lambda found: found.low * found.high > 0,
}


def stopping_table(args):
    def covers(models, y, truth, seed):
        """Check 25 rows at a time, up to 300. Return for each rule whether its last interval held, and the checks."""
        models, answers, ends = {n: models[n] for n in (0, 1)}, {}, {}
        lead = float((models[0].argmax(1) == truth).double().mean() - (models[1].argmax(1) == truth).double().mean())
        evaluate = functools.partial(torch_adacrr.evaluate, models, y, seed=seed, ignore_index=labels.NO_LABEL)
        for rows in evaluate().to_verify(300).split(25):
            answers |= dict(zip(rows.tolist(), truth[rows].tolist(), strict=True))
            found = evaluate(verified=answers).difference(0, 1)
            for name, rule in RULES.items():
                if rule(found) or len(answers) == 300:
                    ends.setdefault(name, (found.low - 1e-9 <= lead <= found.high + 1e-9, len(answers)))
            if len(ends) == len(RULES):
                break
        return [ends[name] for name in RULES]

    draws = args.draws // 4
    runs = [np.mean([covers(*h, draws * c + seed) for seed in range(draws)], 0) for c, h in enumerate(all_heads(args))]
    parts = zip(RULES, np.transpose(runs, (1, 2, 0)), strict=True)
    rows = ([name, f"{held.mean():.1%}", f"{held.min():.1%}", f"{checks.mean():.0f}"] for name, (held, checks) in parts)
    table(["stop when", "covers", "worst column", "mean checks"], rows)


def time_table(_):
    def job(rows):
        truth = torch.arange(rows) % 10
        models = {seed: labels.spoil(truth, "symmetric", 0.1, seed) for seed in range(8)}
        y = labels.spoil(truth, "symmetric", 0.2, 8)
        answers = {row: int(truth[row]) for row in torch_adacrr.evaluate(models, y).to_verify(CHECKS).tolist()}
        return lambda: str(torch_adacrr.evaluate(models, y, verified=answers))

    seconds = median_times([job(rows) for rows in (10_000, 100_000, 1_000_000)], 3)
    table(["seconds for eight models: 10,000 rows", "100,000", "1,000,000"], [[f"{value:.2f}" for value in seconds]])


def main():
    parts = {"coverage": coverage_table, "stopping": stopping_table, "time": time_table}
    parser = parser_for(__doc__, parts, labels.REAL_NOISE)
    parser.add_argument("--draws", type=int, default=400, help="for each column")
    run_parts(parser, parts)


if __name__ == "__main__":
    main()
