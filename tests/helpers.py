import numpy as np
import torch

from benchmarks import labels


def noisy_blobs(rate=0.3, kind="symmetric", **shape):
    """Features, given labels and true labels."""
    X, truth = labels.blobs(**shape)
    return X, labels.spoil(truth, kind, rate, seed=1), truth


def categories(rows, kinds, rate, seed):
    """Three real columns and a one-hot column of uneven categories. Odd seeds leave out its first column."""
    generator = torch.Generator().manual_seed(seed)
    kind = torch.multinomial(1 / torch.arange(1.0, kinds + 1), rows, replacement=True, generator=generator)
    X = torch.cat([torch.randn(rows, 3, generator=generator), torch.eye(kinds)[kind, seed % 2 :]], 1).double()
    truth = X @ torch.randn(X.shape[1], generator=generator).double() + 2
    wrong = torch.rand(rows, generator=generator) < rate
    junk = (10 + 990 * torch.rand(rows, generator=generator)) * torch.randn(rows, generator=generator).sign()
    return X, truth + 0.1 * torch.randn(rows, generator=generator) + wrong * junk, truth, wrong


def least_squares(X, y):
    """Weights and bias in float64, from NumPy."""
    X, y = np.asarray(X, dtype=np.float64), np.asarray(y, dtype=np.float64)
    weight = np.linalg.lstsq(X - X.mean(0), y - y.mean(), rcond=None)[0]
    return torch.from_numpy(weight), y.mean() - X.mean(0) @ weight


def assert_same_fit(result, expected, tolerance=1e-6):
    assert torch.equal(result.mask.flatten(), expected.mask.flatten())
    for name in ("weight", "bias"):
        found, wanted = (getattr(fit, name).double() for fit in (result, expected))
        torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)


def agreement(a, b):
    return float((torch.as_tensor(a) == torch.as_tensor(b)).double().mean())
