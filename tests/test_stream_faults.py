"""Ordinary streams that a filter can get wrong: repeated rows, gaps, late classes, tokens, and what it saves."""

import copy
import io
import math
import pickle

import pytest
import torch
from lightning.fabric import Fabric
from torch import nn

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import RobustLinearTrainer, Votes, fit
from torch_adacrr._classes import sample
from torch_adacrr._core.numerics import as_bits
from torch_adacrr._stream import suspects
from torch_adacrr._stream.judges import judge_of
from torch_adacrr.schedules import Geometric
from torch_adacrr.sklearn import AdaCRRClassifier, AdaCRRRegressor

from .core.test_devices import RoundedProducts
from .helpers import agreement, crowd, holds_rows, least_squares, noisy_blobs, tagged, vector_pairs
from .test_trainer import batches, streamed
from .test_trainer_streams import outputs_of


def draws(seed=0):
    return {"generator": torch.Generator().manual_seed(seed)}


def resumed(trainer, **options):
    torch.save(trainer.state_dict(), file := io.BytesIO())
    (other := RobustLinearTrainer(**options)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return other


@pytest.mark.parametrize(("columns", "size"), [(2, 256), (5, 64), (5, 256)])
def test_each_copy_of_a_repeated_row_counts(columns, size):
    X = (torch.rand(3000, columns, **draws()) > 0.5).double()
    y = (X.sum(1) + torch.randn(3000, **draws(1)).double()).round()
    trainer = RobustLinearTrainer(task="regression", l2=0.0)
    kept = torch.cat([trainer.step(*batch).mask for batch in batches(X, y, size)])
    assert kept.float().mean() > 0.97 and (trainer.weight[0] - least_squares(X, y)[0]).abs().max() < 0.05


def test_copies_are_stored_once_each_however_many_epochs_bring_them():
    X, y, _ = noisy_blobs(rows=500)
    rows = torch.cat([torch.arange(500), torch.arange(100)])[torch.randperm(600, **draws())]
    trainer = streamed(RobustLinearTrainer(), X[rows], y[rows], 100, epochs=3)
    assert len(trainer.state_dict(keep_rows=True)["filter"]["rows"]["X"]) == 600


def test_gradient_steps_on_gapped_targets_far_from_zero():
    X = torch.randn(2000, 8, **draws())
    truth = X @ torch.randn(8, 3, **draws(1)) + 1e5
    y = truth.masked_fill(torch.rand(2000, 3, **draws(2)) < 0.1, math.nan) + 0.3 * torch.randn(2000, 3, **draws(3))
    assert (outputs_of(streamed(RobustLinearTrainer(update="gd"), X, y, epochs=3), X) - truth).abs().mean() < 0.1


def test_an_output_with_no_value_yet_holds_up_no_other_and_is_learnt_later():
    p = regression(4000, 6, rate=0.25)
    y = torch.stack([p.y, p.y.masked_fill(torch.arange(4000) < 2000, math.nan)], 1)
    masks = [(trainer := RobustLinearTrainer()).step(*batches(p.X, y, 250)[0]).mask]
    masks += [trainer.step(*batch).mask for batch in batches(p.X, y, 250)[1:]]
    assert agreement(torch.cat(masks)[:2000, 0], p.clean[:2000]) > 0.98 and p.error(trainer.weight[1]) < 0.05


@pytest.mark.parametrize("capacity", [500, 20_000])
def test_steps_after_fit_learn_a_new_class_in_one_pass(monkeypatch, capacity):
    monkeypatch.setattr(sample, "MOST_ROWS", capacity)
    X, truth = labels.blobs(5000, separation=5)
    old = (truth < 4) & (torch.arange(5000) < 4000)
    (trainer := RobustLinearTrainer(nn.Linear(20, 5))).fit(X[old], truth[old])
    right = outputs_of(streamed(trainer, X[4000:], truth[4000:], 100), X).argmax(1) == truth
    assert right[truth == 4].float().mean() > 0.9 and right[truth < 4].float().mean() > 0.97


def test_steps_after_fit_keep_its_weights():
    X, truth = labels.blobs(3000, classes=2, separation=1.5)
    (trainer := RobustLinearTrainer()).fit(X[:2500], truth[:2500], sample_weight=1 + 9 * truth[:2500])
    before = outputs_of(trainer, X).argmax(1).float().mean()
    after = outputs_of(streamed(trainer, X[2500:], truth[2500:], 100, epochs=2), X).argmax(1).float().mean()
    assert before > 0.75 and after > before - 0.05

    p, other = regression(2000, 4), regression(2000, 4, seed=1)
    weights = torch.cat([torch.full((2000,), 100.0), torch.ones(2000)])
    noise = 20 * torch.randn(2000, **draws())
    (trainer := RobustLinearTrainer(l2=0.0)).fit(
        torch.cat([p.X, other.X]), torch.cat([p.y, other.X @ p.weight + noise / 100]), sample_weight=weights
    )
    before = trainer.weight.clone()
    torch.testing.assert_close(streamed(trainer, p.X[:3] * 0, p.y[:3] * 0).weight, before, atol=1e-3, rtol=0)


def test_steps_after_fit_keep_what_its_votes_showed():
    X, votes, truth = crowd(1500, errors=(0.05, 0.75, 0.75, 0.75))
    result = (trainer := RobustLinearTrainer()).fit(
        X[:1200], Votes(votes[:1200].float().where(votes[:1200] >= 0, math.nan))
    )
    streamed(trainer, X[1200:], truth[1200:], 100, epochs=2)
    assert agreement(outputs_of(trainer, X).argmax(1), truth) > agreement(result.predict(X), truth) - 0.01


@pytest.mark.parametrize("call", ["mask", "step"])
@pytest.mark.parametrize("grid", [(6,), (8, 9)])
def test_tokens_and_patches_have_a_mask_each_and_name_their_sequence(call, grid):
    X, truth = labels.blobs(160 * math.prod(grid), separation=7)
    X, truth, wrong = X.view(160, *grid, 20), truth.view(160, *grid), torch.arange(160) % 8 == 0
    y = (truth + (wrong.view(-1, *[1] * len(grid)) & (torch.rand(truth.shape, **draws()) < 0.6))) % 5
    y[:, -1], trainer = -100, RobustLinearTrainer(nn.Linear(20, 5))
    found = [getattr(trainer, call)(X[rows], y[rows], rows + 1000) for rows in 2 * torch.arange(160).split(32)]
    mask = torch.cat([getattr(own, "mask", own) for own in found[5:]])
    assert mask.shape == y.shape and agreement(mask, y == truth) > 0.995
    assert wrong[trainer.suspects(19) - 1000].all()


def test_suspects_are_named_beyond_the_sample_and_need_numbers(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 400)
    (X, y, truth), trainer = noisy_blobs(rows=2000, separation=6), RobustLinearTrainer()
    with pytest.raises(RuntimeError, match="No labels"):
        trainer.suspects()
    for rows in 2 * torch.arange(2000).split(100):
        trainer.mask(X[rows], y[rows], rows)
    assert labels.f1(torch.ones(2000, dtype=torch.bool).index_fill(0, trainer.suspects(), False), y == truth) > 0.98
    assert torch.equal(trainer.suspects(5), resumed(trainer).suspects()[:5])
    with pytest.raises(ValueError, match="`rows`"):
        streamed(RobustLinearTrainer(), X, y).suspects()


def test_memory_does_not_grow_with_the_stream(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 400)
    monkeypatch.setattr(suspects, "MOST_SUSPECTS", 500)
    p, trainer, sizes = regression(20_000, 4, rate=0.3), RobustLinearTrainer(), []
    for part in torch.arange(20_000).split(5000):
        for rows in part.split(250):
            trainer.step(p.X[rows], p.y[rows], rows)
        sizes.append(len(pickle.dumps(trainer.state_dict(keep_rows=True))))
    assert max(sizes) < 1.01 * min(sizes)


@pytest.mark.parametrize("kind", ["classes", "tags", "values", "pairs", "answers"])
def test_a_judge_agrees_with_the_result_that_it_was_made_from(kind):
    p, (X, y, truth) = regression(3000, 6, sigma=2, rate=0.3, kind="shuffled"), noisy_blobs(rows=3000)
    X, y = {"tags": tagged(3000)[:2], "values": (p.X, p.y.clamp(max=3)), "pairs": vector_pairs(rows=3000)[:2]}.get(
        kind, (X, y)
    )
    result = fit(X[:2000], y[:2000], verified=dict(enumerate(truth[:60].tolist())) if kind == "answers" else None)
    given = y[2000:].view(1000, -1)
    judge = judge_of(result, len(result.weight), getattr(result, "classes", None))
    suspicion = judge(X[2000:], given.float() if kind == "tags" else given, False)[0]
    assert (
        agreement(suspicion <= 0, result.judge(X[2000:], y[2000:]).mask.view(1000, -1)) > 0.99 and (suspicion > 0).any()
    )


@pytest.mark.parametrize("update", ["fc", "gd"])
@pytest.mark.parametrize("real", [False, True])
def test_a_state_holds_no_rows_and_goes_on_masking(real, update):
    p, (X, y, truth) = regression(3000, 20, rate=0.3), noisy_blobs(rows=3000, separation=5)
    X, y, clean = (p.X, p.y, p.clean) if real else (X, y, y == truth)
    trainer = streamed(RobustLinearTrainer(update=update), X[:2000], y[:2000], epochs=2)
    assert holds_rows(trainer.state_dict(keep_rows=True), X, y) and not holds_rows(trainer.state_dict(), X, y)
    for other in (resumed(trainer, update=update), pickle.loads(pickle.dumps(trainer))):
        assert not holds_rows(other.state_dict(keep_rows=True), X, y)
        masks = torch.cat([other.step(*batch).mask for batch in batches(X[2000:], y[2000:], 16)])
        assert agreement(masks[:16], clean[2000:2016]) == 1 and agreement(masks, clean[2000:]) > 0.98
        assert p.error(other.weight) < 0.05 if real else agreement(outputs_of(other, X).argmax(1), truth) > 0.99
    twin = copy.deepcopy(trainer)
    assert torch.equal(*(streamed(own, X[2000:], y[2000:]).weight for own in (trainer, twin)))


def test_a_pickled_estimator_holds_no_targets_and_still_names_its_suspects():
    p, (X, y, truth) = regression(600, 20, rate=0.3), noisy_blobs(rows=600)
    fitted = (
        AdaCRRRegressor().fit(p.X, p.y),
        AdaCRRClassifier().fit(X, y, verified=dict(enumerate(truth[:30].tolist()))),
    )
    for estimator, data in zip(fitted, [p[:2], (X, y)], strict=True):
        other = pickle.loads(pickle.dumps(estimator))
        assert holds_rows(estimator.result_, *data) and not holds_rows(other.result_, *data)
        assert (other.predict(data[0]) == estimator.predict(data[0])).all() and "kept" in str(other.result_)
        assert torch.equal(other.result_.suspects(), estimator.result_.suspects())
        assert agreement(other.result_.judge(*data).mask, estimator.result_.mask) > 0.9
        with pytest.raises(RuntimeError, match="training targets"):
            other.result_.to_frame()


def test_a_first_batch_of_a_few_vectors_shares_one_factor():
    X, y, _, weight = vector_pairs(share=0, rows=404, outputs=96)
    trainer = RobustLinearTrainer()
    trainer.step(X[:4], y[:4]), trainer.step(X[4:16], y[4:16])
    assert len(trainer.state_dict(keep_rows=True)["updates"]["kept"]["factor"]) == 1
    assert (streamed(trainer, X[16:], y[16:], 100).weight - weight).abs().mean() < 0.1


@pytest.mark.parametrize(
    "wrap", [lambda head: Fabric(accelerator="cpu").setup_module(head), torch.compile, nn.DataParallel]
)
def test_a_wrapped_head_is_trained_in_place(wrap):
    p, head = regression(1000, 4, rate=0.3), nn.Linear(4, 1)
    streamed(RobustLinearTrainer(wrap(head)), p.X.float(), p.y.float())
    assert p.error(head.weight.detach()) < 0.03


def test_tf32_costs_the_steps_no_precision():
    p = regression(sigma=1e-4, rate=0.3)
    with RoundedProducts():
        trainer = streamed(RobustLinearTrainer(), p.X.float(), p.y.float())
    assert p.error(trainer.weight) < 1.3 * p.error(p.oracle(True)) and trainer.weight.dtype == torch.float32


def test_one_element_of_a_column_can_be_read_as_bits():
    assert as_bits(torch.arange(6).view(2, 3)[1:, 1], torch.int32).tolist() == [4, 0]


def test_a_schedule_starts_as_it_does_in_fit():
    """One step on all the rows is the first iteration of `fit`, up to the draws near the cut."""
    p, schedule = regression(4000, 5, rate=0.3, bias=2.0), Geometric(0.2, beta=0.8)
    step = RobustLinearTrainer(schedule=schedule, memory=0).step(p.X, p.y)
    assert step.mask.float().mean() == pytest.approx(
        fit(p.X, p.y, schedule=schedule).history[0]["kept_fraction"], abs=0.01
    )
