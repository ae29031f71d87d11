"""Files that a release wrote. They never change."""

from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import Votes, load

from ..app.conftest import tickets
from ..helpers import agreement, crowd, noisy_blobs, tagged

TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize("version", [1, 2])
def test_regression(version):
    p, path = regression(150, 4, rate=0.2), TESTS / f"format_{version}" / "regression.pt"
    result, saved = load(path), torch.load(path)["fields"]
    assert all(torch.equal(getattr(result, name), value) for name, value in saved.items() if torch.is_tensor(value))
    assert p.error(result.weight) < 0.05 and agreement(result.judge(p.X, p.y).mask, p.clean) > 0.99
    torch.testing.assert_close(result.residuals, p.y - result.predict(p.X))


@pytest.mark.parametrize("version", [1, 2])
def test_classes(version):
    X, y, truth = noisy_blobs(rows=150, features=4, classes=3, separation=6)
    names, result = np.array(["ant", "bee", "cat"]), load(TESTS / f"format_{version}" / "classes.pt")
    assert (result.predict(X) == names[truth]).mean() > 0.95 and result.feature_names == list("abcd")
    assert result.to_frame()["given"].tolist() == names[y].tolist()
    assert agreement(result.judge(X, names[y]).mask, result.mask) > 0.9
    assert result.verified.sum() == {1: 0, 2: 20}[version] and not result.verified[result.to_verify(100)].any()


def test_votes_and_tags():
    (X, votes, truth), result = crowd(300), load(TESTS / "format_2" / "votes.pt")
    assert agreement(result.judge(X, Votes(votes)).suggested, truth) > 0.9
    assert torch.equal(result.annotators.votes, (votes >= 0).sum(0))
    (X, y, truth), result = tagged(400), load(TESTS / "format_2" / "tags.pt")
    assert agreement(result.predict(X), truth) > 0.97 and labels.f1(result.judge(X, y).mask, y == truth) > 0.9


def test_an_audit_and_what_the_answers_taught():
    result, frame = load(TESTS / "format_3" / "folder" / "result.pt"), tickets(120)
    assert result.audit.rows == 30 and result.audit.noise.low < 0.25 < result.audit.noise.high
    assert (result.judge(frame[list("abcd")].to_numpy(), frame["label"]).suggested == frame["truth"]).mean() > 0.97
