"""The folder after a run that was killed, on another machine, and from an earlier release."""

import json
import os
import shutil
import stat
from pathlib import Path

import pandas as pd
import pytest

import torch_adacrr
from torch_adacrr.app import command
from torch_adacrr.app.folder.folder import Folder

from .conftest import FEATURES, tickets

DATA = tickets(90)
FORMAT_4 = Path(__file__).parents[1] / "format_4" / "folder"
REFIT = ["--features", *"dcba", "--id", "text", "--rename", "topic 00=first"]


def outputs(folder):
    names = ("cleaned.csv", "cleaned.tsv", "report.html", "head.json", "head.safetensors", "result.pt")
    return {(name, Path(folder, name).read_bytes()) for name in names if Path(folder, name).exists()}


def test_a_refit_that_is_killed_at_any_step_leaves_one_fit_and_every_answer(run, fit_table, monkeypatch):
    fit_table(DATA, *FEATURES, "--id", "text")
    run("review", "out", "--sheet", "sheet.csv", "--batch", 10)
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(answer=DATA["truth"][sheet["position"]].tolist()).to_csv("sheet.csv", index=False)
    run("review", "out", "--sheet", "sheet.csv", "--batch", 0)
    DATA.to_csv("data.tsv", sep="\t", index=False)
    # A copy that is taken before a step is what a kill would leave, with nothing tidied up.
    copies = []

    def copying(step):
        return lambda *arguments, **options: (
            copies.append(shutil.copytree("out", Path(f"killed {len(copies)}"))),
            step(*arguments, **options),
        )[1]

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        fit_table(None, *REFIT, path="data.tsv")

    def state(path):
        run("predict", path, "data.csv", "--out", "new.csv")
        folder = Folder.open(path)
        folder.answers.read()
        assert len(folder.answers.labels()) == 10
        return Path("new.csv").read_text(), folder.snapshot

    old, new = state(copies[0]), state(Path("out"))
    fits = {old: outputs(copies[0]), new: outputs("out")}
    found = [state(path) for path in copies]
    assert old[0] != new[0] and found == [old] * found.count(old) + [new] * found.count(new)
    assert min(found.count(old), found.count(new)) > 6
    for path, own in zip(copies, found, strict=True):
        assert any(outputs(path) <= whole for whole in fits.values())
        folder = Folder.open(path)
        folder.write_outputs(torch_adacrr.load((copies[0] if own == old else Path("out")) / "result.pt"), [])
        assert set(os.listdir(path)) == set(os.listdir(copies[0] if own == old else "out")) - {".waiting.partial"}


def test_predict_notices_a_refit_between_its_reads(run, fit_table, monkeypatch):
    fit_table(DATA)
    monkeypatch.setattr(command, "load", lambda path: fit_table(None, *REFIT) and torch_adacrr.load(path))
    assert "fitted out again" in run("predict", "out", "data.csv", "--out", "new.csv", status=2)


@pytest.mark.parametrize("saved", [FORMAT_4, FORMAT_4.parents[1] / "format_5" / "folder"], ids=["0.4.0", "0.5.0"])
def test_a_folder_of_format_2_opens_with_every_answer_and_its_fair_sample(run, saved):
    shutil.copytree(saved, "out")
    run("review", "out", "--sheet", "sheet.csv")
    before, after = (torch_adacrr.load(path / "result.pt") for path in (saved, Path("out")))
    assert after.verified.sum() == 30 == after.audit.rows and after.verified.equal(before.verified)
    assert after.suggested_index[after.verified].equal(before.suggested_index[before.verified])
    assert Path("out/answers.jsonl").read_bytes() == (saved / "answers.jsonl").read_bytes()


def test_a_folder_opens_without_the_device_that_fitted_it(run, fit_table):
    fit_table(DATA)
    path = Path("out/settings.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"device": "cuda:99"}))
    assert "rows are waiting" in run("review", "out", "--sheet", "sheet.csv")


@pytest.mark.skipif(os.name == "nt", reason="needs modes")
def test_saving_a_result_keeps_the_files_mode_and_syncs_its_folder(monkeypatch):
    Path("result.pt").touch()
    Path("result.pt").chmod(0o640)
    is_folder = []
    monkeypatch.setattr(os, "fsync", lambda file: is_folder.append(stat.S_ISDIR(os.fstat(file).st_mode)))
    torch_adacrr.load(FORMAT_4 / "result.pt").save("result.pt")
    assert stat.S_IMODE(os.stat("result.pt").st_mode) == 0o640 and is_folder == [False, True]
