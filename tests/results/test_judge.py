import numpy as np
import pytest
import torch

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import Votes, fit, load

from ..helpers import agreement, biased_blobs, crowd, noisy_blobs, tagged

OLD, NEW = slice(0, None, 2), slice(1, None, 2)


def reloaded(result, folder):
    result.save(folder / "result.pt")
    return load(folder / "result.pt")


def test_new_rows_are_judged_by_what_verified_rows_taught(tmp_path):
    X, y, truth = biased_blobs()
    result = fit(X[OLD], y[OLD], verified=dict(enumerate(truth[OLD][:150])))
    loaded, verdict = reloaded(result, tmp_path), result.judge(X[NEW], y[NEW])
    assert labels.f1(verdict.mask, (y == truth)[NEW]) > 0.95 and agreement(verdict.suggested, truth[NEW]) > 0.98
    assert (verdict.confidence[verdict.suspects()].diff() >= 0).all()
    assert torch.equal(loaded.judge(X[NEW], y[NEW]).confidence, verdict.confidence)
    assert torch.equal(loaded.to_verify(50), result.to_verify(50))


def test_an_unknown_label_is_masked_and_a_missing_one_is_no_suspect():
    X, y, truth = noisy_blobs()
    names = np.array(list("abcde"))
    verdict = fit(X, names[y]).judge(X[:3], [names[truth[0]], "z", None])
    assert verdict.mask.tolist() == [True, False, False] and verdict.suspects().tolist() == [1]
    assert verdict.suggested.tolist() == names[truth[:3]].tolist()


def test_votes_and_shares(tmp_path):
    X, votes, truth = crowd(2000)
    result = reloaded(fit(X[OLD], Votes(votes[OLD]), ignore_index=-1), tmp_path)
    assert agreement(result.judge(X[NEW], Votes(votes[NEW])).suggested, truth[NEW]) > 0.94
    single = fit(X[OLD], votes[OLD, 2], ignore_index=-1)
    assert agreement(single.judge(X[NEW], Votes(votes[NEW])).suggested, truth[NEW]) > 0.9
    shares = (votes[..., None] == torch.arange(5)).sum(1) / (votes >= 0).sum(1, keepdim=True)
    result = reloaded(fit(X[OLD], shares[OLD], task="classification"), tmp_path)
    assert agreement(result.judge(X[NEW], shares[NEW]).suggested, truth[NEW]) > 0.91


def test_tags(tmp_path):
    X, y, truth = tagged()
    assert labels.f1(reloaded(fit(X[OLD], y[OLD]), tmp_path).judge(X[NEW], y[NEW]).mask, (y == truth)[NEW]) > 0.95


def test_real_targets(tmp_path):
    p = regression(rate=0.3)
    result = reloaded(fit(p.X[OLD], p.y[OLD]), tmp_path)
    verdict = result.judge(p.X[NEW], p.y[NEW])
    assert agreement(verdict.mask, p.clean[NEW]) > 0.99
    torch.testing.assert_close(verdict.residuals, p.y[NEW] - result.predict(p.X[NEW]))
    with pytest.raises(ValueError, match="20 features"):
        result.judge(p.X[:, :3], p.y)
