"""The fit behind the page. It is renewed in the background, and the outputs are written after it."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from ..folder.answers import AnswerFile
from ..folder.rows import Answers, ReviewRows, alternative_labels, given_labels, suggested_labels
from ..folder.warnings import in_plain_words
from ..messages import reason_for
from ..templates import FIGURES

# A refit starts after this many answers, or after a pause of this many seconds.
REFIT_ANSWERS, REFIT_PAUSE = 10, 2.0
# It gets a result, its warnings and the history of the audit, and returns the names of the files that it wrote.
Writer = Callable[[Any, list[str], list[Any]], list[str]]


class Suspect(NamedTuple):
    row: int
    given: Any
    likely: Any


class PageFit:
    """A result, in the plain form that the page needs. Nothing here waits for torch."""

    def __init__(self, rows: ReviewRows, answers: Answers, picked: set[int]) -> None:
        self.result, self.warnings = result, warnings = rows.fit(answers, picked)
        self.plain_warnings = in_plain_words(warnings)
        self.classes, self.given = result.classes.tolist(), given_labels(result)
        self.suggested, self.alternative = suggested_labels(result), alternative_labels(result)
        self.queue = result.to_verify(len(rows)).tolist()
        self.fair_order = rows.fair_order.tolist() if picked else []
        self.to_recheck = [row for row in result.to_recheck(len(rows)).tolist() if row not in picked]
        self.weight, self.bias = (part.float().cpu().numpy() for part in (result.weight, result.bias))
        audit = result.audit
        self.audit = audit and {"rows": audit.rows, **{name: asdict(getattr(audit, name)) for name in FIGURES}}

        # The largest groups come first. A group starts with its likeliest mistake, and the sort keeps that.
        unchecked = [row for row in result.suspects().tolist() if row not in answers and row not in rows.known]
        suspects = [Suspect(row, self.given[row], self.alternative[row]) for row in unchecked]
        ranks = {pair: rank for rank, (pair, _) in enumerate(Counter(own[1:] for own in suspects).most_common())}
        self.suspects = sorted(suspects, key=lambda own: ranks[own[1:]])


class Fits:
    """`lock` guards the answers in `file`. `problem` says why the last refit or its outputs failed."""

    def __init__(self, rows: ReviewRows, file: AnswerFile, lock: Any, write: Writer | None, history: list[Any]) -> None:
        self.rows, self.file, self.lock, self.write, self.history = rows, file, lock, write, history
        self.changed, self.stopped, self.working = threading.Event(), threading.Event(), threading.Lock()
        self.changes, self.fitted, self.problem = 0, 0, ""
        self.written: list[str] | None = None  # the files that hold the latest fit
        self._refit()

    @property
    def is_behind(self) -> bool:
        return self.changes > self.fitted

    def note_change(self) -> None:
        self.changes += 1
        self.changed.set()

    def catch_up(self) -> list[str]:
        """Fit every answer so far, write the outputs, and return their names."""
        with self.working:
            try:
                if self.is_behind:
                    self._refit()
                if self.written is None:
                    fit = self.latest
                    self.written = self.write(fit.result, fit.warnings, self.history) if self.write else []
            except Exception as error:
                self.problem = f"Every answer is saved, but the outputs are not up to date. {reason_for(error)}"
                raise
            self.problem = ""
            return self.written

    def run_until_stopped(self) -> None:
        tried = 0
        while not self.stopped.is_set():
            paused = not self.changed.wait(REFIT_PAUSE)
            self.changed.clear()
            if self.changes - tried >= (1 if paused else REFIT_ANSWERS) and not self.stopped.is_set():
                tried = self.changes
                try:
                    self.catch_up()
                except Exception:  # the page shows the problem, and the review can go on
                    continue

    def stop(self) -> None:
        self.stopped.set()
        self.changed.set()

    def _refit(self) -> None:
        with self.lock:
            answers, picked, changes = self.file.labels(), self.file.picked(), self.changes
        self.latest = fit = PageFit(self.rows, answers, picked)
        earlier = [point for point in self.history if point["answers"] < len(answers)]
        self.history = earlier + ([{"answers": len(answers), **fit.audit}] if fit.audit else [])
        self.fitted, self.written = changes, None
