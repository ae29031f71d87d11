import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import RidgeCV

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import FitWarning, fit

TARGETS = {
    "ratings": lambda z, noise, u: (3 + z + 0.5 * noise).round().clamp(1, 5),
    "counts": lambda z, noise, u: torch.poisson((0.5 * z).exp(), torch.Generator().manual_seed(0)),
    "binary": lambda z, noise, u: (z + noise > 0).double(),
    "capped": lambda z, noise, u: (z + 0.1 * noise).clamp(max=0.8),
    "floored at zero": lambda z, noise, u: (z - 0.85 + 0.3 * noise).relu(),
    "mostly capped": lambda z, noise, u: (z + 0.1 * noise).clamp(max=-0.5),
    "mostly zero": lambda z, noise, u: (u < 0.3) * (5 + z + 0.3 * noise),
    "mostly zero, long tail": lambda z, noise, u: (u < 0.2) * (z + 0.5 * noise).exp(),
}


def compare_with_ridge(X, y, X_test, y_test, wrong):
    """Our mean absolute test error over that of tuned ridge on the clean rows, and the result."""
    spread = torch.rand(y.shape, generator=torch.Generator().manual_seed(1)) * 95 + 5
    result = fit(X, y + wrong[:, None] * spread * y.std(0), task="regression")
    ridge = RidgeCV(np.logspace(-4, 4, 25), alpha_per_target=True).fit(X[~wrong].numpy(), y[~wrong].numpy())
    theirs = torch.from_numpy(ridge.predict(X_test.numpy())).view_as(y_test)
    ours = result.predict(X_test)
    assert (ours.std(0) > 0.3 * theirs.std(0)).all()
    return ((ours - y_test).abs().mean(0) / (theirs - y_test).abs().mean(0)).max(), result


@pytest.mark.parametrize("name", TARGETS)
def test_tied_targets_do_as_well_as_ridge(name):
    p = regression(6000, 12)
    signal = p.X[:, :10] @ p.weight[:10]
    y = TARGETS[name](signal / signal.std(), p.X[:, 10], torch.special.ndtr(p.X[:, 11]))[:, None]
    X = p.X[:, :10]
    ratio, result = compare_with_ridge(X[:3000], y[:3000], X[3000:], y[3000:], torch.zeros(3000, dtype=torch.bool))
    assert ratio <= 1.02 and result.noise_fraction < 0.1


@pytest.mark.parametrize("fill", [0.0, -999.0, 1.5])
def test_a_fill_value_is_dropped_whole(fill):
    p = regression(kind="zero", rate=0.3, bias=1.0)
    result = fit(p.X, p.y.where(p.clean, fill))
    assert not result.mask[~p.clean].any() and result.mask[p.clean].float().mean() > 0.99


def test_a_possible_fill_value_in_most_rows_warns_with_the_way_out():
    p = regression(kind="zero", rate=0.7)
    with pytest.warns(FitWarning, match="exactly -999, .* NaN"):
        fit(p.X, p.y.where(p.clean, -999))
    assert p.error(fit(p.X, p.y.where(p.clean, torch.nan)).weight) < 1.1 * p.error(p.oracle(True))


def real_data(folder, name):
    if name == "emobank":
        data = labels.load(folder, name)
        return data["X"], data["y"], data["X_test"], data["y_test"]
    frame = pd.read_csv(folder / "housing.csv").dropna().sample(frac=1, random_state=0)
    y = torch.tensor(frame.pop("median_house_value").to_numpy())[:, None]
    X = torch.tensor(pd.get_dummies(frame).to_numpy(float))
    return X[4000:], y[4000:], X[:4000], y[:4000]


@pytest.mark.parametrize("name", ["emobank", "housing"])
@pytest.mark.parametrize(("tenths", "limit"), [(0, 1.02), (3, 1.05)])
def test_real_targets(data_folder, name, tenths, limit):
    X, y, X_test, y_test = real_data(data_folder, name)
    wrong = torch.arange(len(y)) % 10 < tenths
    ratio, result = compare_with_ridge(X, y, X_test, y_test, wrong)
    assert ratio <= limit and (result.mask[~wrong].float().mean(0) >= 0.9).all()
