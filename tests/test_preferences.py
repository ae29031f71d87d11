"""Reward heads, on pairs that a known reward has ordered."""

import pickle

import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cosine_similarity, logsigmoid

from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr import FitWarning, PreferenceResult, RobustLinearTrainer, fit, fit_preferences, load
from torch_adacrr.lightning import NoisyLabelFilter

from .helpers import agreement

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

GENERATOR = torch.Generator().manual_seed(0)
FIRST, SECOND = torch.randn(2, 1500, 12, generator=GENERATOR) + 3
REWARD, WRONG = 4 * torch.randn(12, generator=GENERATOR), torch.rand(1500, generator=GENERATOR) < 0.25
FIRST_WON = (((FIRST - SECOND) @ REWARD > 0) ^ WRONG)[:, None]
CHOSEN, REJECTED = FIRST.where(FIRST_WON, SECOND), SECOND.where(FIRST_WON, FIRST)
DIFFERENCES, ONES = CHOSEN - REJECTED, torch.ones(1500)


@pytest.fixture(scope="module")
def result():
    return fit_preferences(CHOSEN, REJECTED)


def test_it_finds_the_reward_and_the_flipped_pairs(result):
    assert cosine_similarity(result.weight[0], REWARD, dim=0) > 0.98 and agreement(result.mask, ~WRONG) > 0.93
    assert agreement(result.suggested, ~WRONG) > 0.93 and result.to_frame()["given"].all()
    assert -logsigmoid(result.predict(DIFFERENCES) * (1 - 2.0 * WRONG)).mean() < 0.2
    head = result.to_linear()
    assert head.bias is None and torch.allclose(head(CHOSEN)[:, 0], result.predict(CHOSEN), atol=1e-4)
    margins = result.predict(CHOSEN) - result.predict(REJECTED)
    assert torch.allclose(result.predict_proba(CHOSEN, REJECTED)[:, 1], margins.sigmoid(), atol=1e-4)
    assert result.held_out_score.estimate == pytest.approx(float(result.held_out.argmax(1).float().mean()), abs=1e-3)


def test_swapping_the_sides_negates_the_head(result):
    swapped = fit_preferences(REJECTED, CHOSEN)
    assert torch.equal(swapped.weight, -result.weight) and torch.equal(swapped.mask, result.mask)
    assert agreement(result.judge(CHOSEN, REJECTED).mask, ~WRONG) > 0.93
    assert torch.equal(swapped.judge(REJECTED, CHOSEN).mask, result.judge(CHOSEN, REJECTED).mask)


@pytest.mark.filterwarnings("ignore:The features predict")
def test_repeats_and_mirrors_do_not_vouch_for_each_other():
    first, second = torch.randn(2, 200, 400, generator=torch.Generator().manual_seed(1))
    found = fit_preferences(torch.cat([first, first, first, second]), torch.cat([second, second, second, first]))
    assert found.held_out_score.estimate < 0.6  # a head that had seen a copy would have 0.75
    assert torch.allclose(found.held_out[:200], found.held_out[600:].flip(1), atol=1e-5)


def test_a_pair_of_identical_rows_is_no_suspect():
    rejected = torch.cat([CHOSEN[:100], REJECTED[100:]])
    found = fit_preferences(CHOSEN, rejected)
    assert found.suspects().min() >= 100 and found.judge(CHOSEN, rejected).suspects().min() >= 100
    assert found.to_verify(200).min() >= 100 and not found.present[:100].any()


def test_checked_pairs_give_an_audit(result):
    rows = result.to_verify(60)
    found = fit_preferences(CHOSEN, REJECTED, verified=dict(zip(rows.tolist(), (~WRONG[rows]).tolist(), strict=True)))
    assert torch.equal(found.mask[rows], ~WRONG[rows]) and torch.equal(found.suggested[rows], ~WRONG[rows])
    assert found.audit.noise.low < WRONG.float().mean() < found.audit.noise.high
    assert agreement(found.judge(CHOSEN, REJECTED).mask, ~WRONG) > 0.93


def test_it_is_saved_and_pickled(result, tmp_path):
    result.save(tmp_path / "reward.pt")
    for own in (load(tmp_path / "reward.pt"), pickle.loads(pickle.dumps(result))):
        assert type(own) is PreferenceResult and repr(own) == repr(result)
        assert torch.equal(own.judge(CHOSEN, REJECTED).confidence, result.judge(CHOSEN, REJECTED).confidence)


def test_half_precision_and_tables_give_the_same(result):
    assert agreement(fit_preferences(CHOSEN.half(), REJECTED.half()).mask, result.mask) > 0.97
    chosen, rejected = (pd.DataFrame(own.numpy(), range(5, 1505), list("abcdefghijkl")) for own in (CHOSEN, REJECTED))
    found = fit_preferences(chosen, rejected.iloc[:, ::-1])
    assert torch.equal(found.weight, result.weight) and found.to_frame().index[0] == 5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fit_preferences(CHOSEN, REJECTED[1:]), r"one shape, got \(1500, 12\) and \(1499, 12\)"),
        (lambda: fit_preferences(CHOSEN, REJECTED / 0), "`rejected` must be finite"),
        (lambda: fit_preferences(CHOSEN, CHOSEN), "must differ"),
        (lambda: fit_preferences(CHOSEN, REJECTED, verified={0: "yes"}), "True, False or None"),
        (lambda: fit(DIFFERENCES, ONES.long()), "fit_preferences"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("update", ["fc", "gd"])
def test_the_trainer_learns_a_reward_from_differences(update, bias):
    own = RobustLinearTrainer(head := nn.Linear(12, 1, bias=bias), update=update)
    for rows in torch.arange(1500).split(100) * 3:
        own.step(DIFFERENCES[rows], ONES[rows], rows)
    assert cosine_similarity(head.weight[0], REWARD, dim=0) > 0.97
    assert agreement(own.step(DIFFERENCES, ONES, torch.arange(1500)).mask, ~WRONG) > 0.93
    own = pickle.loads(pickle.dumps(own))
    assert agreement(own.fit(DIFFERENCES, ONES).mask, ~WRONG) > 0.93
    assert agreement(own.step(DIFFERENCES, ONES).mask, ~WRONG) > 0.93


def test_a_trainer_with_no_reward_head_says_that_it_learns_nothing():
    (own := RobustLinearTrainer()).step(DIFFERENCES, ONES.long())
    with pytest.warns(FitWarning, match="bias=False"):
        own.step(DIFFERENCES, ONES.long())


def rewarding(loss):
    module = Probe(12, 1)
    module.training_step = lambda batch, *_: loss(module.head, *batch)
    return module


def test_the_callback_filters_differences():
    module = rewarding(lambda head, X, y, _: binary_cross_entropy_with_logits(head(X)[:, 0], y))
    trainer(callback := NoisyLabelFilter(indices=2), max_epochs=2).fit(module, loader(DIFFERENCES, ONES, 100))
    assert agreement(torch.isin(torch.arange(1500), callback.suspects()), WRONG) > 0.93


@pytest.mark.parametrize(
    ("y", "loss"),
    [
        (REJECTED, lambda head, X, other, _: -logsigmoid(head(X) - head(other)).mean()),
        (ONES, lambda head, X, _, rows: -logsigmoid(head(X) - head(REJECTED[rows])).mean()),
        (ONES, lambda head, X, _, rows: -logsigmoid(torch.sub(*head(torch.cat([X, REJECTED[rows]])).chunk(2))).mean()),
    ],
)
def test_the_callback_refuses_pairs_that_it_cannot_see(y, loss):
    with pytest.raises(ValueError, match="chosen - rejected"):
        (runner := trainer(NoisyLabelFilter(), max_epochs=1)).fit(rewarding(loss), loader(CHOSEN, y, 100))
    assert runner.global_step <= 1


@pytest.mark.filterwarnings("ignore:The features predict")
def test_random_pairs_score_a_half_and_columns_of_other_names_go_by_place(result):
    draws = [torch.randn(2, 200, 48, generator=torch.Generator().manual_seed(seed)) for seed in range(12)]
    assert sum(fit_preferences(*own).held_out_score.estimate for own in draws) / 12 == pytest.approx(0.5, abs=0.03)
    table = pd.DataFrame({"chosen": list(CHOSEN.numpy()), "rejected": list(REJECTED.numpy())})
    assert torch.equal(fit_preferences(table[["chosen"]], table[["rejected"]]).weight, result.weight)
