"""Regression with nothing tuned, in numbers. `benchmarks.paper` prints these after its pictures."""

import numpy as np
import torch

from torch_adacrr import fit, robust_mean

from . import baselines
from .report import table
from .synthetic import regression

CASES = {
    "none, σ = 1": {"sigma": 1},
    "the paper's, 70%": {"kind": "paper", "rate": 0.7},
    "the paper's, 70%, σ = 1": {"kind": "paper", "rate": 0.7, "sigma": 1},
    "the paper's, 90%": {"kind": "paper", "rate": 0.9},
    "uniform, 80%, p = 50": {"rate": 0.8, "p": 50},
    "uniform, 95%, n = 10,000": {"rate": 0.95, "n": 10_000},
    "uniform, 30%, n = 1,000, p = 200": {"rate": 0.3, "n": 1000, "p": 200},
    "shuffled, 40%": {"kind": "shuffled", "rate": 0.4},
    "shuffled, 70%": {"kind": "shuffled", "rate": 0.7},
    "set to 0, 30%": {"kind": "zero", "rate": 0.3},
}
SEEDS = range(9)


def ours(p):
    return fit(p.X, p.y, fit_intercept=False).weight


def over_oracle(method, problems, intercept=False):
    errors = [[p.error(method(p)), p.error(p.oracle(intercept))] for p in problems]
    return f"{np.divide(*np.median(errors, axis=0)):.2f}"


def corruption_rows():
    for name, case in CASES.items():
        problems = [regression(seed=seed, **case) for seed in SEEDS]
        with_intercept = over_oracle(lambda p: fit(p.X, p.y + 2).weight, problems, intercept=True)
        peers = (over_oracle(method, problems) for method in (baselines.huber, baselines.bisquare))
        yield [name, over_oracle(ours, problems), with_intercept, *peers]


def rate_rows(methods):
    for rate in (0, 0.3, 0.5, 0.7, 0.8, 0.9):
        problems = [regression(kind="paper", rate=rate, seed=seed) for seed in SEEDS]
        yield [f"{rate:.0%}", *(over_oracle(method, problems) for method in methods)]


def slope(case, update):
    sizes = [1000, 10_000, 100_000]
    problems = ([regression(n, seed=seed, **case) for seed in range(5)] for n in sizes)
    errors = [[p.error(fit(p.X, p.y, update=update, fit_intercept=False).weight) for p in runs] for runs in problems]
    return f"{np.polyfit(np.log(sizes), np.log(np.mean(errors, 1)), 1)[0]:.2f}"


def sparse_rows():
    for rate in (0.3, 0.5, 0.6, 0.7, 0.8):
        found, ratios = 0, []
        for seed in range(5):
            p = regression(1000, 5000, rate=rate, support=10, seed=seed)
            weight, support = fit(p.X, p.y, sparsity=20).weight[0], p.weight != 0
            oracle = p._replace(X=p.X[:, support], weight=p.weight[support])
            found += bool((weight[support] != 0).all())
            ratios.append(p.error(weight) / oracle.error(oracle.oracle(intercept=True)))
        yield [f"{rate:.0%}", f"{found} of 5", f"{np.median(ratios):.2f}"]


def coverage(rate):
    problems = (regression(rate=rate, seed=seed) for seed in range(60))
    fits = ((p, fit(p.X, p.y)) for p in problems)
    return f"{torch.cat([(r.weight - p.weight).abs() < 1.96 * r.standard_errors for p, r in fits]).float().mean():.1%}"


def mean_ratio(freedom):
    x = torch.from_numpy(np.random.default_rng(0).standard_t(freedom, (10_000, 400)))
    return f"{robust_mean(x).norm() / min(x.mean(0).norm(), x.median(0).values.norm()):.2f}"


def main():
    table(["corruption", "ours", "with an intercept", "Huber", "bisquare"], corruption_rows())
    methods = [ours, baselines.torrent, baselines.crr, baselines.huber, baselines.bisquare]
    table(["corrupted", "ours", "TORRENT", "CRR", "Huber", "bisquare"], rate_rows(methods))
    noises = {"70% corrupted": CASES["the paper's, 70%"], "Cauchy": {"kind": "cauchy", "sigma": 1}}
    table(["slope", "FC", "GD"], ([name, slope(case, "fc"), slope(case, "gd")] for name, case in noises.items()))
    table(["sparse: corrupted", "support found", "error / oracle"], sparse_rows())
    table(["coverage at 0%", "30%", "70%"], [map(coverage, (0, 0.3, 0.7))])
    table(["robust_mean: Gaussian", "Student-t(3)", "Cauchy"], [map(mean_ratio, (1e9, 3, 1))])
