"""Judges batches as they come: it stores a sample of their rows, runs `fit` on it now and then, and asks the result."""

from dataclasses import dataclass, field, replace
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
from .reservoir import Reservoir, Seen
from .stored_fit import StoredFit
from .suspects import OutsideSuspects
from .targets import read_targets

# The first fit waits for this many rows per class, or per feature in a regression, and this many in all.
ROWS_PER_CLASS = 20
ROWS_PER_FEATURE = 4
LEAST_ROWS = 128
# A refit waits until the rows seen have grown this much. All of them then cost about 1.5 times the last.
GROWTH = 3.0
# Where the fit's head is in use, it is refitted after this much growth, from the first batch on.
CLOSE_GROWTH = 1.5
# No refit during training is worth making for fewer new rows than this share of the reservoir.
LEAST_NEW_SHARE = 0.02


@dataclass
class Policy:
    """What the filter's owner knows of the run. None of it is saved."""

    verified: dict[int, Any] = field(default_factory=dict)
    device: Device = None
    argument: str = "y"  # what the user calls the labels
    admitting: bool = True  # whether rows that are known only by their features may be stored
    by_number: bool = True  # whether a number names one row, whatever its features
    follow_closely: bool = False
    owner_warns: bool = False  # whether the owner picks its own time for the fit's doubts


class RowFilter:
    """The stored rows, and the verdicts on any batch.

    Attributes:
        offered: How many rows came that the fit of their time did not know.
        has_seen_all: Whether a batch has come with only rows that were seen before.
        numbers_clash: Whether one number has stood for different rows.
        cautious: Whether to mask only the labels that the fit would replace, and not all its suspects.
        last_was_mixed: Whether the last batch's rows were mixed with each other.
    """

    def __init__(self, task: Task, features: int, outputs: int, options: Options) -> None:
        # A NumPy number in the state would make the user's whole checkpoint unloadable.
        self.task, self.features, self.outputs = storage.plain([task, features, outputs])
        self.options = replace(options, update="fc", solver="auto", lr=None)
        self.policy, self.outside = Policy(), OutsideSuspects()
        self.fit: StoredFit | None = None
        self.doubts: list[FitWarning] = []
        self.numbers_clash = self.cautious = self.last_was_mixed = False
        self.clear()

    def clear(self) -> None:
        """Store the rows afresh. The last fit stays, but judges no row until it is replaced."""
        self.reservoir = Reservoir(sample_size(max(self.outputs, 2), self.features))
        self.offered = self.offered_at_fit = 0
        self.has_seen_all, self.outdated = False, self.fit is not None

    def mask(self, X: Tensor, y: Tensor, numbers: np.ndarray | None) -> np.ndarray:
        """Take note of a batch. Return its mask, with a column for each output, or one for classes."""
        return self._verdicts(X, y, numbers, note=True)[0]

    def suggested(self, X: Tensor, y: Tensor, numbers: np.ndarray | None) -> np.ndarray:
        """Return the class that each row of a batch should train under, without taking note of it."""
        return self.with_answers(self._verdicts(X, y, numbers, note=False)[1], numbers)

    def suggested_by_number(self, given: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the same, as far as the rows' numbers alone show it."""
        changes = self.fit.changes if self.fit and not (self.numbers_clash or self.outdated) else {}
        rows = zip(numbers.tolist(), given.tolist(), strict=True)
        return self.with_answers(np.array([changes.get(row, row[1]) for row in rows], dtype=np.int64), numbers)

    def with_answers(self, labels: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
        """Return the labels with each verified row's answer in place of its own. An ignored row stays ignored."""
        if not self.policy.verified or numbers is None:
            return labels
        answers = np.array([self.policy.verified.get(number) for number in numbers.tolist()], dtype=float)
        return np.where(np.isnan(answers) | (labels < 0), labels, answers).astype(np.int64)

    def _verdicts(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, note: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mask and the suggested labels. It runs at every step, where NumPy is quicker than torch."""
        found = read_targets(y, len(X), self.outputs, self.task, self.reservoir.holds_floats, self.policy.argument)
        y, self.last_was_mixed = found.y, found.mixed
        if self.task == "classification":
            mask = np.full((len(y), 1), True) if found.judged is None else (found.judged | found.mixed)[:, None]
        else:
            mask = y.isfinite().numpy() if self.task == "regression" else np.full(y.shape, True)
        suggested = np.zeros(len(y), np.int64) if y.is_floating_point() else y.numpy()[:, 0].copy()
        rows = slice(None) if found.judged is None or found.judged.all() else found.judged.nonzero()[0]
        X, y, numbers = X[rows].detach(), y[rows], None if numbers is None or found.mixed else numbers[rows]
        if not len(y):
            return mask, suggested

        keys = self._keys(X, y, numbers)
        if note:
            self._store(X, y, numbers, keys, found.mixed)
        if self.fit is not None and not self.outdated:
            verdicts = self.fit.verdicts(X, y, keys)
            mask[rows], suggested[rows] = verdicts.unchanged if self.cautious else verdicts.kept, verdicts.suggested
            if note and numbers is not None and verdicts.suspicion:
                kept = verdicts.kept[verdicts.outside].all(1)
                self.outside.note(numbers[verdicts.outside].tolist(), kept.tolist(), verdicts.suspicion)
        return mask, suggested

    def _store(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, keys: np.ndarray, mixed: bool) -> None:
        """Offer the rows to the reservoir, and refit if the rows have grown enough, or have begun to repeat."""
        reservoir, by_number = self.reservoir, numbers is not None and self.policy.by_number
        # A mixed row is a near-copy of a whole one, and would vouch for its label.
        if reservoir.holds_mixed and not mixed and numbers is not None:
            self.clear()
            return self._store(X, y, numbers, keys, mixed)
        listed = keys.tolist()
        if reservoir.unconfirmed:
            reservoir.unconfirmed.difference_update(listed)
        known = self.fit.knows(keys) if self.fit and not self.outdated else np.zeros(len(keys), bool)
        if (known.all() and self.has_seen_all) or (mixed and len(reservoir) and not reservoir.holds_mixed):
            return
        if not (by_number or self.policy.admitting or self.fit is None or self.outdated):
            return

        self.offered += int((~known).sum())
        repeats = not reservoir.keys.isdisjoint(listed)
        if new := reservoir.admit(listed):
            own = np.full(len(keys), -1) if numbers is None else numbers
            reservoir.holds_mixed = mixed and (reservoir.holds_mixed or not reservoir.parts)
            reservoir.add(Seen(torch.from_numpy(keys[new]), torch.from_numpy(own[new]), X[new].to(CPU), y[new]))
        settled = repeats and not new
        if not reservoir.unconfirmed and (self.offered >= self._next_fit() or (settled and not self.has_seen_all)):
            self.refit(X.device)
        self.has_seen_all = settled or (self.has_seen_all and not new)

    def _next_fit(self) -> float:
        if self.policy.follow_closely:
            return CLOSE_GROWTH * self.offered_at_fit
        needed = ROWS_PER_FEATURE * self.features if self.task == "regression" else ROWS_PER_CLASS * self.outputs
        return max(LEAST_ROWS, needed, GROWTH * self.offered_at_fit)

    def refit(self, device: torch.device, least_new_share: float = LEAST_NEW_SHARE) -> None:
        self.offered_at_fit, verified = self.offered, self.policy.verified
        current = self.fit is not None and not self.outdated and self.fit.verified == verified
        changed = (
            len(self.reservoir.keys ^ set(self.fit.keys.tolist())) if self.fit and current else len(self.reservoir)
        )
        if changed <= least_new_share * len(self.reservoir):
            return
        rows = self.reservoir.rows()
        finite = rows.X.isfinite().all(1)  # mixed precision overflows now and then
        rows = rows if finite.all() else rows.take(finite)
        if not (rows.y.isfinite().any(0).all() if rows.y.is_floating_point() else len(rows.y.unique()) > 1):
            return
        numbers, about = rows.numbers.tolist(), AboutRows()
        if self.task != "regression":
            answers = {place: verified[number] for place, number in enumerate(numbers) if number in verified}
            named, distinct = min(numbers) >= 0 and not self.numbers_clash, len(set(numbers)) == len(numbers)
            # The tokens of one sequence share a number, and must not vouch for each other.
            groups, row_ids = (rows.numbers if named and wanted else None for wanted in (not distinct, distinct))
            about = AboutRows(verified=answers or None, groups=groups, row_ids=row_ids)
        result, self.doubts = run(
            rows.X,
            rows.y.squeeze(1),
            self.options,
            about,
            task=self.task,
            progress=False,
            device=self.policy.device or device,
        )
        if self.policy.by_number and min(numbers) >= 0 and len(numbers) > 1.5 * len(set(numbers)):
            self.doubts.append(FitWarning(_SAME_NUMBERS))
        self.fit, self.outdated = StoredFit(result, rows.keys, rows.numbers, verified), False

    def take_doubts(self) -> list[FitWarning]:
        """Return the last fit's doubts once, when all the rows have been seen. Those of an early fit would mislead."""
        if self.policy.owner_warns or not self.has_seen_all:
            return []
        doubts, self.doubts = self.doubts, []
        return doubts

    def knows_numbers(self) -> bool:
        return self.fit is not None and not self.numbers_clash and bool((self.fit.numbers >= 0).all())

    def suspects(self) -> Tensor:
        """Return the suspects' row numbers, worst first."""
        assert self.fit is not None
        inside = set(self.fit.numbers.tolist())
        suspicion = {row: value for row, value in self.outside.current().items() if row not in inside}
        suspicion |= self.fit.suspects()
        return torch.tensor(sorted(suspicion, key=lambda row: (-suspicion[row], row)), dtype=torch.int64, device=CPU)

    def state(self) -> dict[str, Any]:
        fit, flagged = self.fit, self.outside.current()
        settings = {"task": self.task, "features": self.features, "outputs": self.outputs}
        state = {
            "settings": settings | {"intercept": self.options.fit_intercept, "seed": self.options.seed},
            "rows": self.reservoir.rows()._asdict() if self.reservoir.parts else None,
            "opinion": fit
            and {"result": storage.encode(fit.result.task, vars(fit.result)), "keys": fit.keys, "numbers": fit.numbers},
            "flagged_rows": torch.tensor(list(flagged), dtype=torch.int64, device=CPU),
            "flagged_suspicion": torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU),
            "holds_mixed": self.reservoir.holds_mixed,
        }
        return storage.without_float64(state | {name: getattr(self, name) for name in _SAVED})

    @classmethod
    def from_state(cls, state: dict[str, Any], options: Options | None = None) -> "RowFilter":
        """Return the filter that `state` saved, in any format. `options` replace the saved ones."""
        state = storage.with_float64(state)
        task, features, outputs, intercept, seed = storage.plain(list(state["settings"].values()))
        own = cls(
            task, features, outputs, options or Options(fit_intercept=intercept or task != "regression", seed=seed)
        )
        if state["rows"] is not None:
            own.reservoir.add(Seen(**{name: part.to(CPU) for name, part in state["rows"].items()}))
            own.reservoir.rows()
            own.reservoir.holds_mixed = state.get("holds_mixed", False)
        if (saved := state["opinion"]) is not None:
            result = cast(AnyResult, storage.decode(saved["result"], "The checkpoint").to(CPU))
            own.fit = StoredFit(result, saved["keys"].to(CPU), saved["numbers"].to(CPU), {})
            own.offered_at_fit = int(state.get("next_fit", 0) / GROWTH)  # which is how older formats held it
        vars(own).update(storage.plain({name: state[name] for name in _SAVED if name in state}))
        own.outside = OutsideSuspects(
            dict(zip(state["flagged_rows"].tolist(), state["flagged_suspicion"].tolist(), strict=True))
        )
        return own

    def _keys(self, X: Tensor, y: Tensor, numbers: np.ndarray | None) -> np.ndarray:
        """A row is known by its label, its number if it has one, and its features unless that number names it."""
        keys = row_hashes(y).numpy() if y.is_floating_point() else y.numpy()[:, 0] * SPREADER
        if numbers is None or not self.policy.by_number:
            keys += row_hashes(X).to(CPU).numpy()
        keys = (keys if numbers is None else keys + numbers) * SPREADER
        if (verified := self.policy.verified) and numbers is not None:  # the lowest keys are sure of a place
            checked = np.fromiter((number in verified for number in numbers.tolist()), bool, len(keys))
            keys[checked] = np.iinfo(np.int64).min + (keys[checked] & (2**48 - 1))
        return keys


_SAME_NUMBERS = (
    "Most row numbers came with several different labels, so they do not seem to name one row each, and the verdicts "
    "mean little. Pass each row's position in the whole data set, and not in its batch."
)
_SAVED = ("offered", "offered_at_fit", "has_seen_all", "outdated", "numbers_clash", "cautious")
