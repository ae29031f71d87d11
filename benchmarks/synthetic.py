"""Made-up regression problems with a known truth, for the benchmarks and the tests."""

from typing import NamedTuple

import torch


class Problem(NamedTuple):
    X: torch.Tensor
    y: torch.Tensor
    weight: torch.Tensor
    clean: torch.Tensor

    def error(self, weight):
        return float((torch.as_tensor(weight).double().flatten() - self.weight).norm())

    def oracle(self, intercept=False):
        """The weights of least squares on the clean rows."""
        X, y = self.X[self.clean].double(), self.y[self.clean].double()
        if intercept:
            X, y = X - X.mean(0), y - y.mean()
        return torch.linalg.lstsq(X, y[:, None], driver="gels").solution[:, 0]


def regression(n=4000, p=20, *, sigma=0.1, rate=0.0, kind="uniform", seed=0, bias=0.0, condition=1.0, support=None):
    """Gaussian features and weights, with a share `rate` of the targets corrupted.

    Kinds: `uniform` adds U[0, 100]; `paper` adds the paper's blocks; `shuffled` permutes; `zero` sets to 0.
    `cauchy` corrupts nothing and makes the noise Cauchy.
    """
    random = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    X, weight = torch.randn(n, p, **random), torch.randn(p, **random)
    if condition > 1:
        spread = torch.rand(p, **random)
        spread = (spread - spread.min()) / (spread.max() - spread.min())
        X *= (1 / condition + (1 - 1 / condition) * spread).sqrt()
    if support is not None:
        weight = weight.sign() * (torch.rand(p, **random).argsort() < support)
    noise = torch.randn(n, **random)
    y = X @ weight + bias + sigma * (noise / torch.randn(n, **random) if kind == "cauchy" else noise)

    bad = torch.rand(n, **random).argsort()[: round(rate * n)]
    if kind == "uniform":
        y[bad] += 100 * torch.rand(len(bad), **random)
    elif kind == "paper":
        shift = 10 * torch.rand(len(bad), **random) if sigma else torch.full((len(bad),), 1 / n, dtype=y.dtype)
        block = min(n // 4, len(bad) // 2)
        shift[:block], shift[block : 2 * block] = (1000, 1000**0.5) if sigma else (1, n**-0.5)
        y[bad] += shift
    elif kind == "shuffled":
        y[bad] = y[bad.roll(1)]
    elif kind == "zero":
        y[bad] = 0
    clean = torch.ones(n, dtype=torch.bool)
    clean[bad] = False
    return Problem(X, y, weight, clean)


def far_rows(n, p, clustered, rate=0.0, seed=0):
    """A fifth of the rows lie ten standard deviations from the others' centre, and off their line.

    Of the others, a share `rate` have their targets corrupted.
    """
    problem, far = regression(n, p, rate=rate, seed=seed), n // 5
    random = {"generator": torch.Generator().manual_seed(seed + 1), "dtype": torch.float64}
    directions = torch.nn.functional.normalize(torch.randn(1 if clustered else far, p, **random), dim=1)
    problem.X[:far] = 10 * directions + problem.X[:far]
    problem.y[:far] = problem.X[:far] @ problem.weight + (10 if clustered else 20 * directions[:, 0].sign())
    problem.y[:far] += 0.1 * torch.randn(far, **random)
    problem.clean[:far] = False
    return problem


def scaled_rows(seed=0, factor=10):
    """Of 3,000 rows, a fifth have their features multiplied by `factor`, and the targets of other rows."""
    problem, bad = regression(3000, 10, seed=seed), torch.arange(3000) % 5 == 0
    X = problem.X.where(~bad[:, None], factor * problem.X)
    return Problem(X, problem.y.where(~bad, problem.y.flip(0)), problem.weight, ~bad)
