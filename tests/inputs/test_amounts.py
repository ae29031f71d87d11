import numpy as np
import pytest

from torch_adacrr import FitWarning, fit
from torch_adacrr._inputs.task import read_task
from torch_adacrr._rows.group import Group


def drawn(rng, weights, rows=2000):
    return rng.choice(len(weights), rows, p=weights / weights.sum())


AMOUNTS = {
    "visits": lambda rng: rng.negative_binomial(1, 0.2, 2000),
    "poisson": lambda rng: rng.poisson(4, 2000),
    "lognormal": lambda rng: rng.lognormal(1.5, 1, 2000).astype(int),
}
CLASSES = {
    "even": lambda rng: rng.integers(77, size=500),
    "ratings": lambda rng: rng.binomial(4, 0.2, 2000),
    "codes": lambda rng: 10 * rng.integers(30, size=2000) ** 2,
    "by frequency": lambda rng: np.repeat(np.arange(60), 1 + 600 // np.arange(1, 61) ** 2),
    "a sample by frequency": lambda rng: drawn(rng, 1 / np.arange(1, 301)),
    "long-tailed": lambda rng: drawn(rng, rng.permutation(1 / np.arange(1, 41) ** 2)),
}


def share_warned(make, trials=50):
    doubts = []
    for seed in range(trials):
        assert read_task(make(np.random.default_rng(seed)), "auto", False, Group(), doubts) == "classification"
    return len(doubts) / trials


@pytest.mark.parametrize("name", AMOUNTS)
def test_amounts_are_noticed(name):
    assert share_warned(AMOUNTS[name]) >= 0.85


@pytest.mark.parametrize("name", CLASSES)
def test_classes_are_not_taken_for_amounts(name):
    assert share_warned(CLASSES[name]) <= 0.02


def test_the_warning_names_task():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    with pytest.warns(FitWarning) as caught:
        fit(X, rng.poisson(np.exp(1 + 0.7 * X[:, 0])))
    assert any("task='regression' for amounts" in str(warning.message) for warning in caught)
