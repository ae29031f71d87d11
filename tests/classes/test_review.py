import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import labels
from torch_adacrr import FitWarning, Votes, fit
from torch_adacrr._classes import sample

from ..helpers import agreement, assert_same_fit, biased_blobs, noisy_blobs

X, Y, TRUTH = biased_blobs()


def answers(rows):
    return {row: int(TRUTH[row]) for row in torch.as_tensor(rows).tolist()}


@pytest.mark.parametrize("sampled", [20_000, 800])
def test_a_few_checked_rows_mend_errors_that_follow_the_features(sampled, monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", sampled)
    result, checked = fit(X, Y), {}
    assert labels.f1(result.mask, Y == TRUTH) < 0.8
    for _ in range(3):
        checked |= answers(result.to_verify(50))
        result = fit(X, Y, verified=checked)
    assert labels.f1(result.mask, Y == TRUTH) > 0.9 and agreement(result.predict(X), TRUTH) > 0.97
    assert result.noise_fraction == pytest.approx(1 / 6, abs=0.03)

    rows = sorted(checked)
    assert result.verified.nonzero()[:, 0].tolist() == rows and len(rows) == 150
    assert torch.equal(result.suggested[rows], TRUTH[rows])
    assert torch.equal(result.confidence[rows], (Y == TRUTH)[rows].float())


def test_to_verify_repeats_itself_and_ends_with_the_rows():
    result = fit(X[:200], Y[:200], verified=answers(range(30)))
    assert torch.equal(result.to_verify(10), result.to_verify(20)[:10])
    assert sorted(result.to_verify(1000).tolist()) == list(range(30, 200))


def test_every_form_of_answers_gives_one_fit():
    names, index = np.array(["ant", "bee", "cat"]), np.arange(600)[::-1] + 1000
    y, truth = pd.Series(names[Y[:600]], index), pd.Series(names[TRUTH[:600]], index)
    expected = fit(X[:600], y, verified=dict(enumerate(truth[:40])))
    for form in ([*truth[:40], *[None, "", np.nan, pd.NA] * 140], truth.iloc[:40].sort_index()):
        assert_same_fit(fit(X[:600], y, verified=form), expected)


def test_an_answer_may_name_a_new_class():
    result = fit(X[:600], Y[:600], verified={5: 7})
    assert result.classes.tolist() == [0, 1, 2, 7] and result.suggested[5] == 7 and not result.mask[5]


@pytest.mark.parametrize("count", [1, 4, 150])
@pytest.mark.parametrize("habit", ["corrections", "confirmations", "one label", "one answer", "suspects", "first rows"])
def test_a_skewed_choice_of_rows_does_no_harm(habit, count):
    X, y, truth = noisy_blobs(separation=2.5)
    before = fit(X, y)
    chosen = {"corrections": y != truth, "confirmations": y == truth, "one label": y == 0, "one answer": truth == 0}
    rows = {name: part.nonzero()[:, 0] for name, part in chosen.items()} | {"suspects": before.suspects()}
    rows = rows.get(habit, torch.arange(1500))[:count]
    after = fit(X, y, verified=dict(zip(rows, truth[rows], strict=True)))
    assert agreement(after.predict(X), truth) > agreement(before.predict(X), truth) - 0.015


@pytest.mark.filterwarnings("ignore:The features predict")
@pytest.mark.parametrize("seed", range(3))
def test_many_answers_of_one_of_two_vague_classes_do_not_tip_the_head(seed):
    X, y, truth = noisy_blobs(rows=1500, classes=2, separation=1.0, seed=seed)
    offered = fit(X, y, seed=seed).to_verify(1500)
    result = fit(X, y, verified=dict.fromkeys(offered[truth[offered] == 1][:200].tolist(), 1), seed=seed)
    assert result.predict(X).float().mean() < 0.66


def test_answers_that_belong_to_other_rows_get_a_warning():
    with pytest.warns(FitWarning, match="`verified` agree .* only by chance"):
        fit(X, Y, verified=dict(enumerate(TRUTH[200:300])))


def test_answers_show_up_a_voter_that_only_echoes_the_features():
    X, truth = labels.blobs(1500, 20, 3, 1.5)
    echo = fit(X, truth).predict(X)
    votes = Votes(torch.stack([echo, *(labels.spoil(truth, "symmetric", 0.15, seed) for seed in (1, 2))], 1))
    before = fit(X, votes)
    after = fit(X, votes, verified={row: truth[row] for row in before.to_verify(150).tolist()})
    errors = [abs(result.annotators.accuracy[0] - agreement(echo, truth)) for result in (before, after)]
    assert errors[1] < errors[0] and errors[1] < 0.05
