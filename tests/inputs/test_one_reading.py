"""Each form of target goes to every entry, and all read it alike or refuse it alike."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import r2_score
from torch import nn

from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr import FitWarning, RobustLinearTrainer, Votes, evaluate, fit, load, task_of
from torch_adacrr.app.command import main
from torch_adacrr.lightning import NoisyLabelFilter
from torch_adacrr.sklearn import AdaCRRClassifier, AdaCRRRegressor

from ..helpers import agreement, noisy_blobs

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

X, Y, _ = noisy_blobs(0.1, rows=400, features=6, classes=3, separation=5)
GAP, NAMES = torch.arange(400) % 4 == 0, np.array(["ant", "bee", "cat"], dtype=object)
LINE, TAGS = X[:, 0] + 0.1 * torch.randn(400, generator=torch.Generator().manual_seed(1)), X[:, :3] > 0
SHARES = (3 * torch.eye(3)[Y] + X[:, 3:].mul(99).sin()).softmax(1)
CLASSES, VALUES, MULTI, REFUSED = "classification", "regression", "multilabel", None
# The targets, their task, and the outputs of a head for them.
FORMS = {
    "class numbers": (Y, CLASSES, 3),
    "with -100": (Y.masked_fill(GAP, -100), CLASSES, 3),
    "booleans": (Y > 0, CLASSES, 1),
    "0 and 1": ((Y > 0).long(), CLASSES, 1),
    "0.0 and 1.0": ((Y > 0).float(), CLASSES, 1),
    "0.0, 1.0 and NaN": ((Y > 0).float().masked_fill(GAP, torch.nan), CLASSES, 1),
    "smoothed 0 and 1": ((Y > 0) * 0.9 + 0.05, CLASSES, 1),
    "one-hot": (torch.eye(3)[Y], CLASSES, 3),
    "one-hot integers": (torch.eye(3)[Y].long(), CLASSES, 3),
    "shares": (SHARES, CLASSES, 3),
    "smoothed tags": (TAGS * 0.8 + 0.1, MULTI, 3),
    "boolean tags": (TAGS, MULTI, 3),
    "integer tags": (TAGS.long(), MULTI, 3),
    "float tags": (TAGS.float(), MULTI, 3),
    "tags with -100": (TAGS.long().masked_fill(GAP[:, None], -100), MULTI, 3),
    "real targets": (LINE, VALUES, 1),
    "real targets and NaN": (LINE.masked_fill(GAP, torch.nan), VALUES, 1),
    "two real targets": (torch.stack([LINE, -LINE], 1), VALUES, 2),
    "prices in floats": ((1000 * LINE).round(), VALUES, 1),
    "ages": ((45 + 5 * LINE).long(), REFUSED, None),
    "ids": (torch.arange(400), REFUSED, None),
    "ratings in floats": (Y + 1.0, REFUSED, None),
    "a table of votes": (torch.stack([Y, Y.roll(1)], 1), REFUSED, None),
    "one-hot with rows of zeros": (torch.eye(3)[Y] * ~GAP[:, None], REFUSED, None),
    "one-hot booleans": (pd.get_dummies(Y.numpy()), REFUSED, None),
    "shares with rows of zeros": (SHARES * ~GAP[:, None], REFUSED, None),
    "shares rounded": (SHARES.round(decimals=1), REFUSED, None),
    "a lone -999": (Y.masked_fill(GAP, -999), REFUSED, None),
    "a lone 255": (Y.masked_fill(GAP, 255), REFUSED, None),
    "a lone -1": (Y.masked_fill(GAP, -1), REFUSED, None),
}


def by_fit(y, _):
    result = fit(X, y)
    return result.task, result.mask


def by_trainer(call, with_head):
    def read(y, outputs):
        own = RobustLinearTrainer(nn.Linear(6, outputs) if with_head else None)
        found = [getattr(own, call)(X, y) for _ in range(2)][1]
        return own.state_dict()["task"], getattr(found, "mask", found)

    return read


def by_callback(y, outputs):
    module = Probe(6, outputs)
    module.training_step = lambda batch, *_: module(batch[0]).square().mean()
    trainer(callback := NoisyLabelFilter(indices=2), max_epochs=1).fit(module, loader(X, y, 400))
    result, mask = callback.result, torch.zeros(400, *callback.result.mask.shape[1:], dtype=torch.bool)
    return result.task, mask.index_copy(0, torch.tensor(result.index), result.mask)


WITH_A_HEAD = {"step": by_trainer("step", True), "mask": by_trainer("mask", True), "callback": by_callback}
WITHOUT = {"fit": by_fit, "step": by_trainer("step", False), "mask": by_trainer("mask", False)}


@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if form[1]])
def test_every_entry_reads_it_alike(name):
    y, task, outputs = FORMS[name]
    expected = fit(X, y, task=task).mask
    assert task_of(y) == task and agreement(fit(X, y).judge(X, y).mask.flatten(), expected.flatten()) > 0.97
    for entry, read in [*WITHOUT.items(), *WITH_A_HEAD.items()]:
        found, mask = read(y, outputs)
        assert found == task and agreement(mask.flatten(), expected.flatten()) > 0.98, entry
    if task == VALUES or (task == CLASSES and y.ndim == 1 and "smoothed" not in name):
        estimator = (AdaCRRRegressor if task == VALUES else AdaCRRClassifier)().fit(X.numpy(), y.numpy())
        assert agreement(estimator.inlier_mask_, expected) > 0.98


@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if not form[1]])
def test_every_entry_refuses_it_alike_and_names_the_argument(name):
    messages = set()
    for read in (*WITHOUT.values(), lambda y, _: task_of(y)):
        with pytest.raises(ValueError, match=r"task=|ignore_index=") as refusal:
            read(FORMS[name][0], None)
        messages.add(str(refusal.value))
    assert len(messages) == 1


# A file has no types, so its 3.0 is a class number. Its columns may be annotators, and its rows are scaled to shares.
OTHERWISE_IN_A_FILE = ("ratings in floats", "a table of votes", "one-hot booleans", "shares with rows of zeros")
OTHERWISE_IN_A_FILE += ("shares rounded",)


@pytest.mark.parametrize("name", [name for name in FORMS if name not in OTHERWISE_IN_A_FILE])
def test_the_command_reads_it_as_the_library_does(name, tmp_path, capsys):
    y, task, _ = FORMS[name]
    labels = {f"y{number}": column.numpy() for number, column in enumerate(y.view(400, -1).T)}
    pd.DataFrame(X.numpy(), columns=list("abcdef")).assign(**labels).to_csv(tmp_path / "data.csv", index=False)
    arguments = [tmp_path / "data.csv", "--features", *"abcdef", "--label", *labels, "--out", tmp_path / "out"]
    status = main(["fit", *map(str, arguments)])
    if task == MULTI:  # these columns agree as annotators' would, and a file has no `Votes` to tell the two apart
        assert status == 2 and "--task multilabel" in capsys.readouterr().err
        status = main(["fit", *map(str, arguments), "--task", MULTI])
    if name == "two real targets":
        assert status == 2 and "For a regression, name one" in capsys.readouterr().err
    elif task is None or name == "prices in floats":
        assert status == 2 and "--task" in capsys.readouterr().err
    else:
        assert json.loads((tmp_path / "out" / "settings.json").read_text())["task"] == task
        assert agreement(load(tmp_path / "out" / "result.pt").mask, fit(X, y).mask) > 0.98


@pytest.mark.parametrize("blank", ["", " ", "nan", -100, "-100", None])
def test_a_blank_is_no_label_in_every_entry(blank):
    y = np.where(GAP, np.array(blank, dtype=object), NAMES[Y])
    (own := RobustLinearTrainer()).fit(X, y)
    for result in (fit(X, y), AdaCRRClassifier().fit(X.numpy(), y).result_):
        assert result.classes.tolist() == NAMES.tolist() and torch.equal(result.present, ~GAP)
        assert torch.equal(result.judge(X, y).labelled, ~GAP)
    assert not own.step(X, y).mask[GAP].any()
    tags = np.where(GAP[:, None], np.array(blank, dtype=object), TAGS.long().numpy().astype(object))
    assert torch.equal(fit(X, tags).present, ~GAP)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_missing_real_target_is_never_a_suspect(outputs):
    y = LINE[:, None].repeat(1, outputs).squeeze(1)
    y[GAP], y[1] = -999, 50
    for result in (fit(X, y, ignore_index=-999), fit(X, y.masked_fill(y == -999, torch.nan))):
        assert result.suspects().tolist() == [1] and torch.equal(result.present, ~GAP) and result.noise_fraction < 0.01
    assert fit(X, y, ignore_index=-999).judge(X, y).suspects().tolist() == [1]


def test_judge_matches_named_targets_by_name():
    targets = pd.DataFrame({"up": LINE.numpy(), "down": 50 - LINE.numpy()})
    for result in (fit(X, targets), AdaCRRRegressor().fit(X.numpy(), targets).result_):
        assert result.judge(X, targets[["down", "up"]]).mask.all()
        with pytest.raises(ValueError, match="columns of the fit"):
            result.judge(X, targets.rename(columns={"up": "left"}))


def test_two_spellings_of_a_class_are_refused_until_the_task_is_named():
    y = np.where(GAP, np.char.title(NAMES[Y].astype(str)), NAMES[Y].astype(str))
    with pytest.raises(ValueError, match=r"\['Ant', 'ant'\].*task='classification'"):
        fit(X, y)
    with warnings.catch_warnings(action="ignore"):
        assert len(fit(X, y, task="classification").classes) == 6
    assert task_of(list("aAbB" * 9)) == CLASSES


def test_one_hot_rows_of_zeros_have_no_label_and_so_has_a_list_of_gaps():
    assert torch.equal(fit(X, torch.eye(3)[Y] * ~GAP[:, None], task="classification").present, ~GAP)
    for gap in ("nan", "", None, -100):
        lists = [[gap] if missing else NAMES[row].tolist() for missing, row in zip(GAP, TAGS.numpy(), strict=True)]
        assert torch.equal(fit(X, lists).present, ~GAP)


def test_the_type_of_a_column_counts():
    ages = pd.Series((45 + 5 * LINE).long().numpy())
    assert task_of(ages.astype("category")) == task_of(list(range(8))) == CLASSES
    for text in (ages.astype(str), (ages / 10).astype(str)):
        with pytest.raises(ValueError, match="numbers as text"):
            task_of(text)


def test_estimators_and_trainers_keep_the_names_of_tables():
    table = pd.DataFrame(X.numpy(), columns=list("abcdef"), index=np.arange(400) + 7)
    targets = pd.DataFrame({"up": LINE.numpy(), "down": 50 - LINE.numpy()}, index=table.index)
    result = AdaCRRRegressor().fit(table, targets).result_
    assert result.judge(table.iloc[:, ::-1], targets).mask.all() and result.to_frame().index[0] == 7
    with pytest.raises(ValueError, match="same order"):
        AdaCRRRegressor().fit(table, targets[::-1])
    (first := RobustLinearTrainer()).fit(table, targets)
    (second := RobustLinearTrainer()).load_state_dict(first.state_dict())
    assert second.step(table.iloc[:, ::-1], targets.iloc[:, ::-1]).mask.all()


def test_pickles_of_votes_and_evaluations_name_no_private_module():
    votes = Votes(torch.stack([Y, Y.roll(1)], 1))
    evaluation = evaluate({"a": Y, "b": Y.roll(1)}, Y, verified=dict(enumerate(Y.tolist())))
    assert all(b"torch_adacrr._" not in pickle.dumps(own) for own in (votes, evaluation))
    assert torch.equal(fit(X, pickle.loads(pickle.dumps(votes))).mask, fit(X, votes).mask)
    assert repr(pickle.loads(pickle.dumps(evaluation))) == repr(evaluation)


@pytest.mark.parametrize("names", [["fox", "cat", "dog"], [2, 0, 1]])
def test_steps_after_a_fit_on_shares_keep_each_column_s_class(names):
    table = pd.DataFrame(torch.eye(3)[Y].numpy(), columns=names)
    expected = (first := RobustLinearTrainer()).fit(X, table).mask
    for y in (table, table.iloc[:, ::-1], table.to_numpy()):
        assert agreement(pickle.loads(pickle.dumps(first)).step(X, y).mask, expected) > 0.97


def test_gaps_among_shares_are_zeros_or_whole_rows():
    shares = (torch.eye(3)[Y] * 2 + torch.eye(3)[Y.roll(1)]) / 3
    assert torch.equal(fit(X, shares.masked_fill(shares == 0, torch.nan)).weight, fit(X, shares).weight)
    assert torch.equal(fit(X, shares.masked_fill(GAP[:, None], -1), ignore_index=-1).present, ~GAP)
    (own := RobustLinearTrainer(task=CLASSES)).mask(X, torch.eye(3)[Y])
    assert not own.mask(X, torch.eye(3)[Y] * ~GAP[:, None])[GAP].any()
    with pytest.raises(ValueError, match="sum of 2"):
        own.mask(X, 2 * SHARES)


@pytest.mark.parametrize(
    ("y", "way_out"),
    [
        (Votes(np.stack([NAMES[Y], np.char.title(NAMES[Y].astype(str))], 1)), "task='classification'"),
        ([["ant", "Ant"][: 1 + label % 2] for label in Y.tolist()], "task='multilabel'"),
        (np.where(GAP, Y.float().numpy().astype(str), Y.numpy().astype(str)), "task='classification'"),
        (np.where(GAP, "N/A", NAMES[Y]), "ignore_index='N/A'"),
        (np.stack([NAMES[Y], NAMES[Y.roll(1)]], 1), r"Votes\(y\)"),
        (pd.cut(LINE.numpy(), 3), r"astype\(str\)"),
    ],
    ids=["votes", "tags", "1 and 1.0", "N/A", "columns of text", "intervals"],
)
def test_text_with_two_readings_is_refused_with_a_way_out(y, way_out):
    for read in (lambda: fit(X, y), lambda: task_of(y)):
        with pytest.raises((ValueError, TypeError), match=way_out):
            read()


def test_markers_are_no_suspects_in_judge_and_a_stream_s_classes_are_no_markers():
    assert torch.equal(fit(X, Y).judge(X, Y.masked_fill(GAP, -1)).labelled, ~GAP)
    own = RobustLinearTrainer(nn.Linear(6, 300))
    assert 0.8 < [own.step(X, torch.tensor([0, 1, 255])[Y]).mask for _ in range(2)][1].float().mean() < 0.95


def test_one_output_does_not_hide_gaps_or_counts():
    with pytest.raises(ValueError, match="-100"):
        RobustLinearTrainer(nn.Linear(6, 1)).mask(X, (Y > 0).float().masked_fill(GAP, -1))
    module = Probe(6, 1)
    module.training_step = lambda batch, *_: module(batch[0]).square().mean()
    counts = Y.where(torch.arange(400) >= 100, Y.clamp(max=1))
    with pytest.warns(FitWarning, match="task='regression'"):
        trainer(NoisyLabelFilter(), max_epochs=1).fit(module, loader(X, counts, 100, shuffle=False))


def test_the_callback_s_result_and_the_estimators_know_the_gaps():
    module, y = Probe(6, 3), Y.masked_fill(GAP, 7)
    module.training_step = lambda batch, *_: module(batch[0]).square().mean()
    trainer(callback := NoisyLabelFilter(ignore_index=7), max_epochs=1).fit(module, loader(X, y, 400))
    assert torch.equal(callback.result.judge(X, y).labelled, ~GAP)
    for estimator, values in ((AdaCRRClassifier(), Y), (AdaCRRRegressor(), LINE)):
        blank = np.where(GAP, np.array("", dtype=object), values.numpy())
        nullable = pd.DataFrame({"y": values.numpy()}).convert_dtypes()[~GAP.numpy()].reindex(range(400))
        for y in (np.ma.array(values.numpy(), mask=GAP), blank, nullable):
            assert torch.equal(estimator.fit(X.numpy(), y).result_.present, ~GAP)


def test_the_regressor_scores_the_rows_that_have_a_target():
    rows, y, known = X.numpy(), LINE.masked_fill(GAP, torch.nan).numpy(), ~GAP.numpy()
    estimator = AdaCRRRegressor().fit(rows, y)
    assert estimator.score(rows, y) == pytest.approx(r2_score(y[known], estimator.predict(rows)[known]))
