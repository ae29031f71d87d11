import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from benchmarks import labels
from torch_adacrr import Votes, fit, plot

from ..helpers import agreement, assert_same_fit, crowd, noisy_blobs
from ..watch import Watch

X, VOTES, TRUTH = crowd()
BALLOTS = (VOTES[..., None] == torch.arange(5)).sum(1)


@pytest.fixture(scope="module")
def result():
    return fit(X, Votes(VOTES), ignore_index=-1)


def test_the_consensus_beats_the_majority_and_annotators_are_measured(result):
    assert agreement(result.suggested, TRUTH) > 0.94 > agreement(BALLOTS.argmax(1), TRUTH) + 0.1
    cast = (VOTES >= 0).sum(0)
    assert torch.equal(result.annotators.votes, cast) and torch.equal(result.present, BALLOTS.any(1))
    torch.testing.assert_close(result.annotators.accuracy, (TRUTH[:, None] == VOTES).sum(0) / cast, atol=0.04, rtol=0)
    expected = torch.eye(5) * (0.7 - 0.075) + 0.075
    torch.testing.assert_close(result.annotators.confusion[2], expected, atol=0.12, rtol=0)
    points = plot.annotators(result).collections[0].get_offsets()
    np.testing.assert_allclose(points, result.annotators.to_frame())
    pyplot.close("all")


def test_a_named_table_and_one_line_per_vote_give_the_same_fit(result):
    frame = pd.DataFrame(np.array([*"abcde", None])[VOTES], columns=list("vwxyz"))
    lines = frame.reset_index().melt("index").dropna().sample(frac=1, random_state=0)
    for votes in (Votes(frame), Votes.from_long(lines["index"], lines["variable"], lines["value"])):
        other = fit(X, votes)
        assert_same_fit(other, result, 1e-4)
        assert other.annotators.names == list("vwxyz") and other.classes.tolist() == list("abcde")


def test_random_and_repeated_annotators_cost_little(result):
    random = torch.randint(5, (1000, 20), generator=torch.Generator().manual_seed(7))
    for more in (random, VOTES[:, [3] * 4]):
        other = fit(X, Votes(torch.cat([VOTES, more], 1)), ignore_index=-1)
        assert agreement(other.suggested, TRUTH) > agreement(result.suggested, TRUTH) - 0.015


def test_annotators_with_one_vote_or_none_are_ordinary():
    rare = torch.full((1000, 2), -1).index_put((torch.tensor(0), torch.tensor(0)), TRUTH[0])
    found = fit(X, Votes(torch.cat([VOTES, rare], 1)), ignore_index=-1, verified={0: TRUTH[0]}).annotators
    assert found.votes[5:].tolist() == [1, 0] and found.accuracy.isfinite().all()
    torch.testing.assert_close(found.confusion.sum(2), torch.ones(7, 5))


def test_one_annotator_and_one_hot_shares_are_plain_labels():
    X, y, _ = noisy_blobs(separation=3)
    expected = fit(X, y)
    assert_same_fit(fit(X, Votes(y[:, None])), expected, 1e-2)
    assert_same_fit(fit(X, torch.eye(5)[y], task="classification"), expected, 1e-3)


def test_shares_tell_more_than_their_largest():
    shares = BALLOTS / BALLOTS.sum(1, keepdim=True)
    assert agreement(fit(X, shares, task="classification").suggested, TRUTH) > 0.91
    assert fit(X, shares.nan_to_num(0.2)).task == "classification"


def test_memory_follows_the_votes():
    X, y, _ = noisy_blobs(rows=3000)
    with Watch() as watch:
        fit(X, Votes.from_long(torch.arange(3000), torch.arange(3000), y))
    assert watch.largest < 3000 * 3000 / 4


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Votes(VOTES[1:]), "same length, got 1000 and 999"),
        (lambda: Votes(TRUTH), "shaped .rows, annotators."),
        (lambda: Votes.from_long([3, 3], ["a", "a"], [0, 1]), "both 0 and 1 from annotator 'a' on row 3"),
        (lambda: Votes.from_long([0, 1000], ["a", "a"], [0, 1]), "below 1000"),
        (lambda: Votes.from_long([0, 1], ["a"], [0, 1]), "one length"),
    ],
)
def test_bad_votes_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        fit(X, make(), ignore_index=-1)


def test_answers_show_up_annotators_who_err_alike():
    X, truth = labels.blobs(2000, separation=2)
    shared = labels.spoil_by_features(X, truth, "ambiguous", 0.2, 1)
    table = torch.stack([labels.spoil(shared, "symmetric", 0.1, seed) for seed in (2, 3, 4)], 1)
    first, right = fit(X, Votes(table)), (table == truth[:, None]).float().mean(0)
    result = fit(X, Votes(table), verified={row: int(truth[row]) for row in first.to_verify(300).tolist()})
    assert (result.annotators.accuracy - right).abs().max() < 0.04 < (first.annotators.accuracy - right).min()
    all_differ = (table.sort().values.diff() > 0).all(1)
    assert (
        first.suggested_confidence[all_differ].mean() < agreement(first.suggested[all_differ], truth[all_differ]) + 0.15
    )
