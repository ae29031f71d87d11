"""What the filter has learnt so far: the rows it stores, when it refits them, and the rows it suspects."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._classes.sample import sample_size
from .._core.numerics import CPU
from .._core.warnings import FitWarning
from .._fit import AboutRows, Device, run
from .._loop.options import Options, Task
from .._results import AnyResult, storage
from .._rows.fingerprint import SPREADER, row_hashes
from .._rows.group import Group
from .drift import has_drifted
from .reservoir import Reservoir, Seen
from .stored_fit import StoredFit

# The first fit waits for this many rows per class, or per feature in a regression, and this many in all.
ROWS_PER_CLASS = 20
ROWS_PER_FEATURE = 4
LEAST_ROWS = 128
# Within an epoch, a refit waits until the rows seen have grown this much. All of them then cost about 1.5 of the last.
GROWTH = 3
# No refit during training is worth making for fewer new rows than this share of the reservoir.
LEAST_NEW_SHARE = 0.1
# To notice drift, about this many batches of an epoch each give this many rows.
DRIFT_LOOKS, DRIFT_ROWS = 16, 64


class Memory:
    def __init__(self, task: Task, features: int, outputs: int, intercept: bool, seed: int) -> None:
        # A NumPy number in the state would make the user's whole checkpoint unloadable.
        task, features, outputs, intercept, seed = storage.plain([task, features, outputs, intercept, seed])
        self.settings = {"task": task, "features": features, "outputs": outputs, "intercept": intercept, "seed": seed}
        self.task, self.options = task, Options(fit_intercept=intercept or task != "regression", seed=seed)
        self.reservoir = Reservoir(sample_size(max(outputs, 2), features))
        self.fit: StoredFit | None = None
        self.doubts: list[FitWarning] = []
        self.next_fit = max(
            LEAST_ROWS, ROWS_PER_FEATURE * features if task == "regression" else ROWS_PER_CLASS * outputs
        )
        self.offered = self.offered_at_merge = 0
        self.flagged: dict[int, float] = {}  # rows outside the reservoir, by number, with their suspicion
        self.rejudged: dict[int, float | None] = {}  # this epoch's changes to them
        self.numbers_clash = self.stale = False
        self.begin({}, None)

    def begin(self, verified: dict[int, Any], device: Device) -> None:
        """What an earlier fit stored stays only if this one's first whole epoch brings it again."""
        self.verified, self.device = verified, device
        self.unconfirmed: set[int] = set(self.reservoir.keys)
        self.begin_epoch(0, 1, new_rows=False)

    def begin_epoch(self, dataset_size: int, batches: float, new_rows: bool) -> None:
        """Features that change between epochs make old rows look new, so only one data set's worth is let in."""
        self.admitting = new_rows or bool(self.unconfirmed) or self.offered < dataset_size
        self.new_dataset, self.dataset_size, self.rows_this_epoch = new_rows and self.offered > 0, dataset_size, 0
        self.recent: list[Tensor] = []
        self.batches_per_look = max(1, int(min(batches, 1e6)) // DRIFT_LOOKS)
        self.batches = 0

    def verdicts(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, by_number: bool) -> tuple[np.ndarray, Any]:
        """Return a mask with a column per output, or one for classes; and the suggested classes, if there are any.

        It runs at every step, where NumPy is quicker than torch.
        """
        keys = self._keys(X, y, numbers, by_number)
        self.rows_this_epoch, self.batches = self.rows_this_epoch + len(keys), self.batches + 1
        if self.unconfirmed:
            self.unconfirmed.difference_update(keys.tolist())
        if self.batches % self.batches_per_look == 0 and len(self.recent) < 2 * DRIFT_LOOKS:
            self.recent.append(X[:DRIFT_ROWS].to(CPU, copy=True))
        places, known = self.fit.find(keys) if self.fit else (keys, np.zeros(len(keys), bool))
        if self.fit and known.all():
            return self.fit.at(places)

        if by_number or self.admitting or self.fit is None:
            self.offered += int((~known).sum())
            if new := self.reservoir.admit(keys.tolist()):
                self.numbers_clash |= self.new_dataset and not by_number and numbers is not None
                listed = np.full(len(keys), -1) if numbers is None else numbers
                self.reservoir.add(
                    Seen(torch.from_numpy(keys[new]), torch.from_numpy(listed[new]), X[new].to(CPU), y[new])
                )
            if self.offered >= self.next_fit and not self.unconfirmed:
                self.refit(X.device)
        if self.fit is None:
            return y.isfinite().numpy() if self.task == "regression" else np.ones((len(y), 1), bool), None

        places, known = self.fit.find(keys)
        mask, suggested = self.fit.at(places)
        if not known.all():
            mask[~known], suspicion, judged = self.fit.judge(X[~known], y[~known])
            if suggested is not None:
                suggested[~known] = judged
            if numbers is not None:
                self._note(numbers[~known].tolist(), mask[~known].all(1).tolist(), suspicion)
        return mask, suggested

    def known_labels(self, given: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the labels to train under, as far as the rows' numbers alone show them."""
        changes = self.fit.changes if self.fit and not self.numbers_clash else {}
        rows = zip(numbers.tolist(), given.tolist(), strict=True)
        return self.with_answers(np.array([changes.get(row, row[1]) for row in rows], dtype=np.int64), numbers)

    def with_answers(self, labels: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
        """Return the labels with each verified row's answer in place of its own. An ignored row stays ignored."""
        if not self.verified or numbers is None:
            return labels
        answers = np.array([self.verified.get(number) for number in numbers.tolist()], dtype=float)
        return np.where(np.isnan(answers) | (labels < 0), labels, answers).astype(np.int64)

    def end_epoch(self, group: Group, device: torch.device, indexed: bool, last: bool) -> None:
        """Pool what the processes saw, drop what is out of date, and refit if it is worth it."""
        if group.size > 1:
            self.reservoir.merge(group)
            self.offered = self.offered_at_merge + sum(group.gather(self.offered - self.offered_at_merge))
            self.offered_at_merge = self.offered
        reports = group.gather((self.rejudged, self.rows_this_epoch, self.unconfirmed, self.numbers_clash))
        for changes, _, _, clash in reports:
            self.flagged, self.numbers_clash = _apply(self.flagged, changes), self.numbers_clash or clash
        whole = sum(report[1] for report in reports) >= 0.9 * (self.dataset_size or len(self.reservoir))
        outdated = set.intersection(*(report[2] for report in reports)) if whole else set()
        if outdated:
            self.reservoir.remove(torch.isin(self.reservoir.rows().keys, torch.tensor(list(outdated), device=CPU)))
        self.rejudged, self.unconfirmed, self.rows_this_epoch = {}, set() if whole else self.unconfirmed, 0

        settled = whole and not outdated and not self.new_dataset and self.recent and self.reservoir.parts
        if any(group.gather(bool(settled) and has_drifted(self.reservoir.rows().X, torch.cat(self.recent)))):
            self.stale = True
            # Rows with a number keep their early verdicts: a trained backbone has learnt the wrong labels too.
            self.unconfirmed = set() if indexed else set(self.reservoir.keys)
        self.recent = []
        self.refit(device, least_new_share=0.0 if last or outdated else LEAST_NEW_SHARE)

    def refit(self, device: torch.device, least_new_share: float = LEAST_NEW_SHARE) -> None:
        self.next_fit = max(self.next_fit, GROWTH * self.offered)
        fitted = set(self.fit.keys.tolist()) if self.fit else set()
        unchanged = self.fit is None or self.fit.verified == self.verified
        if len(self.reservoir.keys ^ fitted) <= least_new_share * len(self.reservoir) and unchanged:
            return
        rows = self.reservoir.rows()
        finite = rows.X.isfinite().all(1)  # mixed precision overflows now and then
        rows = rows if finite.all() else rows.take(finite)
        if not (rows.y.isfinite().any(0).all() if rows.y.is_floating_point() else len(rows.y.unique()) > 1):
            return
        numbers = rows.numbers.tolist()
        verified = {place: self.verified[number] for place, number in enumerate(numbers) if number in self.verified}
        # The tokens of one sequence share a number, and must not vouch for each other.
        grouped = (
            self.task != "regression"
            and min(numbers) >= 0
            and len(set(numbers)) < len(numbers)
            and not self.numbers_clash
        )
        about = AboutRows(verified=verified or None, groups=rows.numbers if grouped else None)
        result, self.doubts = run(
            rows.X, rows.y.squeeze(1), self.options, about, task=self.task, progress=False, device=self.device or device
        )
        self.fit = StoredFit(result, rows.keys, rows.numbers, self.verified)

    def suspects(self) -> Tensor | None:
        """Row numbers, worst first, or `None` where they are not known."""
        assert self.fit is not None
        if self.numbers_clash or (self.fit.numbers < 0).any():
            return None
        inside = set(self.fit.numbers.tolist())
        suspicion = {row: value for row, value in _apply(self.flagged, self.rejudged).items() if row not in inside}
        suspicion |= self.fit.suspects()
        return torch.tensor(sorted(suspicion, key=lambda row: (-suspicion[row], row)), dtype=torch.int64, device=CPU)

    def state(self) -> dict[str, Any]:
        fit, flagged = self.fit, _apply(self.flagged, self.rejudged)
        saved = fit and {
            "result": storage.encode(fit.result.task, vars(fit.result)),
            "keys": fit.keys,
            "numbers": fit.numbers,
        }
        state = {
            "settings": dict(self.settings),
            "rows": self.reservoir.rows()._asdict() if self.reservoir.parts else None,
            "opinion": saved,
            "offered": self.offered,
            "next_fit": self.next_fit,
            "flagged_rows": torch.tensor(list(flagged), dtype=torch.int64, device=CPU),
            "flagged_suspicion": torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU),
            "numbers_clash": self.numbers_clash,
        }
        return storage.without_float64(state)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Memory":
        state = storage.with_float64(state)
        memory = cls(**state["settings"])
        if state["rows"] is not None:
            memory.reservoir.add(Seen(**{name: field.to(CPU) for name, field in state["rows"].items()}))
            memory.reservoir.rows()
        if (saved := state["opinion"]) is not None:
            result = cast(AnyResult, storage.decode(saved["result"], "The checkpoint").to(CPU))
            memory.fit = StoredFit(result, saved["keys"].to(CPU), saved["numbers"].to(CPU), {})
        memory.offered = memory.offered_at_merge = int(state["offered"])
        memory.next_fit, memory.numbers_clash = int(state["next_fit"]), state.get("numbers_clash", False)
        memory.flagged = dict(zip(state["flagged_rows"].tolist(), state["flagged_suspicion"].tolist(), strict=True))
        return memory

    def _keys(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, by_number: bool) -> np.ndarray:
        """A row is known by its label, its number if it has one, and its features unless the user gave that number."""
        keys = row_hashes(y).numpy() if y.is_floating_point() else y.numpy()[:, 0] * SPREADER
        if not by_number:
            keys += row_hashes(X).to(CPU).numpy()
        keys = (keys if numbers is None else keys + numbers) * SPREADER
        if self.verified and numbers is not None:  # the lowest keys are sure of a place
            checked = np.fromiter((number in self.verified for number in numbers.tolist()), bool, len(keys))
            keys[checked] = np.iinfo(np.int64).min + (keys[checked] & (2**48 - 1))
        return keys

    def _note(self, numbers: list[int], kept: list[bool], suspicion: list[float]) -> None:
        for number, is_kept, value in zip(numbers, kept, suspicion, strict=True):
            if not is_kept or number in self.flagged or number in self.rejudged:
                self.rejudged[number] = None if is_kept else value


def _apply(flagged: dict[int, float], changes: dict[int, float | None]) -> dict[int, float]:
    return {number: value for number, value in {**flagged, **changes}.items() if value is not None}
