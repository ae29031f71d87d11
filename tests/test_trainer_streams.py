"""Streams of batches that a trainer must take as well as `fit` takes the same rows."""

import math
import warnings

import pytest
import torch
from torch import nn

from benchmarks import labels
from benchmarks.steps import keep_all, shortfalls
from benchmarks.synthetic import regression
from torch_adacrr import AdaHTMask, FitWarning, RobustLinearTrainer, fit
from torch_adacrr._classes import sample

from .helpers import agreement, least_squares, noisy_blobs, tagged
from .test_trainer import batches, reloaded, streamed


def outputs_of(trainer, X):
    return X @ trainer.weight.T + trainer.bias


@pytest.mark.parametrize("options", [{}, {"update": "gd"}, {"update": "gd", "lr": 0.5}], ids=str)
def test_real_targets_need_the_mask(options):
    p = regression(4000, 10, rate=0.3, bias=3.0)
    masked, plain = (
        streamed(RobustLinearTrainer(**options, mask_fn=own), p.X, p.y, 200, 2) for own in (None, keep_all)
    )
    assert p.error(masked.weight) < 0.05 < 0.5 < p.error(plain.weight)


@pytest.mark.parametrize("options", [{}, {"lr": 1.0}], ids=str)
@pytest.mark.parametrize("tags", [False, True])
def test_gradient_steps_on_labels_need_the_mask(options, tags):
    X, y, truth = tagged() if tags else noisy_blobs(0.35, "pair", separation=6)
    chances = []
    for own in (None, keep_all):
        logits = outputs_of(streamed(RobustLinearTrainer(update="gd", mask_fn=own, **options), X, y, 250, 5), X)
        chances.append((logits.sigmoid()[truth] if tags else logits.softmax(1).gather(1, truth[:, None])).mean())
    assert chances[0] > 0.85 > 0.8 > chances[1]


def test_fc_steps_on_classes_learn_only_from_the_kept_rows():
    X, y, truth = noisy_blobs(0.6, "pair", separation=6)  # so the wrong label is the commonest
    right = [
        agreement(outputs_of(streamed(RobustLinearTrainer(mask_fn=own), X, y, len(y)), X).argmax(1), truth)
        for own in (lambda _: y == truth, keep_all)
    ]
    assert right[0] > 0.98 and right[1] < 0.3


def test_fc_steps_on_tags():
    X, y, truth = tagged()
    assert agreement(outputs_of(streamed(RobustLinearTrainer(), X, y, 250), X) > 0, truth) > 0.97


def test_gradient_steps_need_no_standard_columns():
    X, y, truth = noisy_blobs(rows=3000)
    raw = (X + 3 * X[:, :1]) * torch.logspace(-2, 4, 20) + 1000
    with torch.random.fork_rng([]):
        trainer = streamed(RobustLinearTrainer(nn.Linear(20, 5), update="gd"), raw, y, epochs=3)
    assert agreement(outputs_of(trainer, raw).argmax(1), truth) > agreement(fit(raw, y).predict(raw), truth) - 0.02


@pytest.mark.filterwarnings("ignore::torch_adacrr.FitWarning")
def test_few_random_streams_end_behind_fit():
    assert sum(shortfalls(seed)[0] > 0.05 for seed in range(1000, 1012)) <= 1


def test_sorted_rows_and_a_last_batch_that_is_all_wrong():
    p = regression(3000, 10, sigma=1.5)
    order = p.y.argsort()
    assert p.error(streamed(RobustLinearTrainer(), p.X[order], p.y[order], 64).weight) < 2 * p.error(p.oracle(True))
    trainer = streamed(RobustLinearTrainer(), p.X, p.y)
    assert not trainer.step(p.X[:300] + 1, torch.full((300,), -999.0)).mask.any()
    assert p.error(trainer.weight) < 1.2 * p.error(p.oracle(True))


def test_a_weak_signal_gets_the_penalty_of_fit():
    p = regression(1000, 100, sigma=25)
    assert p.error(streamed(RobustLinearTrainer(), p.X, p.y).weight) < 1.05 * p.error(fit(p.X, p.y).weight)


@pytest.mark.parametrize("update", ["fc", "gd"])
def test_memory_follows_a_change_and_auto_names_it(update):
    old, new = regression(3000, 5, rate=0.2), regression(1500, 5, rate=0.2, seed=1)
    trainer = streamed(RobustLinearTrainer(update=update, memory=500), old.X, old.y, 100)
    trainer = reloaded(trainer, update=update, memory=500)
    assert new.error(streamed(trainer, new.X, new.y, 100).weight) < 0.3
    assert len(trainer.state_dict(keep_rows=True)["filter"]["rows"]["keys"]) == 500
    X, y = torch.cat([old.X, new.X[:600]]), torch.cat([old.y, new.y[:600]])
    with pytest.warns(FitWarning, match="`memory`"):
        streamed(RobustLinearTrainer(update=update), X, y, 100)
    assert old.error(streamed(RobustLinearTrainer(update=update, memory=math.inf), X, y, 100).weight) < 0.1


def test_memory_follows_classes_that_change():
    X, y, truth = noisy_blobs(0.2, rows=3000)
    trainer = streamed(RobustLinearTrainer(memory=600), X, y.where(torch.arange(3000) < 2000, (y + 1) % 5), 100)
    assert agreement(outputs_of(trainer, X).argmax(1), (truth + 1) % 5) > 0.95


def test_rows_beyond_the_sample_count_once_and_are_not_stored(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 500)
    p = regression(8000, 10, rate=0.2)
    trainer = streamed(RobustLinearTrainer(), p.X, p.y)
    first = trainer.weight.clone()
    assert (
        p.error(first) < 1.5 * p.error(p.oracle(True))
        and len(trainer.state_dict(keep_rows=True)["filter"]["rows"]["keys"]) == 500
    )
    torch.testing.assert_close(streamed(trainer, p.X, p.y).weight, first)


@pytest.mark.parametrize("capacity", [300, 20_000])
@pytest.mark.parametrize("update", ["fc", "gd"])
def test_steps_go_on_from_the_rows_of_fit(monkeypatch, update, capacity):
    X, y, truth = noisy_blobs(0.2, rows=2060, features=40, classes=20, separation=4)
    before = agreement(fit(X[:2000], y[:2000]).predict(X), truth)
    monkeypatch.setattr("torch_adacrr._stream.filter.sample_size", lambda *_: capacity)
    (trainer := RobustLinearTrainer(update=update)).fit(X[:2000], y[:2000])
    streamed(trainer, X[2000:], y[2000:], epochs=3)
    assert agreement(outputs_of(trainer, X).argmax(1), truth) > before - 0.01


def test_a_class_that_starts_late_is_soon_kept():
    X, truth = labels.blobs(4000, separation=6)
    rows = (truth < 4) | (torch.arange(4000) > 2000)
    y, trainer = labels.spoil(truth, "symmetric", 0.1, 1)[rows], RobustLinearTrainer(nn.Linear(20, 5))
    mask = torch.cat([trainer.mask(*batch) for batch in batches(X[rows], y, 128)])
    assert mask[(truth[rows] == 4) & (y == 4)].float().mean() > 0.7


@pytest.mark.parametrize("numbered", [True, False])
def test_views_of_a_row_need_its_number(numbered):
    (X, y, truth), trainer = noisy_blobs(rows=400), RobustLinearTrainer()
    noise, rows = torch.Generator().manual_seed(0), torch.arange(400) if numbered else None
    with warnings.catch_warnings(record=True, action="always") as said:
        steps = [trainer.step(X * (torch.rand(X.shape, generator=noise) > 0.05), y, rows) for _ in range(5)]
    assert any("`rows`" in str(item.message) for item in said) != numbered
    assert not numbered or labels.f1(steps[-1].mask, y == truth) > 0.9


def test_the_mask_is_that_of_mask_fn_and_missing_targets_stay_out():
    p, mask_fn = regression(1000, 4, rate=0.3), AdaHTMask(4.0)
    step = (trainer := RobustLinearTrainer(mask_fn=mask_fn)).step(p.X, p.y)
    assert torch.equal(step.mask, mask_fn(step.residuals)) and not step.mask.all()
    torch.testing.assert_close(trainer.weight[0], least_squares(p.X[step.mask], p.y[step.mask])[0])
    (trainer := RobustLinearTrainer(mask_fn=keep_all)).step(p.X, p.y.where(p.clean, math.nan))
    torch.testing.assert_close(trainer.weight[0], p.oracle(True))


def test_the_first_batch_decides_the_task_for_good():
    p = regression(300, 4)
    (trainer := RobustLinearTrainer(nn.Linear(4, 1).double())).fit(p.X, p.y)
    for own in (trainer, reloaded(trainer)):
        y = torch.tensor([0, 1, 1, 0])
        expected = y - outputs_of(own, p.X[:4])[:, 0]
        torch.testing.assert_close(own.step(p.X[:4], y).residuals, expected)
    assert agreement(RobustLinearTrainer().mask(p.X, (1000 + 100 * p.y).round()), True) > 0.97


def test_a_missing_tag_is_masked():
    X, tags, _ = tagged(400)
    tags = tags.float().index_fill(0, torch.arange(0, 400, 8), math.nan)
    assert not RobustLinearTrainer().mask(X, tags)[::8].any()


def test_with_no_memory_a_short_batch_is_masked_by_the_last_fit_and_a_short_first_one_warns():
    p = regression(532, 50, rate=0.3)
    assert p.error(streamed(RobustLinearTrainer(memory=0), p.X, p.y, 500).weight) < 0.3
    with pytest.warns(FitWarning, match="`memory`"):
        RobustLinearTrainer(memory=0).step(p.X[:60], p.y[:60])


def test_gradient_steps_learn_a_class_that_comes_alone_after_a_fit():
    X, y, _ = noisy_blobs(0.0, rows=3000, classes=5, separation=5)
    (trainer := RobustLinearTrainer(nn.Linear(20, 5), update="gd")).fit(X[y < 4], y[y < 4])
    for part in X[y == 4].split(50):
        trainer.step(part, torch.full((len(part),), 4))
    predicted = outputs_of(trainer, X).argmax(1)
    assert min(agreement(predicted[y == label], label) for label in range(5)) > 0.9
