"""One labelling, however it is written, gives one fit or a message."""

import datetime
import functools
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from torch_adacrr import FitWarning, Votes, fit
from torch_adacrr._inputs import limits
from torch_adacrr.sklearn import AdaCRRClassifier

from ..helpers import agreement, assert_same_fit, crowd, noisy_blobs, tagged

X, Y, TRUTH = noisy_blobs(0.2, rows=150, features=4, classes=3, separation=6)
LABELLED = torch.arange(150) % 5 > 0
NAMES = [(0, 1, 2), (1, 2, 3), (1.0, 2.0, 3.0), ("ant", "bee", "cat"), ("1", "2", "3")]
GAPS = [None, np.nan, pd.NA, "", " ", "nan", -1, -100, "-1"]
CONTAINERS = [list, tuple, np.array, pd.Series, pd.Categorical, pl.Series, pa.array, torch.tensor]
CONTAINERS += [functools.partial(np.array, dtype=object), lambda column: pd.Series(column).convert_dtypes()]


@functools.cache
def expected():
    return fit(X, Y.where(LABELLED, -1), ignore_index=-1)


@settings(max_examples=150)
@given(*map(st.sampled_from, (NAMES, GAPS, CONTAINERS)), st.booleans(), st.integers(0, 9))
def test_every_spelling_of_a_gap_gives_the_same_verdicts_or_a_message(names, gap, container, declared, seed):
    order = torch.randperm(150, generator=torch.Generator().manual_seed(seed))
    try:
        y = container([names[Y[row]] if LABELLED[row] else gap for row in order])
    except (TypeError, ValueError, RuntimeError):  # the container cannot hold this column
        return
    ignored = gap if declared and isinstance(gap, str | int) else None
    try:
        result = fit(X[order], y, task="classification", ignore_index=ignored)
    except (FitWarning, TypeError, ValueError) as message:
        assert "ignore_index" in str(message) or "`y`" in str(message)
        assert gap is not None and not (declared and type(gap) is type(names[0]))
        return
    assert torch.equal(result.present, LABELLED[order]) and len(result.classes) == 3
    assert agreement(result.mask, expected().mask[order]) > 0.98


@pytest.mark.parametrize("gap", ["None", -1])
def test_a_class_that_may_be_a_gap_is_refused_until_ignore_index_says_which(gap):
    names = NAMES[1] if gap == -1 else NAMES[3]
    y = [names[label] if labelled else gap for label, labelled in zip(Y, LABELLED, strict=True)]
    for task in ("auto", "classification"):
        with pytest.raises(ValueError, match=f"ignore_index={gap!r}"):
            fit(X, y, task=task)
    assert len(fit(X, y, ignore_index=-100).classes) == 4
    assert torch.equal(fit(X, Votes(np.array(y)[:, None]), ignore_index=gap).present, LABELLED)


@pytest.mark.parametrize("columns", [["cat", "ant", "bee"], [30, 10, 20]])
def test_share_columns_keep_their_type_and_order_from_the_fit_to_judge(columns):
    shares = pd.DataFrame(0.1 + 0.7 * np.eye(3)[Y], columns=columns)
    result = fit(X, shares, task="classification")
    assert result.classes.tolist() == sorted(columns)
    for again in (shares, shares[sorted(columns)], shares.to_numpy()):
        assert agreement(result.judge(X, again).mask, Y == TRUTH) > 0.95


def test_vote_columns_keep_their_names_from_the_fit_to_judge():
    X, votes, _ = crowd(400)
    table = pd.DataFrame(votes.numpy(), columns=list("edcba"))
    result = fit(X, Votes(table), ignore_index=-1)
    wanted = result.judge(X, Votes(table)).confidence
    for again in (table[list("abcde")], table.to_numpy()):
        torch.testing.assert_close(result.judge(X, Votes(again)).confidence, wanted)


def test_the_estimator_speaks_in_the_users_labels_and_leaves_gaps_out():
    y = np.where(LABELLED, 10 * (Y + 1), -1)
    model = AdaCRRClassifier(ignore_index=-1).fit(sparse.csr_matrix(X.numpy()), y)
    assert model.result_.classes.tolist() == [10, 20, 30]
    assert agreement(model.result_.judge(X, y).mask[LABELLED], (Y == TRUTH)[LABELLED]) > 0.95
    assert model.score(X.numpy(), y) == pytest.approx((model.predict(X.numpy()) == y)[LABELLED].mean())


@pytest.mark.parametrize("container", [list, pd.Series, pl.Series])
def test_a_list_of_tags_for_each_row_is_a_matrix_of_them(container):
    X, y, _ = tagged(300)
    lists = container([["wxyz"[tag] for tag in row.nonzero()[:, 0]] for row in y])
    result = fit(X, lists)
    assert_same_fit(result, fit(X, y))
    assert torch.equal(result.judge(X, lists).mask, result.judge(X, y).mask)


@pytest.mark.parametrize(
    "make", [datetime.date.fromordinal, lambda n: uuid.UUID(int=n), lambda n: np.datetime64(n, "D")]
)
def test_dates_and_uuids_are_groups(make):
    numbers = [1 + row // 3 for row in range(150)]
    assert_same_fit(fit(X, Y, groups=list(map(make, numbers))), fit(X, Y, groups=numbers))


def test_groups_that_hide_all_noise_get_a_warning():
    with pytest.warns(FitWarning) as caught:
        fit(X, Y, groups=Y)
    assert any("smaller groups" in str(warning.message) for warning in caught)


def test_a_lazy_frame_is_collected():
    assert_same_fit(fit(pl.DataFrame(X.numpy()).lazy(), Y), fit(X, Y))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: [f"file {row}.png" for row in range(150)], "ids or file names"),
        (lambda: Votes(pd.DataFrame({"id": range(150), "a": Y, "b": TRUTH})), "annotator 'id'"),
        (lambda: torch.zeros(150, 17_000, dtype=torch.bool), "at most 16,384 tags, got 17,000"),
        (lambda: torch.zeros(150, 9000, dtype=torch.bool), "GiB of memory here, got 9,000 tags"),
    ],
)
def test_what_cannot_be_meant_or_cannot_fit_is_refused(make, cause, monkeypatch):
    monkeypatch.setattr(limits, "_memory_limit", lambda: 2**27)
    with pytest.raises(ValueError, match=cause):
        fit(X, make())


def test_a_crowd_with_one_vote_each_is_within_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "_memory_limit", lambda: 3 * 2**30)
    limits.check_votes(votes=100_000, annotators=100_000, classes=100, rows=100_000, sampled=20_000)
    with pytest.raises(ValueError, match="annotators on 10,000 classes"):
        limits.check_votes(votes=100_000, annotators=100_000, classes=10_000, rows=100_000, sampled=20_000)
