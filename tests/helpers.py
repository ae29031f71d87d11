import numpy as np
import torch

from benchmarks import labels, pairs


def noisy_blobs(rate=0.3, kind="symmetric", **shape):
    """Features, given labels and true labels."""
    X, truth = labels.blobs(**shape)
    return X, labels.spoil(truth, kind, rate, seed=1), truth


def biased_blobs(rows=3000, seed=0):
    """Features, given and true labels. One side of class 0 is all labelled 1, which only verified rows can show."""
    X, truth = labels.blobs(rows, 20, 3, 5, seed)
    return X, truth.masked_fill((truth == 0) & (X[:, 0] > X[truth == 0, 0].median()), 1), truth


def crowd(rows=1000, errors=(0.1, 0.2, 0.3, 0.45, 0.7)):
    """Features, votes with a third missing (-1), and true labels. Each annotator errs at its own rate."""
    X, truth = labels.blobs(rows, separation=2.5)
    votes = torch.stack([labels.spoil(truth, "symmetric", rate, seed + 1) for seed, rate in enumerate(errors)], 1)
    return X, votes.masked_fill(torch.rand(votes.shape, generator=torch.Generator().manual_seed(99)) < 1 / 3, -1), truth


def tagged(rows=2000, tags=4):
    """Features, tags with 30% of the true ones missing, and the true tags."""
    generator = torch.Generator().manual_seed(0)
    truth = torch.rand(rows, tags, generator=generator) < 0.25
    X = torch.randn(rows, 20, generator=generator) + truth.float() @ torch.randn(tags, 20, generator=generator) * 1.3
    return X, truth & (torch.rand(rows, tags, generator=generator) > 0.3), truth


def vector_pairs(share=0.3, rows=1000, outputs=24, features=12):
    """Features, targets of which a share are mismatched, those rows, and the true weights."""
    generator = torch.Generator().manual_seed(0)
    X, weight = torch.randn(rows, features, generator=generator), torch.randn(outputs, features, generator=generator)
    return X, *pairs.mismatched(X @ weight.T + torch.randn(rows, outputs, generator=generator), share, 1), weight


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


def holds_rows(state, X, y):
    """Whether any tensor in `state` has most of a few hundred rows of `X`, in any scale, or all of as many targets."""
    if isinstance(state, dict | list | tuple) or hasattr(state, "__dataclass_fields__"):
        parts = state if isinstance(state, list | tuple) else getattr(state, "__dict__", state).values()
        return any(holds_rows(part, X, y) for part in parts)
    if not torch.is_tensor(state) or not state.ndim or len(state) < 25:
        return False
    if state.shape[1:] == X.shape[1:]:
        directions = (torch.nn.functional.normalize((part - X.mean(0)).float()) for part in (state, X))
        return bool((torch.cdist(*directions).amin(1) < 0.3).float().mean() > 0.5)
    if y.is_floating_point():
        return bool(torch.isin(state.flatten().double(), y.double()).all())
    return state.shape[1:] in ((), (1,)) and set(state.flatten().tolist()) == set(y.tolist()) and len(state) > 100
