import numpy as np
import pandas as pd
import torch

from benchmarks import labels
from torch_adacrr import MultilabelResult, fit

from ..helpers import agreement, assert_same_fit, tagged

X, Y, TRUTH = tagged()


def test_missing_tags_are_found_and_predicted():
    result = fit(X, Y)
    assert isinstance(result, MultilabelResult) and labels.f1(result.mask, Y == TRUTH) > 0.95
    assert agreement(result.suggested, TRUTH) > 0.99 and agreement(result.predict(X), TRUTH) > 0.99
    assert sorted(result.suspects().tolist()) == (~result.mask).any(1).nonzero()[:, 0].tolist()
    torch.testing.assert_close(result.transition, torch.tensor([[1, 0], [0.3, 0.7]]).expand(4, 2, 2), atol=0.06, rtol=0)
    torch.testing.assert_close(result.predict_proba(X), result.to_linear()(X).sigmoid())
    assert result.to_frame()["kept_3"].tolist() == result.mask[:, 3].tolist()


def test_gaps_are_no_suspects_and_a_tag_may_be_unused():
    y = torch.cat([Y.float(), torch.zeros(2000, 1)], 1)
    y[::2, 0] = torch.nan
    result = fit(X, y, task="multilabel")
    assert agreement(result.suggested[::2, 0], TRUTH[::2, 0]) > 0.98 and len(result.suspects()) < 600
    assert result.mask[:, 4].all() and result.predict_proba(X)[:, 4].max() < 0.1


def test_balanced_weights_raise_each_tags_odds_by_its_rarity():
    plain, balanced = (
        fit(X, pd.DataFrame(Y.numpy(), columns=list("wxyz")), class_weight=w) for w in (None, "balanced")
    )
    torch.testing.assert_close(balanced.bias - plain.bias, -TRUTH.float().mean(0).logit(), atol=0.3, rtol=0)
    assert balanced.to_frame()["kept_z"].tolist() == plain.mask[:, 3].tolist()


def test_tags_in_floats_are_tags():
    assert torch.equal(fit(X, Y.float()).mask, fit(X, Y).mask)


def test_a_memmap_gives_the_same_fit(tmp_path):
    np.save(tmp_path / "X.npy", X.numpy())
    assert_same_fit(fit(np.load(tmp_path / "X.npy", mmap_mode="r"), Y), fit(X, Y), 1e-3)
