import io
import math
from unittest import mock

import pytest
import torch
from torch import nn

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import AdaHTMask, FitWarning, RobustLinearTrainer, fit
from torch_adacrr.functional import adaht_mask
from torch_adacrr.schedules import Geometric

from .helpers import agreement, assert_same_fit, least_squares, noisy_blobs, tagged


def batches(X, y, size, epochs=1):
    return list(zip(X.split(size), y.split(size), strict=True)) * epochs


@pytest.mark.parametrize("l2", [0.0, 5.0])
@pytest.mark.parametrize("singular", [False, True])
def test_auto_agrees_with_lstsq(l2, singular):
    p = regression(800, 6, rate=0.4, bias=2.0)
    X = torch.cat([p.X, p.X[:, :2] * 3], 1) if singular else p.X
    y = torch.stack([p.y, p.X[:, 0] + p.y], 1)
    assert_same_fit(*(RobustLinearTrainer(solver=solver, l2=l2).fit(X, y) for solver in ("auto", "lstsq")), 1e-8)


@pytest.mark.parametrize("solver", ["auto", "lstsq"])
def test_an_fc_step_is_least_squares_on_the_kept_rows(solver):
    p = regression(500, 4, rate=0.3, bias=2.0)
    head = nn.Linear(4, 1).double()
    parameter, before = head.weight, (p.y - head(p.X)[:, 0]).detach()
    step = RobustLinearTrainer(head, solver=solver).step(p.X, p.y)
    weight, bias = least_squares(p.X[step.mask], p.y[step.mask])
    assert head.weight is parameter and not step.mask.all()
    torch.testing.assert_close(head.weight[0], weight)
    torch.testing.assert_close(step.residuals, before)
    assert head.bias.item() == pytest.approx(bias) and step.loss == pytest.approx(before[step.mask].square().mean())


@pytest.mark.parametrize("lr", [0.1, None])
def test_a_gd_step_with_a_rate_or_a_schedule_is_the_papers(lr):
    p = regression(500, 4, rate=0.3)
    X, head = p.X * torch.tensor([3.0, 1, 1, 1]), nn.Linear(4, 1, bias=False).double()
    before = head.weight[0].detach().clone()
    step = RobustLinearTrainer(head, update="gd", lr=lr, schedule=None if lr else Geometric(0.2, d0=3)).step(X, p.y)
    rate = lr or 1 / torch.linalg.eigvalsh(X.T @ X / 500)[-1]
    torch.testing.assert_close(head.weight[0], before + rate * X[step.mask].T @ (p.y - X @ before)[step.mask] / 500)


@pytest.mark.parametrize(
    "options", [{}, {"update": "gd"}, {"sparsity": 6}, {"schedule": Geometric(0.2, beta=0.8)}], ids=str
)
def test_mini_batches_reach_the_truth_and_resume_exactly(options):
    p = regression(20_000, 10, rate=0.4, bias=3.0, support=5)
    trainer, resumed, stream = RobustLinearTrainer(**options), RobustLinearTrainer(**options), batches(p.X, p.y, 500)
    for batch in stream[:5]:
        trainer.step(*batch)
    torch.save(trainer.state_dict(keep_rows=True), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for batch in stream[5:]:
        trainer.step(*batch)
        resumed.step(*batch)
    assert p.error(trainer.weight) < 0.05 and trainer.bias.item() == pytest.approx(3, abs=0.05)
    assert torch.equal(trainer.weight, resumed.weight)


@pytest.mark.parametrize("update", ["fc", "gd"])
def test_steps_on_class_labels(update):
    X, y, truth = noisy_blobs(rows=3000)
    trainer = RobustLinearTrainer(update=update, l2=1.0)
    for batch in batches(X, y, 500, epochs=5):
        step = trainer.step(*batch)
    assert agreement((X @ trainer.weight.T + trainer.bias).argmax(1), truth) > 0.96
    assert labels.f1(step.mask, (y == truth)[-500:]) > 0.9


def test_fit_is_the_public_fit_and_writes_the_head():
    X, y, _ = noisy_blobs(rows=400)
    head = nn.Linear(20, 5)
    trainer = RobustLinearTrainer(head, l2="auto")
    result = trainer.fit(batches(X, y + 10, 100))
    assert_same_fit(result, fit(X, y + 10))
    assert torch.equal(head.weight, result.weight)
    assert agreement(trainer.step(X, y + 10).mask, result.mask) > 0.9


def test_gd_fit_with_a_given_rate():
    p = regression(1000, 4, rate=0.3)
    assert p.error(RobustLinearTrainer(update="gd", lr=0.5).fit(p.X, p.y).weight) < 0.03
    with pytest.raises(ValueError, match="`lr` must be below"):
        RobustLinearTrainer(update="gd", lr=50.0).fit(p.X, p.y)


def test_ctrl_c_leaves_the_head_as_it_was(monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    p, head = regression(300, 3), nn.Linear(3, 1).double()
    before = head.weight.detach().clone()
    monkeypatch.setattr(torch.linalg, "cholesky_ex", interrupt)
    with pytest.raises(KeyboardInterrupt):
        RobustLinearTrainer(head).fit(p.X, p.y)
    assert torch.equal(head.weight, before) and head(p.X).requires_grad


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: RobustLinearTrainer(nn.ReLU()), "`head`"),
        (lambda: RobustLinearTrainer(solver="qr"), "`solver`"),
        (lambda: RobustLinearTrainer(nn.Linear(2, 1)).step(torch.ones(4, 3), torch.ones(4)), "2 features"),
        (lambda: RobustLinearTrainer(nn.Linear(3, 2)).step(torch.ones(4, 3), torch.rand(4)), "2 classes.*task="),
        (lambda: RobustLinearTrainer(nn.Linear(3, 2)).step(torch.ones(4, 3), torch.arange(4)), "2 classes, got 2"),
        (lambda: RobustLinearTrainer(nn.Linear(20, 3)).fit(*noisy_blobs(rows=200)[:2]), "5 outputs"),
        (lambda: RobustLinearTrainer(memory=-1), "`memory`"),
        (lambda: RobustLinearTrainer(mask_fn=AdaHTMask), "`mask_fn`"),
        (lambda: RobustLinearTrainer(mask_fn=AdaHTMask(), schedule=Geometric(1)), "`mask_fn`"),
        (lambda: RobustLinearTrainer(mask_fn=torch.abs).step(torch.ones(4, 3), torch.ones(4)), "`mask_fn`.*float32"),
        (lambda: RobustLinearTrainer().step(torch.ones(4, 3) / 0, torch.ones(4)), "`X` must be finite"),
        (lambda: RobustLinearTrainer(memory="all"), "`memory`"),
        (lambda: RobustLinearTrainer().mask(torch.ones(4, 3), torch.ones(5)), "`X`"),
        (lambda: RobustLinearTrainer().mask(torch.ones(4, 3), torch.ones(4), rows=[0, 1]), "`rows`"),
        (lambda: RobustLinearTrainer(nn.Linear(3, 2)).mask(torch.ones(4, 3), torch.arange(4)), "`y`.*got 2"),
        (lambda: RobustLinearTrainer().load_state_dict({}), "`state`"),
    ],
)
def test_mismatches_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def streamed(trainer, X, y, size=256, epochs=1):
    for batch in batches(X, y, size, epochs):
        trainer.step(*batch)
    return trainer


def reloaded(trainer, **options):
    torch.save(trainer.state_dict(keep_rows=True), file := io.BytesIO())
    (resumed := RobustLinearTrainer(**options)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return resumed


def test_with_a_schedule_and_no_memory_each_step_is_the_papers():
    p, schedule = regression(1500, 4, rate=0.3, bias=2.0), Geometric(0.2, d0=5.0, beta=0.7)
    trainer = RobustLinearTrainer(nn.Linear(4, 1).double(), schedule=schedule, memory=0, seed=7)
    for t, (X, y) in enumerate(batches(p.X, p.y, 300)):
        residuals = y - X @ trainer.weight[0] - trainer.bias
        mask = adaht_mask(residuals, schedule.interval(t + 1, 5.0, 300), generator=torch.Generator().manual_seed(7 + t))
        step = trainer.step(X, y)
        assert torch.equal(step.mask, mask)
        torch.testing.assert_close(step.residuals, residuals)
        torch.testing.assert_close(trainer.weight[0], least_squares(X[mask], y[mask])[0])


def test_endless_memory_is_least_squares_on_every_kept_row():
    p, trainer = regression(3000, 10, bias=2.0), RobustLinearTrainer(memory=math.inf)
    kept = torch.cat([trainer.step(*batch).mask for batch in batches(p.X, p.y, 300)])
    torch.testing.assert_close(trainer.weight[0], least_squares(p.X[kept], p.y[kept])[0])


@pytest.mark.parametrize(("kind", "rate"), [("uniform", 0.3), ("uniform", 0.7), ("paper", 0.7), ("shuffled", 0.3)])
def test_one_epoch_with_endless_memory_is_near_the_oracle(kind, rate):
    p = regression(20_000, 50, rate=rate, kind=kind, bias=3.0)
    assert p.error(streamed(RobustLinearTrainer(memory=math.inf), p.X, p.y).weight) < 2.5 * p.error(p.oracle(True))


@pytest.mark.parametrize("size", [7, 40])
def test_batches_with_fewer_rows_than_features_and_a_last_batch_of_one(size):
    p = regression(size * (2800 // size) + 1, 60, rate=0.3, bias=3.0)
    assert p.error(streamed(RobustLinearTrainer(), p.X, p.y, size).weight) < 4 * p.error(p.oracle(True))


@pytest.mark.filterwarnings("ignore:With memory=0")
@pytest.mark.parametrize(
    "options", [{}, {"memory": 0, "l2": 0}, {"schedule": Geometric(0.2)}, {"sparsity": 2}], ids=str
)
def test_lstsq_never_gets_a_rank_deficient_matrix(options):
    p = regression(12, 5)
    X = torch.cat([p.X, p.X, torch.zeros(12, 1), torch.ones(12, 1)], 1)
    with mock.patch("torch.linalg.lstsq", wraps=torch.linalg.lstsq) as solver:
        trainer = streamed(RobustLinearTrainer(**options), X, p.y, 4)
    matrices = [call.args[0] for call in solver.call_args_list]
    assert len(matrices) >= 3 and all(torch.linalg.matrix_rank(A / A.norm(dim=0)) == A.shape[1] for A in matrices)
    assert trainer.weight.abs().max() < 100


def test_steps_serve_faint_columns_and_columns_in_other_units():
    p = regression(6000, 40, rate=0.2)
    faint = torch.cat([p.X, 1e-6 * regression(6000, 2, seed=1).X], 1)
    assert streamed(RobustLinearTrainer(), faint, p.y).weight.abs().max() < 2 * p.weight.abs().max()
    units = torch.logspace(-3, 3, 40, dtype=torch.float64)
    assert p.error(streamed(RobustLinearTrainer(), p.X * units, p.y).weight * units) < 0.05


def test_missing_targets_and_an_exact_fit():
    p = regression(4000, 5, sigma=0, rate=0.3)
    y = p.y.masked_fill(torch.arange(4000) < 210, math.nan)
    assert p.error(streamed(RobustLinearTrainer(), p.X, y, 200).weight) < 1e-6


def test_a_step_after_fit_does_not_throw_the_head_away():
    p, (X, y, _) = regression(3000, 100, sigma=1), noisy_blobs()
    (trainer := RobustLinearTrainer()).fit(p.X, p.y)
    assert p.error(trainer.weight) > 0.8 * p.error(streamed(trainer, p.X[:100], p.y[:100]).weight)
    result = (trainer := RobustLinearTrainer()).fit(X, y)
    assert torch.equal(streamed(trainer, X[:20], y[:20]).weight, result.weight)


def test_fit_starts_afresh():
    p = regression(1000, 4, rate=0.3)
    used, new = (RobustLinearTrainer(schedule=Geometric(0.2, beta=0.8), memory=math.inf) for _ in range(2))
    streamed(used, p.X, -p.y)
    for trainer in (used, new):
        trainer.fit(p.X, p.y)
        trainer.step(p.X[:100], p.y[:100])
    assert torch.equal(used.weight, new.weight)


def test_class_steps_end_with_the_head_of_fit_and_resume_exactly():
    X, y, _ = noisy_blobs(rows=900)
    trainer = streamed(RobustLinearTrainer(), X[:300], y[:300], 100)
    for own in (trainer, reloaded(trainer)):
        streamed(streamed(own, X[300:], y[300:], 100), X, y, 100)
        torch.testing.assert_close(own.weight, fit(X, y).weight, atol=1e-4, rtol=1e-4)


def test_classes_that_arrive_late_and_ignored_labels():
    X, y, truth = noisy_blobs(rows=1000)
    order = y.argsort()
    trainer = streamed(RobustLinearTrainer(), X[order], y[order].masked_fill(order % 9 == 0, -100), 100, epochs=2)
    assert agreement((X @ trainer.weight.T + trainer.bias).argmax(1), truth) > 0.97
    assert not trainer.step(X[:3], torch.full((3,), -100)).mask.any()


@pytest.mark.parametrize("train", ["fc", "gd", "fit"])
@pytest.mark.parametrize("outputs", [1, 4])
def test_one_logit_and_outputs_for_absent_classes(outputs, train):
    X, y, truth = noisy_blobs(0.2, rows=800, classes=2)
    head, second = nn.Linear(20, outputs), max(outputs - 1, 1)
    trainer = RobustLinearTrainer(head, update="gd" if train == "gd" else "fc")
    trainer.fit(X, second * y) if train == "fit" else streamed(trainer, X, second * y, 100, epochs=4)
    assert agreement(head(X).argmax(1) if outputs > 1 else head(X)[:, 0] > 0, second * truth) > 0.95
    assert labels.f1(trainer.step(X, second * y).mask, y == truth) > 0.85


def test_mask_follows_row_numbers_through_augmentation_and_leaves_the_head_alone():
    X, y, truth = noisy_blobs(rows=600, separation=5)
    trainer, noise = RobustLinearTrainer(head := nn.Linear(20, 5)), torch.Generator().manual_seed(0)
    before = head.weight.detach().clone()
    for _ in range(2):
        views = X + 0.3 * torch.randn(X.shape, generator=noise)
        mask = torch.cat([trainer.mask(views[rows], y[rows], rows) for rows in torch.arange(600).split(100)])
    assert labels.f1(mask, y == truth) > 0.95 and torch.equal(head.weight, before)
    assert len(trainer.state_dict(keep_rows=True)["filter"]["rows"]["X"]) == 600


def test_mask_takes_real_targets_tags_and_arrays():
    p, (X, tags, truth) = regression(600, 4, rate=0.3), tagged()
    assert agreement(RobustLinearTrainer().mask(p.X.numpy(), p.y.numpy()), p.clean) > 0.99
    assert labels.f1(RobustLinearTrainer().mask(X, tags), tags == truth) > 0.9


@pytest.mark.parametrize(
    ("options", "call", "real"),
    [
        ({"lr": 0.1}, "step", True),
        ({"lr": 0.1}, "fit", True),
        ({"lr": 0.1, "update": "gd"}, "fit", False),
        ({"solver": "lstsq"}, "step", False),
        ({"solver": "lstsq", "update": "gd"}, "step", True),
        ({"memory": 50, "sparsity": 2, "mask_fn": AdaHTMask()}, "step", True),
        ({"mask_fn": AdaHTMask()}, "mask", True),
        ({"mask_fn": AdaHTMask()}, "fit", True),
        ({"update": "gd"}, "mask", False),
    ],
    ids=str,
)
def test_an_option_that_cannot_act_warns(options, call, real):
    batch = regression(200, 4)[:2] if real else noisy_blobs(rows=200)[:2]
    with pytest.warns(FitWarning, match=f"`{next(iter(options))}`.* does not apply"):
        getattr(RobustLinearTrainer(**options), call)(*batch)


def test_a_rate_that_is_too_high_warns():
    with pytest.warns(FitWarning, match="`lr` should be below"):
        RobustLinearTrainer(update="gd", lr=5.0).step(*regression(2000, 4)[:2])


def test_positions_within_a_batch_are_no_row_numbers():
    trainer, (X, y, _) = RobustLinearTrainer(), noisy_blobs()
    with pytest.warns(FitWarning, match="not in its batch"):
        for batch in batches(X, y, 100, epochs=2):
            trainer.mask(*batch, torch.arange(100))


def test_with_no_memory_even_a_small_batch_gets_plain_least_squares():
    p, trainer = regression(120, 10, bias=2.0), RobustLinearTrainer(memory=0)
    for X, y in batches(p.X, p.y, 40):
        mask = trainer.step(X, y).mask
        torch.testing.assert_close(trainer.weight[0], least_squares(X[mask], y[mask])[0])
