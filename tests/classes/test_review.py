import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import labels
from torch_adacrr import fit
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
    assert labels.f1(result.mask, Y == TRUTH) > 0.95 and agreement(result.predict(X), TRUTH) > 0.98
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


@pytest.mark.parametrize("habit", ["corrections only", "one class", "top suspects"])
def test_a_skewed_choice_of_rows_does_no_harm(habit):
    X, y, truth = noisy_blobs(rows=3000, separation=3)
    before = fit(X, y)
    rows = {"corrections only": (y != truth).nonzero()[:, 0], "one class": (y == 0).nonzero()[:, 0]}
    rows = rows.get(habit, before.suspects())[:150]
    after = fit(X, y, verified=dict(zip(rows, truth[rows], strict=True)))
    assert agreement(after.suggested, truth) > agreement(before.suggested, truth) - 0.01
