"""Linear maps between embeddings with mismatched pairs, beside the peers.

python -m benchmarks.pairs [--only accuracy cost] [--seeds 3]
"""

import statistics

import numpy as np
import torch
from sklearn.linear_model import RidgeCV

import torch_adacrr

from . import labels
from .memory import peak_growth
from .report import median_times, parser_for, run_parts, table

SHARES = (0.0, 0.3, 0.5, 0.7, 0.8)


def data_sets(folder):
    """Features and targets, and then the same of the test rows."""
    texts, other, images = (labels.load(folder, name) for name in ("banking_llm", "banking_mpnet", "cifar10n"))
    return {
        "MiniLM to MPNet": (texts["X"], other["Y"], texts["X_test"][:1000], other["Y_test"]),
        "halves of DINOv2": (*images["X"][:3000].split(192, 1), *images["X_test"][:1000].split(192, 1)),
    }


def mismatched(Y, share, seed):
    """Return the targets with this share of the rows holding another's, and which rows those are."""
    rows = torch.randperm(len(Y), generator=torch.Generator().manual_seed(seed))[: round(share * len(Y))]
    return Y.index_copy(0, rows, Y[rows.roll(1)]), torch.zeros(len(Y), dtype=torch.bool).index_fill(0, rows, True)


def r2(predicted, Y):
    return float(1 - (torch.as_tensor(predicted) - Y).square().sum() / (Y - Y.mean(0)).square().sum())


def ridge(X, Y):
    return RidgeCV(float(X.var(0).sum()) * len(X) / X.shape[1] * np.logspace(-4, 1, 11)).fit(X, Y).predict


def procrustes(X, Y, weights=None):
    """The best rotation, with a shift and one scale."""
    weights = torch.full((len(X),), 1 / len(X)) if weights is None else weights / weights.sum()
    mean_x, mean_y = weights @ X, weights @ Y
    left, values, right = torch.linalg.svd(((X - mean_x).T * weights) @ (Y - mean_y), full_matrices=False)
    rotation = left @ right * values.sum() / (weights @ (X - mean_x).square().sum(1))
    return lambda new: (new - mean_x) @ rotation + mean_y


def noise_aware(X, Y):
    """Lubin, Goldberger and Goldberg (2019): EM between a rotation and one Gaussian that ignores the features."""
    right = torch.full((len(X),), 0.5)
    for _ in range(30):
        predict, logs = procrustes(X, Y, right), []
        for own, centres in (
            (right, predict(X)),
            (1 - right + 1e-6, (1 - right + 1e-6) @ Y / (1 - right + 1e-6).sum()),
        ):
            squares = (Y - centres).square().mean(1)
            variance = own @ squares / own.sum()
            logs.append(own.mean().log() - Y.shape[1] / 2 * (variance.log() + squares / variance))
        right = (logs[0] - logs[1]).sigmoid()
    return procrustes(X, Y, right)


def norm_cut(X, Y, share):
    """Ridge on the rows of least residual, three times over. It is told the share that is mismatched."""
    kept = torch.arange(len(X))
    for _ in range(3):
        norms = (Y - torch.as_tensor(ridge(X[kept], Y[kept])(X))).norm(dim=1)
        kept = norms.argsort()[: round((1 - share) * len(X))]
    return ridge(X[kept], Y[kept])


def scores(X, clean, test, truth, share, seed):
    Y, bad = mismatched(clean, share, seed)
    ways = {"ridge": ridge(X, Y), "Procrustes": procrustes(X, Y), "noise-aware": noise_aware(X, Y)}
    ways |= {"cut on the norm": norm_cut(X, Y, share), "torch_adacrr": torch_adacrr.fit(X, Y, seed=seed).predict}
    return {
        name: r2(predict(test), truth) for name, predict in (ways | {"right pairs": ridge(X[~bad], Y[~bad])}).items()
    }


def accuracy_table(args):
    def cells(name, data, share):
        runs = [scores(*data, share, seed) for seed in range(args.seeds if share else 1)]
        worst = min(run["torch_adacrr"] - run["right pairs"] for run in runs)
        means = (f"{statistics.fmean(run[way] for run in runs):.3f}" for way in runs[0])
        return [name, f"{share:.0%}", *means, f"{worst:+.3f}"]

    header = ["data", "mismatched", "ridge", "Procrustes", "noise-aware", "cut on the norm", "torch_adacrr"]
    rows = (cells(name, data, share) for name, data in data_sets(args.data).items() for share in SHARES)
    table([*header, "ridge on the right pairs", "worst, less that"], rows)


def cost_table(_):
    torch.manual_seed(0)
    X = torch.randn(100_000, 384)
    clean = torch.randn(100_000, 768).addmm_(X, torch.randn(384, 768) / 384**0.5)

    def cells(share):
        Y = mismatched(clean, share, 0)[0]
        ours, plain = median_times([lambda: torch_adacrr.fit(X, Y), lambda: torch.linalg.lstsq(X, Y, driver="gels")], 3)
        added = peak_growth(lambda: torch_adacrr.fit(X, Y))[1] * 2**20 / (X.nbytes + Y.nbytes)
        return [f"{share:.0%}", f"{ours:.1f}", f"{ours / plain:.1f}", f"{added:.1f}"]

    table(["mismatched", "fit, s", "fit / lstsq", "memory added / input"], map(cells, (0.0, 0.3, 0.7)))


def main():
    parts = {"accuracy": accuracy_table, "cost": cost_table}
    run_parts(parser_for(__doc__, parts), parts)


if __name__ == "__main__":
    main()
