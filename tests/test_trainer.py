import io

import pytest
import torch
from torch import nn

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import RobustLinearTrainer, fit
from torch_adacrr.schedules import Geometric

from .helpers import agreement, assert_same_fit, least_squares, noisy_blobs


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
def test_a_gd_step_is_the_papers(lr):
    p = regression(500, 4, rate=0.3)
    X, head = p.X * torch.tensor([3.0, 1, 1, 1]), nn.Linear(4, 1, bias=False).double()
    before = head.weight[0].detach().clone()
    step = RobustLinearTrainer(head, update="gd", lr=lr).step(X, p.y)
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
    torch.save(trainer.state_dict(), file := io.BytesIO())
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
        (lambda: RobustLinearTrainer(nn.Linear(3, 2)).step(torch.ones(4, 3), torch.ones(4)), "2 outputs"),
        (lambda: RobustLinearTrainer(nn.Linear(3, 2)).step(torch.ones(4, 3), torch.arange(4)), "2 classes, got 2"),
        (lambda: RobustLinearTrainer(nn.Linear(20, 9)).fit(*noisy_blobs(rows=200)[:2]), "5 outputs"),
        (lambda: RobustLinearTrainer().load_state_dict({}), "`state`"),
    ],
)
def test_mismatches_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
