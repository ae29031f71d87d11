"""One sitting at the review page: which row each tab shows, the answers, and the refits behind them."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from ..folder.answers import AnswerFile
from ..folder.rows import Rows, as_matrix, given_labels
from ..messages import Refusal
from ..reading.cells import new_class
from ..templates import FIGURES

# With up to this many classes, every one has a number key. With more, the likeliest few have.
NUMBER_KEYS, CANDIDATES = 9, 6
# A refit starts after this many answers, or after a pause of this many seconds.
REFIT_ANSWERS, REFIT_PAUSE = 10, 2.0
# A row is kept for the tab that shows it until the tab has been silent for this many seconds.
LEASE_SECONDS = 90.0


class Fit:
    """A result, in the plain form that the page needs. Nothing here waits for torch."""

    def __init__(self, rows: Rows, answers: dict[int, Any]) -> None:
        self.answers = answers
        self.result, self.warnings = rows.fit(answers)
        self.classes, self.given = self.result.classes.tolist(), given_labels(self.result)
        self.suggested = self.result.suggested_index.tolist()
        self.queue = self.result.to_verify(len(rows)).tolist()
        self.weight, self.bias = (part.float().cpu().numpy() for part in (self.result.weight, self.result.bias))
        audit = self.result.audit
        self.audit = audit and {"rows": audit.rows, **{name: asdict(getattr(audit, name)) for name in FIGURES}}


class Session:
    """`on_fit` gets each new result, its warnings and the history of the audit. It runs in the background."""

    def __init__(
        self,
        rows: Rows,
        file: AnswerFile,
        on_fit: Callable[[Any, list[str], list[Any]], None] | None = None,
        history: list[Any] | None = None,
    ) -> None:
        self.rows, self.file, self.on_fit, self.history = rows, file, on_fit, history or []
        self.features = as_matrix(rows.X)
        self.answers = file.read_and_report()
        self.leases: dict[str, tuple[int, float]] = {}
        self.answered: dict[str, list[int]] = defaultdict(list)  # by tab, for undo
        self.lock, self.changed, self.finished = threading.RLock(), threading.Event(), threading.Event()
        self.unfitted, self.fitting, self.problem = 0, False, ""
        self.reported = on_fit is None  # whether `on_fit` has had the last result
        self.refit(report=False)

    def refit(self, report: bool = True) -> None:
        with self.lock:
            answers, self.unfitted, self.fitting = dict(self.answers), 0, True
        try:
            self.fit = fit = Fit(self.rows, answers)
            earlier = [point for point in self.history if point["answers"] < len(answers)]
            self.history = earlier + ([{"answers": len(answers), **fit.audit}] if fit.audit else [])
            if self.on_fit and report:
                self.reported = False
                self.on_fit(fit.result, fit.warnings, self.history)
                self.reported = True
        finally:
            self.fitting = False

    def refit_until_finished(self) -> None:
        while not self.finished.is_set():
            paused = not self.changed.wait(REFIT_PAUSE)
            self.changed.clear()
            if self.unfitted >= (1 if paused else REFIT_ANSWERS) and not self.finished.is_set():
                try:
                    self.refit()
                    self.problem = ""
                except Exception as error:  # the review can go on, and the answers are safe
                    self.problem = f"The last refit or its outputs failed, but every answer is saved: {error}"

    def finish(self) -> None:
        self.finished.set()
        self.changed.set()

    def status(self, tab: str) -> dict[str, Any]:
        with self.lock:
            if tab in self.leases:
                self.leases[tab] = self.leases[tab][0], time.monotonic()
            return {
                "answers": len(self.answers),
                "fitting": self.fitting or self.unfitted > 0,
                "audit": self.fit.audit,
                "history": self.history[:: len(self.history) // 100 + 1][:-1] + self.history[-1:],
                "warnings": [*self.fit.warnings, *filter(None, [self.problem])],
            }

    def view(self, tab: str) -> dict[str, Any]:
        """Return all that this tab shows. A row's given label is no part of it, until the row is answered."""
        with self.lock:
            row, upcoming = self._rows_for(tab)
            last = self.answered[tab][-1] if self.answered[tab] else None
            known = last is not None and last in self.answers
            return self.status(tab) | {
                "row": None if row is None else self._describe(row),
                "upcoming": upcoming if upcoming is not None and self._is_picture(upcoming) else None,
                "classes": [str(label) for label in self.classes()],
                "last": {"answer": self.answers[last], "given": self.fit.given[last]}
                if known and last is not None
                else None,
            }

    def answer(self, tab: str, row: int, name: str | None) -> None:
        """Record an answer, or `None` for "could not tell". If it cannot be saved, this raises and nothing changes."""
        if not 0 <= row < len(self.rows) or not self.rows.keys["content"][row]:
            raise Refusal(f"The row must be one of the data's, got {row}.")
        with self.lock:
            label = None if name is None else new_class(name, self.classes())
            if label is not None and label not in self.classes():  # a new name may be one that `--rename` changes
                label = self.file.as_class(label)
            self.file.add({row: label}, "page")
            self.answers |= dict.fromkeys(self.file.same_as(row), label)
            self.answered[tab] = [*(other for other in self.answered[tab] if other != row), row]
            self._note_change()

    def undo(self, tab: str) -> None:
        """Take back this tab's last answer, and show its row again."""
        with self.lock:
            if self.answered[tab]:
                row = self.answered[tab][-1]
                self.file.undo(row)
                self.answered[tab].pop()
                for copy in self.file.same_as(row):
                    self.answers.pop(copy, None)
                self.leases[tab] = row, time.monotonic()
                self._note_change()

    def classes(self) -> list[Any]:
        return sorted({*self.fit.classes, *self.answers.values()} - {None})

    def _note_change(self) -> None:
        self.unfitted += 1
        self.changed.set()

    def _rows_for(self, tab: str) -> tuple[int | None, int | None]:
        """Return the row that this tab shows, and the one that it will probably show next."""
        now = time.monotonic()
        taken = {row for row, seen in self.leases.values() if now - seen < LEASE_SECONDS}
        free = (row for row in self.fit.queue if row not in self.answers and row not in taken)
        own = self.leases.get(tab, (None, now))[0]
        if own is None or own in self.answers:
            own = next(free, next((row for row in taken if row not in self.answers), None))
        if own is not None:
            self.leases[tab] = own, now
        return own, next(free, None)

    def _is_picture(self, row: int) -> bool:
        return not isinstance(self.rows.shown[row], str | None)

    def _describe(self, row: int) -> dict[str, Any]:
        """The candidates are in the classes' own order, so that none stands out as the given one."""
        fit, candidates, shown = self.fit, self.classes(), self.rows.shown[row]
        if len(candidates) > NUMBER_KEYS:
            likeliest = np.argsort(-(np.einsum("cf,f->c", fit.weight, self.features[row]) + fit.bias))[:CANDIDATES]
            ranked = [fit.given[row], fit.classes[fit.suggested[row]], *(fit.classes[index] for index in likeliest)]
            candidates = sorted([label for label in dict.fromkeys(ranked) if label is not None][:CANDIDATES])
        name = f"Row {self.rows.number(row):,}" + (
            f", id {self.rows.keys['id'][row]}" if "id" in self.rows.keys else ""
        )
        text = shown if isinstance(shown, str) else None
        return {
            "number": row,
            "name": name,
            "text": text,
            "picture": self._is_picture(row),
            "candidates": list(map(str, candidates)),
        }
