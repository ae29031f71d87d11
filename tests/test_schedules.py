import math

import numpy as np
import pytest
import torch

from benchmarks.synthetic import regression
from torch_adacrr import RobustLinearTrainer, fit
from torch_adacrr.functional import adaht_mask
from torch_adacrr.schedules import Geometric, HeavyTail, Theorem


def test_intervals_follow_the_papers_formulas():
    assert Geometric(2, beta=0.5).interval(3, 8.0, 100) == pytest.approx(3 * math.sqrt(8 + 32))
    assert Theorem(2, beta=0.5).interval(3, 8.0, 100) == pytest.approx(18 * math.sqrt(16 * math.log(100)))
    assert HeavyTail(0.3, beta=0.5).interval(3, 8.0, 100) == pytest.approx(
        18 * (0.3 / 8**0.5 + 2 * math.log(100) ** 0.5)
    )


@pytest.mark.parametrize(
    ("schedule", "case", "limit"),
    [
        (Geometric(0.2), {"kind": "paper", "rate": 0.7}, 0.03),
        (Geometric(0.0, beta=0.8), {"kind": "paper", "rate": 0.7, "sigma": 0}, 1e-12),
        (Theorem(0.001, beta=0.9), {"rate": 0.5, "sigma": 0.001}, 0.001),
        (HeavyTail(0.3, beta=0.9), {"kind": "cauchy", "sigma": 1}, 0.25),
    ],
)
@pytest.mark.parametrize("update", ["fc", "gd"])
def test_schedules_reach_the_truth(schedule, case, limit, update):
    p = regression(**case)
    assert p.error(fit(p.X, p.y, schedule=schedule, update=update, fit_intercept=False).weight) < limit


def test_schedule_with_an_intercept():
    p = regression(rate=0.7, bias=500.0)
    result = fit(p.X, p.y, schedule=Geometric(0.2, beta=0.9))
    assert p.error(result.weight) < 0.03 and result.bias.item() == pytest.approx(500, abs=0.02)


def test_a_scheduled_step_is_the_papers_operator():
    p = regression(5000, 2, sigma=1)
    head = torch.nn.Linear(2, 1, bias=False).double()
    schedule = Geometric(0.2, d0=0.3)
    step = RobustLinearTrainer(head, schedule=schedule).step(p.X, p.y)
    interval = schedule.interval(1, 0.3, 5000)
    cut = step.residuals[adaht_mask(step.residuals, interval, jitter=0)].abs().max()
    decided = (step.residuals.abs() - cut).abs() > interval / 17
    assert cut > interval and torch.equal(step.mask[decided], (step.residuals.abs() <= cut)[decided])


def test_starting_errors_follow_the_papers_formulas():
    p = regression(2000, 10, rate=0.3)
    fitted = p.X @ torch.linalg.lstsq(p.X, p.y[:, None], driver="gels").solution[:, 0]
    c = 4 * math.sqrt(10 * math.log(2000) / 2000)
    expected = {"fc": 2 * (1 + c) * 10**0.5 / 2000 * (p.y - fitted).norm(), "gd": fitted.square().mean().sqrt()}
    for update, d0 in expected.items():
        trainer = RobustLinearTrainer(update=update, schedule=Geometric(0.2), fit_intercept=False)
        trainer.step(p.X, p.y)
        assert trainer.state_dict()["d0"].item() == pytest.approx(d0.item())

    p = regression(600, 1500, support=10)
    trainer = RobustLinearTrainer(sparsity=20, schedule=Geometric(0.2), fit_intercept=False)
    trainer.step(p.X, p.y)
    assert trainer.state_dict()["d0"].item() == pytest.approx(10**0.5, rel=0.1)


@pytest.mark.parametrize("schedule", [None, Geometric(0.0, beta=0.8)])
def test_escapes_the_start_where_fixed_trimming_sticks(schedule):
    x, y = regression(20_000, 1).X, (torch.arange(20_000) < 16_000).double()
    head = torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.constant_(head.weight, 0.79)
    trainer = RobustLinearTrainer(head, schedule=schedule, task="auto" if schedule else "regression")
    for _ in range(30):
        trainer.step(x, y)
    assert abs(head.weight.item()) < 0.02


@pytest.mark.parametrize("update", ["fc", "gd"])
@pytest.mark.parametrize("case", [{"kind": "paper", "rate": 0.7}, {"kind": "cauchy", "sigma": 1}], ids=str)
def test_error_falls_like_one_over_root_n(update, case):
    sizes, errors = [1000, 10_000, 100_000], []
    for n in sizes:
        problems = [regression(n, seed=seed, **case) for seed in range(3)]
        errors.append(np.mean([p.error(fit(p.X, p.y, update=update, fit_intercept=False).weight) for p in problems]))
    assert -0.6 < np.polyfit(np.log(sizes), np.log(errors), 1)[0] < -0.4


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Geometric(-1), "sigma"),
        (lambda: Theorem(1, beta=1), "beta"),
        (lambda: Geometric(1, beta=0), "beta"),
        (lambda: Geometric(1, d0=-1), "d0"),
        (lambda: HeavyTail(0), "rho"),
    ],
)
def test_senseless_schedules_are_refused(make, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        make()
