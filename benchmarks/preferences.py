"""Reward heads from noisy preferences, and choosing features by `held_out_score`.

python -m benchmarks.preferences [--only pairs features] [--seeds 3]
"""

import statistics

import torch
from torch.nn.functional import logsigmoid

import torch_adacrr

from . import labels
from .report import parser_for, run_parts, table

RATES = (0.0, 0.1, 0.2, 0.3, 0.4)
PENALTIES = tuple(10 ** (half / 2) for half in range(8, -3, -1))


def arguments(folder):
    """Return the differences, whether the first row truly wins, whether one person said so, and the test pairs."""
    data = labels.load(folder, "arguments_pairs")
    return data["X"], data["y"] == 1, data["y_noisy"] == 1, data["X_test"] * (2 * data["y_test"][:, None] - 1)


def ratings(folder):
    """Pairs of EmoBank's sentences, by valence. Those that one rater, or the mean rating, tied are left out."""
    data = labels.load(folder, "emobank") | labels.load(folder, "emobank_rater")
    generator = torch.Generator().manual_seed(0)

    def paired(X, *scores):
        first, second = torch.randint(len(X), (2, 8000), generator=generator)
        gaps = torch.stack([(own[first] - own[second]).view(8000, -1)[:, 0] for own in scores])
        kept = (gaps != 0).all(0).nonzero()[:3000, 0]
        return X[first[kept]] - X[second[kept]], *(gaps[:, kept] > 0)

    test, wins = paired(data["X_test"], data["y_test"])
    return *paired(data["X"], data["y"], data["y_noisy"]), test * (2 * wins[:, None] - 1)


def bradley_terry(X, target, l2, start):
    """`target` is each pair's weight on being the right way round. Over 1, it gives the unbiased loss of rDPO."""
    weight = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([weight], max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        total = l2 / 2 * weight @ weight - log_likelihood(X @ weight, target).sum()
        (total / len(X)).backward()
        return total / len(X)

    optimiser.step(loss)
    return weight.detach()


def log_likelihood(margins, target):
    return target * logsigmoid(margins) + (1 - target) * logsigmoid(-margins)


def tuned(X, target, rate=0.0):
    """The penalty is the best of five folds. rDPO's own loss has no bound, so it goes by that of a flip `rate`."""
    scale, folds, scores = X.square().mean().sqrt(), torch.arange(len(X)) % 5, torch.zeros(len(PENALTIES))
    X = X / scale
    for fold in range(5):
        weight = torch.zeros(X.shape[1])
        for step, l2 in enumerate(PENALTIES):
            weight = bradley_terry(X[folds != fold], target, 10 * l2, weight)
            margins = X[folds == fold] @ weight
            fits = (rate + (1 - 2 * rate) * margins.sigmoid()).log() if rate else log_likelihood(margins, target)
            scores[step] += fits.sum()
    return bradley_terry(X, target, 10 * PENALTIES[scores.argmax()], torch.zeros(X.shape[1])) / scale


def compare(X, truth, said, test):
    """Return each method's accuracy and log loss."""
    differences, rate = X * (2 * said[:, None] - 1), float((said != truth).float().mean())
    weights = [
        torch_adacrr.fit_preferences(differences, torch.zeros_like(X), progress=False).weight[0],
        tuned(differences, 1.0),
        tuned(differences, 1 - rate),
        tuned(differences, (1 - rate) / (1 - 2 * rate), rate),
        tuned(differences[said == truth], 1.0),
    ]
    return [[100 * (test @ own > 0).float().mean(), -logsigmoid(test @ own).mean()] for own in weights]


def pairs(args):
    def rows():
        for name, (X, truth, said, test) in (("arguments", arguments(args.data)), ("EmoBank", ratings(args.data))):
            draws = [torch.rand(len(X), generator=torch.Generator().manual_seed(seed)) for seed in range(args.seeds)]
            cases = {
                f"{rate:.0%} flipped": [truth ^ (own < rate) for own in draws[: None if rate else 1]] for rate in RATES
            }
            for kind, runs in ({"one person": [said]} | cases).items():
                found = torch.tensor([compare(X, truth, own, test) for own in runs])
                cells = [f"{right:.1f} / {loss:.3f}" for right, loss in found.mean(0).tolist()]
                yield f"{name}, {kind}", *cells, f"{(found[:, 0, 0] - found[:, 1, 0]).min():+.1f}"

    methods = ["ours", "Bradley-Terry", "smoothed", "rDPO", "right pairs"]
    table(["accuracy / log loss", *methods, "worst run against Bradley-Terry"], rows())


def feature_sets(X, seed):
    """Return nine maps of the features, which keep more or less of them at several widths."""
    generator, width = torch.Generator().manual_seed(seed), X.shape[1]
    axes, scale = torch.linalg.svd(X - X.mean(0), full_matrices=False).Vh.T, X.std()
    wide = torch.randn(width, 2048, generator=generator) / scale / width**0.5

    def noise(like):
        return scale * torch.randn(like.shape, generator=generator)

    maps = [lambda X, count=count: X @ axes[:, :count] for count in (8, 32)]
    maps += [lambda X, count=count: X[:, :count] for count in (48, 128, width)]
    return [*maps, lambda X: (X @ wide).relu(), lambda X: X + noise(X), lambda X: X @ axes[:, 8:], noise]


def features(args):
    def regrets(name, column, seed):
        data = labels.load(args.data, name)
        rows = torch.randperm(len(data["X"]), generator=torch.Generator().manual_seed(seed))[:2000]
        rows, found = rows[data[column][rows] >= 0], []
        for mapped in feature_sets(data["X"][rows], seed):
            result = torch_adacrr.fit(mapped(data["X"][rows]), data[column][rows], progress=False)
            right = (result.predict(mapped(data["X_test"])) == data["y_test"]).float().mean()
            found.append([100 * right, result.held_out_score.estimate, result.mask.float().mean()])
        right, *scores = torch.tensor(found).T
        return [float(right.max() - own) for own in (*(right[own.argmax()] for own in scores), right[4])]

    def rows():
        for name, column in [("cifar10n", "y_worst"), *((own, "y_noisy") for own in SETS)]:
            runs = [regrets(name, column, seed) for seed in range(args.seeds)]
            yield name, *(f"{statistics.fmean(own):.1f} ({max(own):.1f})" for own in zip(*runs, strict=True))

    table(["points behind the best (worst)", "held_out_score", "share kept", "the features as they are"], rows())


SETS = ("noisyag", "banking_llm", "polarity_crowd", "trec_rules")
PARTS = {"pairs": pairs, "features": features}

if __name__ == "__main__":
    run_parts(parser_for(__doc__, PARTS), PARTS)
