import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from benchmarks import labels
from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr import FitWarning, Votes, evaluate, fit
from torch_adacrr.metrics import VerifiedAccuracy

from .helpers import agreement, biased_blobs
from .processes import run_ranks

TRUTH = torch.arange(3000) % 4
Y = labels.spoil(TRUTH, "pair", 0.25, seed=1)
# One model has learnt the labels' mistakes, so it agrees with them best. The other is truly better.
MODELS = {
    "echo": labels.spoil(Y, "symmetric", 0.05, seed=2),
    "sound": labels.spoil(TRUTH, "symmetric", 0.15, seed=3),
}
RIGHT = {name: agreement(predicted, TRUTH) for name, predicted in MODELS.items()}
NAMES = np.array(["ant", "bee", "cat", "dog"])


def answers(rows):
    return {row: int(TRUTH[row]) for row in rows.tolist()}


def checked(models, count=100, seed=0):
    return answers(evaluate(models, Y, seed=seed).to_verify(count))


def covers(interval, value):
    return interval.low - 1e-9 <= value <= interval.high + 1e-9


def test_checks_overturn_the_ranking_of_the_wrong_labels():
    before, after = evaluate(MODELS, Y), evaluate(MODELS, Y, verified=checked(MODELS, 300))
    assert before.agreement == pytest.approx({name: agreement(predicted, Y) for name, predicted in MODELS.items()})
    assert before.accuracy["echo"] is None and before.difference("echo", "sound") is None
    assert str(before).index("echo") < str(before).index("sound") and "to_verify" in str(before)
    assert str(after).index("sound") < str(after).index("echo") and "settled, sound is better" in str(after)
    forward, backward = after.difference("sound", "echo"), after.difference("echo", "sound")
    assert (forward.low, forward.estimate) == pytest.approx((-backward.high, -backward.estimate))


@pytest.mark.parametrize("habit", ["in order", "model added", "could not tell", "passed over"])
def test_the_intervals_cover_the_truth(habit):
    models, hits = (
        MODELS | {"late": labels.spoil(TRUTH, "symmetric", 0.3, seed=4)} if habit == "model added" else MODELS,
        [],
    )
    last = list(models)[-1]
    for seed in range(100):
        verified = checked(MODELS, seed=seed)
        hard = [row for row in verified if Y[row] != TRUTH[row] and row % 5 == 0]
        if habit in ("could not tell", "passed over"):
            verified = {
                r: None if r in hard else c for r, c in verified.items() if r not in hard or habit != "passed over"
            }
        found, right = evaluate(models, Y, verified=verified, seed=seed), agreement(models[last], TRUTH)
        hits.append(
            [covers(found.accuracy[last], right), covers(found.difference(last, "echo"), right - RIGHT["echo"])]
        )
    assert (np.sum(hits, 0) >= 90).all()


def test_most_checks_go_to_rows_that_decide_and_none_is_offered_twice():
    verified = checked(MODELS, 60)
    later = evaluate(MODELS, Y, verified=verified).to_verify(40)
    assert (verified | answers(later)).keys() == checked(MODELS).keys()
    assert (MODELS["echo"] != MODELS["sound"])[list(checked(MODELS))].float().mean() > 0.7


def test_answers_that_were_picked_do_not_count():
    found = evaluate(MODELS, Y, verified=answers((Y != TRUTH).nonzero()[:100, 0]))
    assert found.accuracy["sound"] is None and "follow the order" in str(found)


def test_with_every_row_checked_the_truth_is_known():
    found = evaluate(MODELS | {"twin": MODELS["sound"]}, Y, verified=TRUTH)
    assert found.accuracy["echo"].low == pytest.approx(RIGHT["echo"]) == found.accuracy["echo"].high
    assert found.difference("sound", "echo").low == pytest.approx(RIGHT["sound"] - RIGHT["echo"])
    assert found.difference("twin", "sound").high == 0 and not len(found.to_verify(5))


def test_every_form_of_labels_and_predictions_gives_one_answer():
    verified, scores = checked(MODELS["sound"]), torch.eye(4)[MODELS["sound"]] * 0.6 + 0.1
    y = Y.masked_fill(torch.arange(3000) % 7 == 0, -1)
    expected = evaluate(MODELS["sound"], y, verified=verified, ignore_index=-1).accuracy["model"]
    texts, named = pd.Series(NAMES[y]).where(y.numpy() >= 0), {row: NAMES[c] for row, c in verified.items()}
    forms = [
        evaluate(scores.half(), Votes(torch.stack([y, y], 1)), verified=verified, ignore_index=-1),
        evaluate(scores.numpy(), texts, verified=named),
        evaluate(pd.DataFrame(scores.numpy(), columns=NAMES).iloc[:, ::-1], texts, verified=named),
        evaluate(NAMES[MODELS["sound"]].tolist(), texts, verified=pd.Series(named)),
    ]
    assert [form.accuracy["model"].low for form in forms] == pytest.approx([expected.low] * 4)


def test_the_answers_for_a_fits_audit_serve_an_evaluation_too():
    X, y, truth = biased_blobs(600)
    verified = {row: truth[row] for row in fit(X, y).to_verify(50).tolist()}
    assert evaluate(y, y, verified=verified).rows == 50


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: evaluate({"a": Y[:5]}, Y), r"`predictions\['a'\]`.*3000 rows, got shape \(5,\)"),
        (lambda: evaluate(NAMES[Y], Y), "classes of `y`"),
        (lambda: evaluate(torch.eye(4)[Y] * 3, Y), "probabilities.*softmax"),
        (lambda: evaluate(Y / 7, Y), "got the score"),
        (lambda: evaluate(torch.eye(5)[Y], NAMES[Y]), "4 classes"),
        (lambda: evaluate([None, *Y[1:].tolist()], Y), "missing one at row 0"),
        (lambda: evaluate({}, Y), "at least one"),
        (lambda: evaluate(MODELS, Y).difference("echo", "other"), "`b`.*'other'"),
        (lambda: evaluate(MODELS, Y).accuracy["other"], "echo.*'other'"),
        (lambda: VerifiedAccuracy({}), "`verified`"),
        (lambda: VerifiedAccuracy({0: 1}).update(Y, Y, torch.arange(5)), "`rows`"),
        (lambda: VerifiedAccuracy({0: 1}).update(Y / 7, Y, torch.arange(3000)), "`predictions`"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, KeyError), match=cause):
        call()


def metric_on_rank(rank, world):
    metric = VerifiedAccuracy(checked(MODELS["echo"]))
    for rows in torch.cat([torch.arange(3000)[rank::world], torch.arange(7 * rank)]).split(400):
        metric.update(MODELS["sound"][rows], Y[rows], rows)
    return metric.compute()


def test_the_metric_is_evaluates_estimate_in_any_number_of_processes(tmp_path):
    expected = evaluate(MODELS["sound"], Y, verified=checked(MODELS["echo"])).accuracy["model"].estimate
    assert [float(value) for value in (metric_on_rank(0, 1), *run_ranks(metric_on_rank, 2, tmp_path))] == pytest.approx(
        [expected] * 3
    )


def test_the_metric_warns_of_answers_in_another_order():
    metric = VerifiedAccuracy(answers(torch.arange(300)))
    metric.update(MODELS["sound"], Y, torch.arange(3000))
    with pytest.warns(FitWarning, match="rough"):
        assert metric.compute() == pytest.approx(RIGHT["sound"], abs=0.06)


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_a_checkpoint_can_follow_true_accuracy(tmp_path):
    X, y, truth = biased_blobs(900)

    class Validated(Probe):
        def validation_step(self, batch, _):
            self.accuracy.update(self(batch[0]), batch[1], batch[2])
            self.log("true_accuracy", self.accuracy)

    module, saver = Validated(20, 3), L.pytorch.callbacks.ModelCheckpoint(tmp_path, monitor="true_accuracy", mode="max")
    module.accuracy = VerifiedAccuracy({row: truth[row] for row in evaluate(y, y).to_verify(150).tolist()})
    runner = trainer(saver, max_epochs=6, enable_checkpointing=True, num_sanity_val_steps=0)
    runner.fit(module, loader(X, truth, 50), DataLoader(loader(X, y).dataset, 200))
    assert saver.best_model_score == pytest.approx(agreement(module(X).argmax(1), truth), abs=0.03)
    assert saver.best_model_score > agreement(module(X).argmax(1), y) + 0.1


@pytest.mark.parametrize(("wins", "losses", "checks"), [(0.02, 0.02, 300), (0.01, 0.0, 300), (0.2, 0.1, 60)])
def test_the_interval_for_new_rows_covers_the_true_difference(wins, losses, checks):
    held, truth = [], torch.zeros(300, dtype=torch.long)
    for luck in torch.rand(100, 300, generator=torch.Generator().manual_seed(0)):
        models, y = {"a": (luck < losses).long(), "b": (luck > 1 - wins).long()}, torch.arange(300) % 2
        verified = {row: truth[row] for row in evaluate(models, y).to_verify(checks).tolist()}
        found = evaluate(models, y, verified=verified).difference("a", "b", new_rows=True)
        held.append(found.low <= wins - losses <= found.high)
    assert np.mean(held) >= 0.93


def test_a_lead_of_one_row_is_not_settled():
    y = torch.arange(100) % 2
    found = evaluate({"a": y, "b": y.index_fill(0, torch.tensor(0), 1)}, y, verified=y)
    assert found.difference("a", "b").low > 0 and "not settled" in str(found) and "new rows" in str(found)
    with pytest.raises(TypeError, match="`new_rows`"):
        found.difference("a", "b", "yes")


def test_the_frame_has_a_line_per_model():
    assert evaluate(MODELS, Y).to_frame()[["accuracy", "low", "high"]].isna().all(axis=None)
    found = evaluate(MODELS, Y, verified=checked(MODELS))
    frame, best = found.to_frame(), found.accuracy["sound"]
    assert len(frame) == len(MODELS)
    assert frame.loc["sound"].tolist() == [found.agreement["sound"], best.estimate, best.low, best.high]


def test_the_metric_takes_one_score_a_row_in_batches_of_any_size():
    logits, y = torch.randn(100, generator=torch.Generator().manual_seed(0)), torch.arange(100) % 2
    for scores in (logits, logits[:, None], logits.sigmoid(), logits.sigmoid()[:, None], (logits > 0).float()):
        metric = VerifiedAccuracy(dict(enumerate(y.tolist())))
        for rows in torch.arange(100).split(1):
            metric.update(scores[rows], y[rows], rows)
        assert metric.compute() == pytest.approx(agreement((logits > 0).long(), y))


def test_the_metric_warns_if_it_is_never_reset():
    metric = VerifiedAccuracy(checked(MODELS["echo"]))
    for name in ("echo", "sound"):
        metric.update(MODELS[name], Y, torch.arange(3000))
    with pytest.warns(FitWarning, match="reset"):
        assert metric.compute() == pytest.approx(float(metric_on_rank(0, 1)))
