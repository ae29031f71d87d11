import numpy as np
import pytest

from torch_adacrr import task_of


def drawn(rng, weights, rows=2000):
    return rng.choice(len(weights), rows, p=weights / weights.sum())


AMOUNTS = {
    "visits": lambda rng: rng.negative_binomial(1, 0.2, 2000),
    "poisson": lambda rng: rng.poisson(4, 2000),
    "ages": lambda rng: rng.integers(18, 80, 700),
    "years of school": lambda rng: rng.binomial(16, 0.5, 2000),
    "prices": lambda rng: 100 * rng.lognormal(4, 0.6, 2000).astype(int),
    "minutes": lambda rng: rng.integers(60, 1400, 400).repeat(2),
    "ages from 1, with a cap": lambda rng: rng.gamma(5, 6, 20_000).astype(int).clip(1, 52),
    "lognormal": lambda rng: rng.lognormal(1.5, 1, 2000).astype(int),
}
CLASSES = {
    "even": lambda rng: rng.integers(77, size=500),
    "ratings": lambda rng: rng.binomial(4, 0.2, 2000),
    "codes": lambda rng: 10 * rng.integers(30, size=2000) ** 2,
    "by frequency": lambda rng: np.repeat(np.arange(60), 1 + 600 // np.arange(1, 61) ** 2),
    "a sample by frequency": lambda rng: drawn(rng, 1 / np.arange(1, 301)),
    "a hundred of a thousand": lambda rng: rng.choice(rng.choice(1000, 100, replace=False), 3000),
    "many, then few": lambda rng: drawn(rng, np.repeat([10.0, 1.0], 20), 9000),
    "long-tailed": lambda rng: drawn(rng, rng.permutation(1 / np.arange(1, 41) ** 2)),
}


def share_refused(make, trials=50):
    refused = 0
    for seed in range(trials):
        try:
            assert task_of(make(np.random.default_rng(seed))) == "classification"
        except ValueError as error:
            refused += "task=" in str(error)
    return refused / trials


@pytest.mark.parametrize("name", AMOUNTS)
def test_amounts_are_refused(name):
    assert share_refused(AMOUNTS[name]) >= 0.85


@pytest.mark.parametrize("name", CLASSES)
def test_classes_are_not_taken_for_amounts(name):
    assert share_refused(CLASSES[name]) <= 0.02
