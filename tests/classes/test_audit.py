import numpy as np
import pytest
import torch
from statsmodels.stats.proportion import proportion_confint
from torch.utils.data import DataLoader, TensorDataset

from torch_adacrr import Audit, Votes, fit, load
from torch_adacrr._classes import sample
from torch_adacrr._core.intervals import share_interval

from ..helpers import agreement, biased_blobs, crowd, noisy_blobs
from ..processes import run_ranks

X, Y, TRUTH = biased_blobs(1200)


def answers(rows, truth=TRUTH):
    return {row: int(truth[row]) for row in rows.tolist()}


def covers(interval, value):
    return interval.low <= value <= interval.high


def estimates(audit):
    return [audit.noise.estimate, audit.remaining.estimate, audit.accuracy.estimate]


@pytest.fixture(scope="module")
def offered():
    return fit(X, Y).to_verify(1200)


def test_without_an_audit_no_share_is_stated(offered):
    for verified in (None, answers(offered[:19]), answers(offered[-100:])):
        result = fit(X, Y, verified=verified)
        assert result.audit is None and "to_verify" in str(result) and "% of" not in str(result)


def test_the_audit_finds_noise_that_the_features_hide_and_is_saved(offered, tmp_path):
    result = fit(X, Y, verified=answers(offered[:100]))
    audit = result.audit
    assert isinstance(audit, Audit) and audit.rows == 100 and result.noise_fraction == audit.noise.estimate
    assert covers(audit.noise, 1 - agreement(Y, TRUTH)) and 0.08 < audit.noise.low < audit.noise.high < 0.26
    assert covers(audit.remaining, 1 - agreement(result.suggested, TRUTH)) and str(audit.noise) in str(result)
    result.save(tmp_path / "result.pt")
    loaded = load(tmp_path / "result.pt")
    assert str(loaded) == str(result) and torch.equal(loaded.to_verify(30), result.to_verify(30))


def test_after_fifty_rows_one_offer_in_three_is_fair(offered):
    checked = answers(offered[:50])
    checked |= answers(fit(X, Y, verified=checked).to_verify(60))
    assert 70 <= fit(X, Y, verified=checked).audit.rows <= 74


def test_with_every_row_verified_the_noise_is_known():
    audit = fit(X[:300], Y[:300], verified=TRUTH[:300]).audit
    assert audit.noise.low == pytest.approx(1 - agreement(Y[:300], TRUTH[:300])) == audit.noise.high
    assert audit.remaining.high == 0


def test_a_row_that_could_not_be_told_counts_both_ways_and_is_not_offered_again(offered):
    checked = answers(offered[:80])
    hard = [row for row, answer in checked.items() if answer != Y[row]]
    result = fit(X, Y, verified=checked | dict.fromkeys(hard))
    assert result.audit.rows == 80 - len(hard) and not result.verified[hard].any()
    assert covers(result.audit.noise, 1 - agreement(Y, TRUTH)) and not set(hard) & set(result.to_verify(1200).tolist())


def test_the_intervals_cover_the_truth():
    hits = []
    for seed in range(30):
        X, y, truth = noisy_blobs(0.3, "pair", rows=3400, classes=3, separation=1.5, seed=seed)
        rows = fit(X[:400], y[:400], seed=seed).to_verify(50)
        result = fit(X[:400], y[:400], verified=answers(rows, truth), seed=seed)
        wrong = [1 - agreement(labels, truth[:400]) for labels in (y[:400], result.suggested)]
        figures = [*wrong, agreement(result.predict(X[400:]), truth[400:])]
        hits.append(list(map(covers, (result.audit.noise, result.audit.remaining, result.audit.accuracy), figures)))
    assert (np.sum(hits, 0) >= 26).all()


def test_with_as_many_features_as_rows_the_heads_accuracy_is_not_flattered():
    errors = []
    for seed in range(8):
        X, y, truth = noisy_blobs(0.2, rows=2400, features=400, classes=4, separation=2.2, seed=seed)
        result = fit(X[:400], y[:400], verified=answers(fit(X[:400], y[:400]).to_verify(100), truth))
        errors.append(result.audit.accuracy.estimate - agreement(result.predict(X[400:]), truth[400:]))
    assert -0.08 < np.mean(errors) < 0.02


def test_a_model_that_knows_nothing_gives_wilsons_interval():
    found = share_interval(
        (torch.arange(80) < 20).float(), torch.full((80, 1), 0.6), torch.tensor([0.6]), torch.ones(80)
    )
    assert (found.low, found.high) == pytest.approx(proportion_confint(20, 80, method="wilson"), abs=1e-4)


@pytest.mark.parametrize("form", ["votes", "shares"])
def test_votes_and_shares_are_audited_by_their_commonest_label(form):
    X, votes, truth = crowd()
    ballots = (votes[..., None] == torch.arange(5)).sum(1)
    y = Votes(votes) if form == "votes" else ballots / ballots.sum(1, keepdim=True)
    options = {"task": "classification", "ignore_index": -1}
    result = fit(X, y, verified=answers(fit(X, y, **options).to_verify(150), truth), **options)
    assert covers(result.audit.noise, 1 - agreement(result.given_index[result.present], truth[result.present]))


def test_the_fair_sample_follows_row_ids_through_a_shuffle():
    ids, order = torch.arange(1200), torch.randperm(1200, generator=torch.Generator().manual_seed(0))
    first = fit(X, Y, row_ids=ids).to_verify(40)
    assert torch.equal(order[fit(X[order], Y[order], row_ids=order).to_verify(40)], first)


def audit_of_a_shard(rank, world):
    sample.MOST_ROWS = 600
    mine = slice(rank * 1200 // world, (rank + 1) * 1200 // world)
    column = torch.full_like(Y, -1).index_put_((rows := fit(X, Y).to_verify(50),), TRUTH[rows])
    return fit(X[mine], Y[mine], verified=column[mine], ignore_index=-1, distributed=True).audit


def test_streamed_and_sharded_rows_give_the_same_audit(offered, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 600)
    expected = fit(X, Y, verified=answers(offered[:50])).audit
    streamed = fit(DataLoader(TensorDataset(X, Y), 128), verified=answers(offered[:50])).audit
    for audit in (streamed, *run_ranks(audit_of_a_shard, 2, tmp_path)):
        assert audit.rows == 50 and estimates(audit) == pytest.approx(estimates(expected), abs=0.05)


def test_copies_of_a_row_count_once():
    hits = []
    for seed in range(20):
        X, y, truth = noisy_blobs(0.25, rows=2100, classes=3, separation=1.5, seed=seed)
        rows = torch.arange(1000) % 100
        checked = answers(fit(X[rows], y[rows], seed=seed).to_verify(300), truth[rows])
        result = fit(X[rows], y[rows], verified=checked, seed=seed)
        figures = 1 - agreement(result.suggested, truth[rows]), agreement(result.predict(X[100:]), truth[100:])
        hits.append(list(map(covers, (result.audit.remaining, result.audit.accuracy), figures)))
        assert result.audit.rows == len({row % 100 for row in checked})
    assert (np.sum(hits, 0) >= 18).all()


def test_slips_are_first_to_be_rechecked():
    X, y, truth = noisy_blobs()
    checked = answers(fit(X, y).to_verify(100), truth)
    slips = {row: (checked[row] + 1) % 5 for row in list(checked)[:10]}
    result = fit(
        X, y, verified=checked | slips, sample_weight=torch.arange(1500) != min(set(range(1500)) - set(checked))
    )
    assert len(slips.keys() & set(result.to_recheck(15).tolist())) >= 9
    assert set(result.to_recheck(500).tolist()) == checked.keys() and not len(fit(X, y).to_recheck(5))


def test_the_table_by_class_and_the_transition_follow_the_answers(offered):
    checked = answers(offered[:100])
    result = fit(
        X, np.array(["ant", "bee", "cat"])[Y], verified={r: ["ant", "bee", "cat"][c] for r, c in checked.items()}
    )
    table, rows = result.by_class(), offered[:100]
    assert table["rows"].tolist() == Y.bincount().tolist() and table["suspects"].sum() == len(result.suspects())
    assert table["answers"].tolist() == Y[rows].bincount().tolist() and table.loc["bee", "taken_for"] == "ant"
    assert table["corrections"].tolist() == Y[rows][(Y != TRUTH)[rows]].bincount(minlength=3).tolist()
    assert result.transition[0, 1].item() == pytest.approx(0.5, abs=0.06)


def test_the_rows_of_a_category_are_no_copies():
    _, y, truth = noisy_blobs(rows=600, classes=3)
    X = torch.eye(3)[truth]
    assert fit(X, y, verified=answers(fit(X, y).to_verify(50), truth)).audit.rows == 50


def test_added_rows_that_widen_the_audit_are_named_and_offered_first():
    verified = answers(fit(X[:1000], Y[:1000]).to_verify(100))
    verified[next(iter(verified))] = None
    assert "looked at" not in str(fit(X[:1000], Y[:1000], verified=verified))
    grown = fit(X, Y, verified=verified)
    rows = grown.to_verify(grown.audit.unchecked)
    assert len(rows) > 5 and (rows >= 1000).all() and f"to_verify({len(rows)})" in str(grown)
    mended = fit(X, Y, verified=verified | answers(rows)).audit
    assert not mended.unchecked
    assert mended.noise.high - mended.noise.low < 0.7 * (grown.audit.noise.high - grown.audit.noise.low)
