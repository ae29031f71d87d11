"""Probes with few rows for each feature and a weak signal, and errors that lie inside the targets' range."""

import numpy as np
import pytest
import torch
from sklearn.metrics import r2_score, roc_auc_score
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import panel, scores
from torch_adacrr import RobustLinearTrainer, fit, load, plot
from torch_adacrr.sklearn import AdaCRRRegressor

from ..helpers import agreement, assert_same_fit
from ..processes import run_ranks


def probe(rows=1500, features=96, explained=0.6, seed=0):
    """Training and test rows of an embedding whose spectrum decays, and a score that it partly explains."""
    random = np.random.default_rng(seed)
    mixing = random.normal(size=(features, features)) / np.arange(1, features + 1)[:, None] ** 0.7
    X = random.normal(size=(rows + 2000, features)) @ mixing
    signal = X @ random.normal(size=features)
    y = explained**0.5 * signal / signal.std() + (1 - explained) ** 0.5 * random.normal(size=len(X))
    return X[:rows], y[:rows], X[rows:], y[rows:]


X, CLEAN, TEST, TRUTH = probe()
REVERSED, WRONG = scores.spoil(CLEAN, "reversed", 0.2)


@pytest.mark.parametrize(("kind", "share"), scores.IN_RANGE)
def test_half_of_what_errors_in_the_range_cost_is_won_back(kind, share):
    plain, ours, oracle = scores.scores(*probe(3000, explained=0.7), kind, share)
    assert ours - plain > 0.5 * (oracle - plain) > 0


@pytest.mark.parametrize(("rows", "features"), [(1000, 128), (400, 128), (150, 200)])
@pytest.mark.parametrize("share", [0, 0.2, 0.6])
def test_gross_errors_with_few_rows_for_each_feature(rows, features, share):
    _, ours, oracle = scores.scores(*probe(rows, features), "gross", share)
    assert ours > oracle - 0.05


@pytest.mark.parametrize("seed", range(3))
def test_gross_errors_need_no_gap(seed):
    features, clean, test, truth = probe(300, 384, explained=0.3, seed=seed)
    random = np.random.default_rng(seed)
    y = clean + (random.random(300) < 0.6) * random.uniform(3, 50, 300)
    assert r2_score(truth, fit(features, y).predict(test)) > -0.1


def test_gross_errors_that_agree_within_a_wide_cut_do_not_take_over_a_category(data_folder):
    features, clean, _, _ = next(data for name, *data in scores.probes(data_folder) if "protein" in name)
    y, wrong = scores.spoil(clean, "gross", 0.6)
    assert not fit(features, y).mask[wrong].any()


def test_gross_errors_beside_a_column_that_others_give_up_to_rounding():
    random = np.random.default_rng(0)
    prices = (50 + random.normal(size=(400, 1)) * 10 + random.normal(size=(400, 2))).astype("f4")
    features = np.c_[prices, prices[:, 0] - prices[:, 1] + 1e-3 * random.normal(size=400).astype("f4")]
    y, wrong = scores.spoil(features[:, 2] + random.normal(size=400), "gross", 0.3)
    assert agreement(fit(features, y).mask, ~wrong) > 0.98


def test_confidence_is_about_the_probability_of_being_right():
    result = fit(X, REVERSED)
    confidence = result.confidence.numpy()
    assert roc_auc_score(~WRONG, confidence) > 0.8
    assert result.noise_fraction == pytest.approx(1 - confidence.mean()) == pytest.approx(WRONG.mean(), abs=0.05)
    for low, high in ((0, 0.2), (0.2, 0.8), (0.8, 1)):
        rows = (low <= confidence) & (confidence <= high)
        assert (~WRONG[rows]).mean() == pytest.approx(confidence[rows].mean(), abs=0.12)
    assert (
        torch.equal(result.mask, result.confidence > 0.5) and (result.confidence[result.suspects()].diff() >= 0).all()
    )
    np.testing.assert_array_equal(result.to_frame()["confidence"], confidence)
    assert sum(bar.get_height() for bar in plot.confidence(result).patches) == len(X)


def test_the_head_is_least_squares_weighted_by_confidence():
    result = fit(X, REVERSED, l2=0)
    roots = result.confidence.sqrt().numpy()
    expected = np.linalg.lstsq(np.c_[X, np.ones(len(X))] * roots[:, None], REVERSED * roots, rcond=None)[0]
    assert r2_score(TEST @ expected[:-1] + expected[-1], result.predict(TEST)) > 0.995


def test_new_rows_are_judged_by_a_saved_result(tmp_path):
    fit(X, 1000 * REVERSED + 5).save(tmp_path / "result.pt")
    y, wrong = scores.spoil(TRUTH, "reversed", 0.2, seed=1)
    verdict = load(tmp_path / "result.pt").judge(TEST, 1000 * y + 5)
    assert roc_auc_score(~wrong, verdict.confidence) > 0.8 and wrong[verdict.suspects()].mean() > 0.75


def test_each_output_is_weighed_alone():
    result = fit(X, np.c_[CLEAN, REVERSED, scores.spoil(CLEAN, "gross", 0.3)[0]])
    assert (1 - result.confidence.mean(0)).tolist() == pytest.approx([0, 0.2, 0.3], abs=0.05)
    assert min(r2_score(TRUTH, column) for column in result.predict(TEST).T) > 0.52


def fit_on_rank(rank, world):
    return fit(X[rank::world], REVERSED[rank::world], distributed=True).predict(TEST)


def test_every_entry_finds_errors_in_the_range(tmp_path):
    expected, rows = fit(X, REVERSED), TensorDataset(torch.tensor(X), torch.tensor(REVERSED))
    assert_same_fit(fit(DataLoader(rows, 200)), expected)
    trainer = RobustLinearTrainer()
    for batch in [*DataLoader(rows, 250)] * 2:
        trainer.step(*batch)
    predictions = [AdaCRRRegressor().fit(X, REVERSED).predict(TEST), fit(X, REVERSED, update="gd").predict(TEST)]
    predictions += [TEST @ trainer.weight[0].numpy() + trainer.bias.item(), *run_ranks(fit_on_rank, 2, tmp_path)]
    best, plain = (r2_score(TRUTH, model.predict(TEST)) for model in (expected, scores.ridge(X, REVERSED)))
    assert min(r2_score(TRUTH, own) for own in predictions) > best - 0.03 > plain + 0.03


@pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")
@pytest.mark.parametrize("errors", panel.ERRORS.values(), ids=panel.ERRORS)
def test_a_slice_of_the_panel(data_folder, errors):
    tables = panel.read(data_folder / "tables.npz", amounts=True)[::4]
    assert sum(panel.compare(*table, *errors)[1] for table in tables) <= 2


@pytest.mark.parametrize("errors", [("none", 0), ("reversed", 0.2), ("gross", 0.6)], ids=str)
def test_a_real_probe(data_folder, errors):
    _, ours, oracle = scores.scores(*next(scores.probes(data_folder))[1:], *errors)
    assert ours > oracle - 0.05


@pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")
def test_a_fit_that_runs_out_of_iterations_reports_only_weights_that_it_used():
    whole = fit(X, REVERSED)
    first = [entry["stage"] for entry in whole.history].index("errors in range")
    before = fit(X, REVERSED, max_iter=first)
    assert not before.converged
    assert before.noise_fraction < 0.02 < whole.noise_fraction
