"""Files that a release wrote. They never change."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import labels
from benchmarks.synthetic import regression
from torch_adacrr import RobustLinearTrainer, Votes, fit, load
from torch_adacrr.lightning import NoisyLabelFilter
from torch_adacrr.schedules import Geometric

from ..app.conftest import tickets
from ..helpers import agreement, crowd, noisy_blobs, tagged

TESTS = Path(__file__).parents[1]
RELEASES = TESTS / "releases"


def saved(version, name):
    return (TESTS if version >= 4 else RELEASES) / f"format_{version}" / name


@pytest.mark.parametrize("version", [1, 2, 4, 5])
def test_regression(version):
    p, path = regression(150, 4, rate=0.2), TESTS / f"format_{version}" / "regression.pt"
    result, fields = load(path), torch.load(path)["fields"]
    assert all(torch.equal(getattr(result, name), value) for name, value in fields.items() if torch.is_tensor(value))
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


@pytest.mark.parametrize("name", ["classes", "verified", "votes", "tags"])
@pytest.mark.parametrize("version", [3, 4, 5])
def test_new_rows_are_judged_as_they_were(name, version):
    X, truth = labels.blobs(rows=400, features=6, classes=3, separation=2)
    y = labels.spoil(truth, "pair", 0.25, 1)[200:]
    votes = Votes(torch.stack([labels.spoil(truth, "symmetric", 0.2, seed)[200:] for seed in range(3)], 1))
    result = load(saved(version, f"{name}.pt"))
    verdict = result.judge(X[200:], {"votes": votes, "tags": torch.eye(3)[y] > 0}.get(name, y))
    for field, expected in torch.load(saved(version, "verdicts.pt"))[name].items():
        torch.testing.assert_close(getattr(verdict, field), expected)
    assert name == "tags" or (result.alternative != result.given_index).all()


@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("name", ["outputs", "pairs"])
def test_new_targets_are_judged_as_they_were(name, pickled):
    """The outputs have uneven noise, a cap, a fill value and a category of zeros."""
    objects, expected = pickle.loads(saved(5, "objects.pickle").read_bytes()), torch.load(saved(5, "verdicts.pt"))[name]
    unpickled = {"outputs": objects["regressor"].result_, "pairs": objects["pairs"]}
    result = unpickled[name] if pickled else load(saved(5, f"{name}.pt"))
    verdict = result.judge(expected["X"], expected["y"])
    for field in ("mask", "suspicion", "residuals"):
        torch.testing.assert_close(getattr(verdict, field), expected[field])
    assert torch.equal(result.suspects(), expected["suspects"]) and len(result.to_frame()) == len(result.mask)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_trainer_states_go_on(version):
    states, p = torch.load(saved(version, "trainers.pt")), regression(3000, 4, rate=0.2)
    (trainer := RobustLinearTrainer(schedule=Geometric(0.2, beta=0.8))).load_state_dict(states["scheduled"])
    for batch in list(zip(p.X.split(200), p.y.split(200), strict=True)) * 2:
        trainer.step(*batch)
    assert p.error(trainer.weight) < 0.05 and trainer.state_dict()["steps"] == 35

    X, y, truth = noisy_blobs(rows=150, features=4, classes=3, separation=6)
    (trainer := RobustLinearTrainer()).load_state_dict(states["classes"])
    for rows in (slice(4), slice(None)):
        trainer.step(X[rows], y[rows])
        assert agreement((X @ trainer.weight.T + trainer.bias).argmax(1), truth) > 0.94


@pytest.mark.parametrize(("version", "name"), [(4, "values"), (4, "fitted"), (5, "values"), (5, "fitted")])
def test_a_saved_trainer_does_not_forget_the_rows_that_it_saw(version, name):
    p, trainer = regression(3000, 4, rate=0.2), RobustLinearTrainer()
    trainer.load_state_dict(torch.load(saved(version, "trainers.pt"))[name])
    trainer.step(p.X[-3:], p.X[-3:] @ p.weight)
    assert p.error(trainer.weight) < 0.03


@pytest.mark.parametrize(("version", "name"), [(4, "values"), (4, "fitted"), (5, "values"), (5, "fitted")])
def test_a_saved_trainer_is_not_wrecked_by_small_batches_with_gross_errors(version, name):
    p, trainer = regression(3000, 4, rate=0.2), RobustLinearTrainer()
    trainer.load_state_dict(torch.load(saved(version, "trainers.pt"))[name])
    for batch in zip(p.X[-480:].split(16), (p.y + 1e4 * ~p.clean)[-480:].split(16), strict=True):
        trainer.step(*batch)
        assert p.error(trainer.weight) < 0.03


def test_pickled_estimators_of_format_1_open_whole():
    objects = pickle.loads(saved(1, "objects.pickle").read_bytes())
    (X, y, _), p = noisy_blobs(rows=150, features=4, classes=3, separation=6), regression(3000, 4, rate=0.2)
    for name, rows in {"classifier": (X, y), "regressor": (p.X[:150], p.y[:150])}.items():
        result, expected = objects[name].result_, objects["expected"][name]
        torch.testing.assert_close(torch.as_tensor(objects[name].predict(rows[0])), expected["predicted"])
        assert torch.equal(result.suspects(), expected["suspects"]) and len(result.to_frame()) == 150
        assert agreement(result.judge(*rows).mask, result.mask) > 0.9 and "kept" in str(result)
        assert agreement(objects[name].fit(*rows).inlier_mask_, result.mask) > 0.9


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_what_was_unpickled_pickles_again_and_names_no_private_module(version):
    objects = pickle.loads(saved(version, "objects.pickle").read_bytes())
    again = pickle.dumps(objects)
    assert b"torch_adacrr._" not in again and b"torch_adacrr" in again
    assert torch.equal(pickle.loads(again)["callback"].suspects(), objects["callback"].suspects())


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_pickled_objects_open(version):
    objects = pickle.loads(saved(version, "objects.pickle").read_bytes())
    (_, y, truth), p = noisy_blobs(rows=150, features=4, classes=3, separation=6), regression(3000, 4, rate=0.2)
    assert (y != truth)[objects["callback"].suspects()].float().mean() > 0.8
    assert objects["trainer"].step(p.X, p.y).mask[p.clean].all() and len(objects["step"].mask) == 150
    assert objects["mask"](torch.tensor([0.1, 9.0])).tolist() == [True, False]


def test_gradient_steps_of_format_5_go_on():
    p, trainer = regression(3000, 4, rate=0.2), RobustLinearTrainer(update="gd")
    trainer.load_state_dict(torch.load(saved(5, "trainers.pt"))["gd"])
    saved_error = p.error(trainer.weight)
    for batch in zip(p.X[600:].split(200), p.y[600:].split(200), strict=True):
        trainer.step(*batch)
    assert p.error(trainer.weight) < saved_error < 0.1


@pytest.fixture
def of_format_5():
    return pickle.loads((RELEASES / "format_5" / "reviews_and_dense.pickle").read_bytes())


def test_dense_masks_of_format_5_open_from_a_pickle_and_from_a_checkpoint(of_format_5):
    expected, resumed = of_format_5["expected"], NoisyLabelFilter(indices=2)
    resumed.load_state_dict(of_format_5["unused_state"])
    assert resumed.result is None
    resumed.load_state_dict(of_format_5["dense_state"])
    for callback in (of_format_5["dense"], resumed, copy.deepcopy(resumed)):
        assert torch.equal(torch.stack([callback.mask_of(row) for row in range(40)]), expected["masks"])
        wrong = (~expected["masks"]).sum((1, 2))  # pictures with as many wrong labels may come in any order
        assert torch.equal(wrong[callback.suspects()], wrong[expected["suspects"]])


def test_votes_answers_and_evaluations_of_format_5_open(of_format_5):
    (X, votes, _), expected, evaluation = crowd(200), of_format_5["expected"], of_format_5["evaluation"]
    annotators = of_format_5["answered_votes"].annotators
    assert torch.equal(annotators.accuracy, expected["accuracy"]) and annotators.measure == "accuracy"
    assert torch.equal(*(fit(X, own, ignore_index=-1).weight for own in (of_format_5["votes"], Votes(votes))))
    for name, figures in evaluation.to_frame().to_dict("index").items():
        assert figures == pytest.approx(expected["evaluation"][name])
    assert torch.equal(evaluation.to_verify(20), expected["to_verify"])
