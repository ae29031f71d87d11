import numpy as np
import torch

from benchmarks import labels


def noisy_blobs(rate=0.3, kind="symmetric", **shape):
    """Features, given labels and true labels."""
    X, truth = labels.blobs(**shape)
    return X, labels.spoil(truth, kind, rate, seed=1), truth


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
