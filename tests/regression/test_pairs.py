"""Vector targets, under one mask for each row."""

import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge, RidgeCV
from torch.utils.data import DataLoader, TensorDataset

import torch_adacrr
from benchmarks import pairs
from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr import FitWarning, RobustLinearTrainer, fit, plot
from torch_adacrr._regression.rowwise import solve
from torch_adacrr.lightning import NoisyLabelFilter
from torch_adacrr.sklearn import AdaCRRRegressor

from ..helpers import agreement, assert_same_fit, noisy_blobs, vector_pairs

X, Y, BAD, WEIGHT = vector_pairs()


def error(weight):
    return float((weight - WEIGHT).norm() / WEIGHT.norm())


@pytest.mark.parametrize("share", [0.0, 0.3, 0.7])
def test_auto_finds_mismatched_pairs(share):
    X, Y, bad, weight = vector_pairs(share)
    result = fit(X, Y)
    assert result.outliers == "rowwise" and "rowwise" in str(result) and result.mask.shape == Y.shape
    assert set(result.suspects().tolist()) == set(bad.nonzero()[:, 0].tolist())
    assert result.noise_fraction == pytest.approx(share) and result.scale.mean() == pytest.approx(1, rel=0.05)
    assert ((result.weight - weight) / result.standard_errors).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [1000, 300])
def test_the_head_is_scikit_learns_ridge_on_the_kept_rows(intercept, rows):
    weights = torch.arange(rows) % 3
    features, targets = X[:rows].double() * torch.arange(1, 13) + 2 * intercept, Y[:rows].double()
    result = fit(features, targets, l2=30.0, sample_weight=weights, fit_intercept=intercept)
    kept = result.mask.any(1)
    expected = Ridge(30.0, fit_intercept=intercept).fit(features[kept], targets[kept], weights[kept])
    assert torch.equal(kept, ~BAD[:rows] & (weights > 0)) and (weights[result.suspects()] > 0).all()
    np.testing.assert_allclose(result.predict(features), expected.predict(features), atol=1e-8)


def test_more_features_than_rows():
    wide = X[:200].double() @ vector_pairs(rows=300)[0].double().T
    result = fit(wide, Y[:200].double(), l2=5.0, outliers="rowwise")
    kept = result.mask.any(1)
    assert agreement(kept, ~BAD[:200]) > 0.97
    np.testing.assert_allclose(result.weight, Ridge(5.0).fit(wide[kept], Y[:200][kept].double()).coef_, atol=1e-7)


@pytest.mark.parametrize("share", [0.02, 0.4])
def test_auto_masks_cells_where_cells_are_wrong(share):
    clean, random = vector_pairs(0.0, outputs=8)[1], torch.Generator().manual_seed(1)
    wild = torch.rand(clean.shape, generator=random) < share
    result = fit(X, clean + wild * (20 + 100 * torch.rand(clean.shape, generator=random)))
    assert result.outliers == "cellwise" and "cellwise" in str(result) and agreement(result.mask, ~wild) > 0.99


def test_a_few_outputs_are_fitted_apart_unless_told():
    assert_same_fit(fit(X, Y[:, :3]), fit(X, Y[:, :3], outliers="cellwise"))
    assert agreement(fit(X, Y[:, :3], outliers="rowwise").mask.any(1), ~BAD) > 0.9


def test_wild_rows_and_outputs_in_other_units():
    units, targets = torch.logspace(-3, 5, 24), Y.clone()
    targets[:200], targets[200] = 1e6 * Y[:200].flip(1), math.inf
    result = fit(X + 500, targets * units)
    assert (
        torch.equal(result.mask.any(1), ~BAD & (torch.arange(1000) > 200))
        and error(result.weight / units[:, None]) < 0.06
    )


@pytest.mark.parametrize("share", [0.1, 0.4, 0.6])
def test_targets_that_were_filled_with_zeros(share):
    filled = torch.arange(1000) % 10 < 10 * share
    result = fit(X, vector_pairs(0.0)[1] * ~filled[:, None])
    assert result.outliers == "rowwise" and agreement(result.mask.any(1), ~filled) > 0.98


def test_targets_that_are_the_vectors_of_a_few_classes():
    features, y, truth = noisy_blobs(classes=8)
    result = fit(features, WEIGHT.T[y])
    assert result.outliers == "rowwise" and agreement(result.mask.any(1), y == truth) > 0.95


def test_a_missing_output_is_not_a_wrong_row():
    gaps = torch.rand(Y.shape, generator=torch.Generator().manual_seed(2)) < torch.linspace(0, 0.5, 24)
    gaps[7] = True
    result = fit(X, targets := Y.masked_fill(gaps, math.nan))
    assert agreement(result.mask, ~gaps & ~BAD[:, None]) > 0.995 and 7 not in result.suspects()
    assert error(result.weight) < 0.06 and result.to_frame()["missing"].tolist() == gaps.sum(1).tolist()
    verdict = result.judge(X, targets)
    assert torch.equal(verdict.labelled, ~gaps) and BAD[verdict.suspects()].float().mean() > 0.99


@pytest.mark.parametrize("outputs", [10, 40])
def test_auto_masks_cells_among_outputs_that_are_mostly_missing(outputs):
    X, clean, _, _ = vector_pairs(0.0, outputs=outputs)
    gone, wild = torch.rand(2, *clean.shape, generator=torch.Generator().manual_seed(3)) < torch.tensor(
        [[[0.8]], [[0.05]]]
    )
    result = fit(X, (clean + 15 * wild).masked_fill(gone, math.nan))
    assert result.outliers == "cellwise" and result.noise_fraction == pytest.approx(0.05, abs=0.02)
    assert (wild & ~gone).any(1)[result.suspects()].float().mean() > 0.9 and result.confidence[gone].isnan().all()
    assert f"dropped ({(~result.mask & ~gone).sum()})" in plot.residuals(result).get_legend_handles_labels()[1]


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_auto_masks_rows_of_rectified_targets(share):
    X, Y, bad, _ = vector_pairs(share)
    result = fit(X, Y.relu())
    assert result.outliers == "rowwise" and agreement(result.mask.any(1), ~bad) > 0.95


def test_features_that_say_nothing_keep_every_row():
    with pytest.warns(FitWarning, match="too little"):
        result = fit(X.roll(500, 0), Y)
    assert result.mask.all() and result.weight.abs().max() < 0.1


def test_one_score_a_row_and_saving(tmp_path):
    fit(X[:600], Y[:600]).save(tmp_path / "map.pt")
    result = torch_adacrr.load(tmp_path / "map.pt")
    frame, verdict = result.to_frame(), result.judge(X[600:], Y[600:])
    assert frame.columns.tolist() == ["score", "missing", "kept", "confidence"]
    assert (frame["kept"] == (frame["score"] < 0)).all() and (frame["kept"] == (frame["confidence"] > 0.5)).all()
    assert torch.equal(verdict.suspicion > 0, BAD[600:]) and torch.equal(verdict.mask[:, 3], ~BAD[600:])
    assert [len(points.get_offsets()) for points in plot.residuals(result).collections] == [
        BAD[:600].sum(),
        (~BAD[:600]).sum(),
    ]
    assert len(plot.convergence(result).get_lines()[0].get_xdata()) == result.n_iter


def test_rows_beyond_the_sample_memmaps_and_loaders(monkeypatch, tmp_path):
    expected = fit(X, Y)
    monkeypatch.setattr(solve, "SAMPLE_ROWS", (400, 400))
    np.save(tmp_path / "X.npy", X), np.save(tmp_path / "Y.npy", Y)
    assert_same_fit(fit(*(np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "XY")), expected, 1e-3)
    assert_same_fit(fit(DataLoader(TensorDataset(X, Y), 64)), expected, 1e-3)


@pytest.mark.parametrize(("update", "bound"), [("fc", 0.06), ("gd", 0.12)])
def test_steps(update, bound):
    stepper, targets = RobustLinearTrainer(update=update, outliers="rowwise"), Y.clone()
    targets[::5, 0] = math.nan
    masks = [stepper.step(*batch).mask for batch in zip(X.split(100), targets.split(100), strict=True)]
    assert agreement(torch.cat(masks), ~BAD[:, None] & ~targets.isnan()) > 0.97 and error(stepper.weight) < bound


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_the_callback_and_the_estimator():
    callback = NoisyLabelFilter(indices=2, outliers="rowwise")
    trainer(callback, max_epochs=2).fit(Probe(12, 4), loader(X, Y[:, :4]))
    assert callback.result.outliers == "rowwise" and BAD[callback.suspects()].float().mean() > 0.95
    assert AdaCRRRegressor(outliers="rowwise").fit(X, Y[:, :4]).result_.outliers == "rowwise"


def test_outliers_is_checked_and_warns_where_it_does_not_apply():
    for make in (lambda **own: fit(X, Y, **own), RobustLinearTrainer, NoisyLabelFilter):
        with pytest.raises(ValueError, match=r"`outliers`.*'rowwise'.*got 'rows'"):
            make(outliers="rows")
    classes = noisy_blobs(rows=200)[:2]
    for call in (
        lambda: fit(*classes, outliers="rowwise"),
        lambda: fit(X, vector_pairs(0.0)[1][:, 0], outliers="rowwise"),
        lambda: fit(X, vector_pairs(0.0)[1][:, :2], outliers="rowwise", sparsity=11),
        lambda: RobustLinearTrainer(outliers="cellwise").step(*classes),
    ):
        with pytest.warns(FitWarning, match="`outliers`"):
            call()


def test_real_embeddings(data_folder):
    X, clean, test, truth = pairs.data_sets(data_folder)["halves of DINOv2"]
    Y, bad = pairs.mismatched(clean, 0.7, 0)
    assert pairs.r2(fit(X, Y).predict(test), truth) > pairs.r2(pairs.ridge(X[~bad], Y[~bad])(test), truth) - 0.015


@pytest.mark.parametrize("mismatched", [0, 300])
def test_outputs_that_are_mostly_zero_do_not_make_right_rows_look_wild(mismatched):
    pixels = torch.tensor(load_digits().data)[torch.randperm(1797, generator=torch.Generator().manual_seed(1))]
    X, y = pixels[:1200, :32], pixels[:1200, 32:].clone()
    y[:mismatched] = y[:mismatched].roll(1, 0)
    result, ridge = fit(X, y, task="regression", outliers="rowwise"), RidgeCV([10, 100, 1e3, 1e4]).fit(X, y)
    ours, plain = (
        (torch.as_tensor(own.predict(pixels[1200:, :32])) - pixels[1200:, 32:]).square().mean()
        for own in (result, ridge)
    )
    assert ours < 1.03 * plain and (~result.mask[mismatched:].any(1)).float().mean() < 0.2
