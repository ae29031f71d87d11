"""Judges batches as they come: it stores a sample of their rows, runs `fit` on it now and then, and asks the result."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from .._classes.sample import sample_size
from .._core.numerics import CPU
from .._core.warnings import FitWarning
from .._fit import AboutRows, Device, run
from .._inputs.batch_labels import Targets, read_targets
from .._loop.options import Options, Task
from .._results import AnyResult, storage
from .._rows.fingerprint import SPREADER, row_hashes
from . import warnings
from .reservoir import Reservoir, Seen
from .stored_fit import StoredFit

# The first fit waits for this many rows per class, or per feature in a regression, and this many in all.
ROWS_PER_CLASS, ROWS_PER_FEATURE, LEAST_ROWS = 20, 4, 128
# A refit waits until the rows seen have grown this much. The second figure is for the trainer's steps.
GROWTH, CLOSE_GROWTH = 3.0, 1.5
# A refit is worth making once this share of the stored rows are new, or were masked beyond what was expected.
LEAST_NEW_SHARE = 0.02


@dataclass
class Policy:
    """What the filter's owner knows of the run. None of it is saved."""

    verified: dict[int, Any] = field(default_factory=dict)
    device: Device = None
    argument: str = "y"  # what the user calls the labels
    admitting: bool = True  # whether rows that are known only by their features may be stored
    by_number: bool = True  # whether a number names one row, whatever its features
    first_fit: int = 0  # the fewest rows to wait for, where the run is long
    follow_closely: bool = False  # whether to fit from the first batch on, and more often
    memory: float | None = None  # how many of the latest rows count. `None` is all, and warns if the data change


class Judged(NamedTuple):
    mask: np.ndarray  # with a column for each output, or one for classes
    suggested: np.ndarray  # the class that each row should train under, or zero for other tasks
    new: np.ndarray  # whether the row has not come before, as far as the sample shows
    suspicion: np.ndarray  # of a row outside the fit: minus infinity if it is kept. It is NaN for the others


class RowFilter:
    """The stored rows, and the verdicts on any batch.

    Attributes:
        offered: How many rows came that the fit of their time did not know.
        surprise: How many more of the rows since the last fit were masked than that fit expected.
        revision: How many fits have overruled all the earlier verdicts. One of a mere sample does so only on surprise.
        rejections: How many fits in a row have masked the newest rows far more often than the older ones.
        has_seen_all: Whether a batch has come with only rows that were seen before.
        numbers_clash: Whether one number has stood for different rows.
        cautious: Whether to mask only the labels that the fit would replace, and not all its suspects.
    """

    def __init__(self, task: Task, features: int, outputs: int, options: Options) -> None:
        # A NumPy number in the state would make the user's whole checkpoint unloadable.
        self.task, self.features, self.outputs = storage.plain([task, features, outputs])
        outliers = options.outliers if task == "regression" else "auto"
        self.options = replace(options, update="fc", solver="auto", lr=None, outliers=outliers)
        self.policy = Policy()
        self.fit: StoredFit | None = None
        self.doubts: list[FitWarning] = []  # of the last fit
        self.stream_doubts: list[FitWarning] = []  # of the way that the rows come
        self.numbers_clash = self.cautious = False
        self.surprise, self.revision, self.rejections = 0.0, 0, 0
        self.clear()

    def clear(self) -> None:
        """Store the rows afresh. The last fit stays, but judges no row until it is replaced."""
        self.reservoir = Reservoir(sample_size(max(self.outputs, 2), self.features))
        self.offered = self.offered_at_fit = 0
        self.has_seen_all, self.outdated = False, self.fit is not None

    def read(self, y: Tensor, rows: int) -> Targets:
        """Check a batch's labels, and return them in the form that `judge` takes."""
        return read_targets(y, rows, self.outputs, self.task, self.reservoir.holds_floats, self.policy.argument)

    def judge(self, X: Tensor, labels: Targets, numbers: np.ndarray | None, hashes: Tensor | None = None) -> Judged:
        """Take note of a batch, refit if that is due, and return the verdicts. `hashes` of `X` save a host sync.

        It runs at every step, where NumPy is quicker than torch.
        """
        y, labelled = labels.y, labels.labelled(self.task)
        mask, new, suspicion = labelled | labels.mixed, np.zeros(len(y), bool), np.full(len(y), np.nan)
        suggested = np.zeros(len(y), np.int64) if y.is_floating_point() else y.numpy()[:, 0].copy()
        rows = slice(None) if labels.judged is None or labels.judged.all() else labels.judged.nonzero()[0]
        X, y, own = X[rows].detach(), y[rows], None if numbers is None or labels.mixed else numbers[rows]
        if not len(y):
            return Judged(mask, suggested, new, suspicion)

        # A mixed row is a near-copy of a whole one, and would vouch for its label.
        if self.reservoir.holds_mixed and own is not None:
            self.clear()
        keys, fit = self._keys(X, y, own, None if hashes is None else hashes[rows]), self.current_fit()
        verdicts = fit and fit.verdicts(X, y, keys)
        if fit and verdicts and verdicts.outside.any():
            self.surprise += float((fit.kept_share - verdicts.kept[verdicts.outside].mean(1)).sum())
        new[rows] = self._store(X, y, own, keys, labels.mixed)
        if (latest := self.current_fit()) is not fit and latest:
            verdicts = latest.verdicts(X, y, keys)
        if verdicts:
            mask[rows] &= verdicts.unchanged if self.cautious else verdicts.kept
            suggested[rows], suspicion[rows] = verdicts.suggested, verdicts.suspicion
        return Judged(mask, suggested, new, suspicion)

    def remember(self, X: Tensor, y: Tensor) -> None:
        """Offer rows that came before the first batch. The next batch has them fitted."""
        y = self.read(y, len(X)).y
        self._admit(X, y, None, self._keys(X, y, None, None))
        self.offered = min(len(self.reservoir), self.reservoir.capacity)

    def current_fit(self) -> StoredFit | None:
        return None if self.outdated else self.fit

    def stored_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the features and labels of the stored rows, and the last fit's mask of them."""
        assert self.fit is not None
        rows = self.reservoir.rows()
        return (
            rows.X.nan_to_num(0.0, 0.0, 0.0),
            rows.y,
            torch.from_numpy(self.fit.kept(rows.keys.numpy())) & rows.y.isfinite(),
        )

    def _store(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, keys: np.ndarray, mixed: bool) -> np.ndarray:
        """Offer the rows to the reservoir, refit if that is due, and return which of the rows are new."""
        reservoir, listed, fit = self.reservoir, keys.tolist(), self.current_fit()
        reservoir.unconfirmed.difference_update(listed)
        known = fit.knows(keys) if fit else np.zeros(len(keys), bool)
        familiar = known.all() and self.has_seen_all and self._memory() == math.inf
        welcome = (numbers is not None and self.policy.by_number) or self.policy.admitting or not fit
        if familiar or not welcome or (mixed and len(reservoir) and not reservoir.holds_mixed):
            return np.zeros(len(keys), bool)

        self.offered += int((~known).sum())
        stored, was_empty = np.array([key in reservoir.keys for key in listed]), not reservoir.parts
        if admitted := self._admit(X, y, numbers, keys):
            reservoir.holds_mixed = mixed and (reservoir.holds_mixed or was_empty)
        settled = bool(stored.any()) and not admitted
        due = self.offered >= self._next_fit() or self._is_surprised() or (settled and not self.has_seen_all)
        if due and not reservoir.unconfirmed:
            self.refit(X.device)
        self.has_seen_all = settled or (self.has_seen_all and not admitted)
        return ~stored & (not self.has_seen_all)

    def _admit(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, keys: np.ndarray) -> bool:
        if new := self.reservoir.admit(keys.tolist(), self._memory()):
            own, index = np.full(len(keys), -1) if numbers is None else numbers, torch.from_numpy(np.array(new))
            self.reservoir.add(Seen(torch.from_numpy(keys[new]), torch.from_numpy(own[new]), X[index], y[index]))
        return bool(new)

    def _memory(self) -> float:
        return math.inf if self.policy.memory is None else self.policy.memory

    def _is_surprised(self) -> bool:
        rows = min(self.offered, self._memory())
        return self.surprise > LEAST_NEW_SHARE * rows + math.sqrt(rows) / 2  # the second term allows for luck

    def _enough_rows(self) -> int:
        needed = ROWS_PER_FEATURE * self.features if self.task == "regression" else ROWS_PER_CLASS * self.outputs
        return max(LEAST_ROWS, needed)

    def _next_fit(self) -> float:
        first, fitted = min(self._enough_rows(), self._memory()), self.offered_at_fit
        due = max(first, GROWTH * fitted, min(self.policy.first_fit, self.reservoir.capacity))
        if self.policy.follow_closely:  # but a regression on too few rows is slow, and says little
            due = max(CLOSE_GROWTH * fitted, min(first, GROWTH * fitted) * (self.task == "regression"))
        return min(due, max(fitted + self._memory() / 2, first * (not self.policy.follow_closely)))

    def refit(self, device: torch.device, least_new_share: float = LEAST_NEW_SHARE) -> None:
        """Fit the stored rows, if more than this share of them are new."""
        overrules = self._is_surprised() or self._memory() < math.inf or len(self.reservoir) < self.reservoir.capacity
        self.offered_at_fit, self.surprise, verified = self.offered, 0.0, self.policy.verified
        previous = self.current_fit()
        current = previous is not None and previous.verified == verified
        changed = (
            len(self.reservoir.keys ^ set(self.fit.keys.tolist())) if self.fit and current else len(self.reservoir)
        )
        if changed <= least_new_share * len(self.reservoir):
            return
        rows = self.reservoir.rows()
        if self.fit and self._memory() < math.inf and len(rows.keys) < min(len(self.fit.keys), self._enough_rows()):
            return  # a short batch is better judged by the last fit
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
            if groups is not None:  # a token that recurs would join all its sequences into one group
                _, copy_of, copies = row_hashes(rows.X).to(CPU).unique(return_inverse=True, return_counts=True)
                groups = groups.where(copies[copy_of] == 1, max(numbers) + 1 + copy_of)
            about = AboutRows(verified=answers or None, groups=groups, row_ids=row_ids)
        device = self.policy.device or device  # type: ignore[assignment]
        y = rows.y.squeeze(1)
        result, self.doubts, _ = run(rows.X, y, self.options, about, task=self.task, progress=False, device=device)
        if self.policy.by_number and min(numbers) >= 0 and len(numbers) > 1.5 * len(set(numbers)):
            self.doubts.append(FitWarning(warnings.SAME_NUMBERS))
        self.use(fit := StoredFit(result, rows.keys, rows.numbers, verified))
        self.revision += overrules or previous is None
        if previous is not None:
            self.rejections = (self.rejections + 1) * warnings.rejects_newest_rows(previous, fit)
            self.stream_doubts = warnings.of_stream(previous, rows, self.rejections * (self.policy.memory is None))

    def use(self, fit: StoredFit) -> None:
        self.fit, self.outdated = fit, False

    def take_doubts(self) -> list[FitWarning]:
        """Return each warning once. Those of the fit wait until all the rows were seen, as early ones would mislead."""
        doubts, self.stream_doubts = self.stream_doubts, []
        if self.has_seen_all:
            doubts, self.doubts = doubts + self.doubts, []
        return doubts

    def state(self) -> dict[str, Any]:
        fit, reservoir = self.fit, self.reservoir
        settings = {"task": self.task, "features": self.features, "outputs": self.outputs}
        state = {
            "settings": settings | {"intercept": self.options.fit_intercept, "seed": self.options.seed},
            "rows": reservoir.rows()._asdict() if reservoir.parts else None,
            "arrivals": (dict(reservoir.arrivals), reservoir.clock, reservoir.oldest),
            "opinion": fit
            and {"result": storage.encode(fit.result.task, vars(fit.result)), "keys": fit.keys, "numbers": fit.numbers},
            "holds_mixed": reservoir.holds_mixed,
        }
        return storage.without_float64(state | {name: getattr(self, name) for name in _SAVED})

    @classmethod
    def from_state(cls, state: dict[str, Any], options: Options | None = None) -> Self:
        """Return the filter that `state` saved, in any format. `options` replace the saved ones."""
        state = storage.with_float64(state)
        task, features, outputs, intercept, seed = storage.plain(list(state["settings"].values()))
        own = cls(
            task, features, outputs, options or Options(fit_intercept=intercept or task != "regression", seed=seed)
        )
        if state["rows"] is not None:
            own.reservoir.add(Seen(**{name: part.to(CPU) for name, part in state["rows"].items()}))
            own.reservoir.rows()
            arrivals, own.reservoir.clock, own.reservoir.oldest = state.get("arrivals", ({}, 0, 0))
            own.reservoir.arrivals = dict(arrivals)
            own.reservoir.holds_mixed = state.get("holds_mixed", False)
        if (saved := state["opinion"]) is not None:
            result = cast(AnyResult, storage.decode(saved["result"], "The checkpoint").to(CPU))
            own.use(StoredFit(result, saved["keys"].to(CPU), saved["numbers"].to(CPU), {}))
            own.offered_at_fit = int(state.get("next_fit", 0) / GROWTH)  # which is how older formats held it
        vars(own).update(storage.plain({name: state[name] for name in _SAVED if name in state}))
        return own

    def _keys(self, X: Tensor, y: Tensor, numbers: np.ndarray | None, hashes: Tensor | None) -> np.ndarray:
        """A row is known by its label, its number if it has one, and its features unless that number names it."""
        keys = row_hashes(y).numpy() if y.is_floating_point() else y.numpy()[:, 0] * SPREADER
        if numbers is None or not self.policy.by_number:
            keys += (row_hashes(X) if hashes is None else hashes).to(CPU).numpy()
        keys = (keys if numbers is None else keys + numbers) * SPREADER
        if (verified := self.policy.verified) and numbers is not None:  # the lowest keys are sure of a place
            checked = np.fromiter((number in verified for number in numbers.tolist()), bool, len(keys))
            keys[checked] = np.iinfo(np.int64).min + (keys[checked] & (2**48 - 1))
        return keys


_COUNTS = ("offered", "offered_at_fit", "surprise", "revision", "rejections")
_SAVED = (*_COUNTS, "has_seen_all", "outdated", "numbers_clash", "cautious")
