"""One sitting at the review page: what each tab is asked, and what it may store."""

import threading
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..folder.answers import OPENED, PAGE, SUSPECTS, AnswerFile, as_words
from ..folder.rows import ReviewRows, as_matrix
from ..messages import Refusal, counted
from ..reading.cells import new_class
from .fits import Fits, Suspect, Writer
from .row_locks import RowLocks

# With up to this many classes, every one is offered. With more, the likeliest few are.
NUMBER_KEYS, CANDIDATES = 9, 6
CHECK = "check"


class Sent(NamedTuple):
    """An answer from a tab. `name` is `None` for "could not tell". `version` is the row's when it was shown."""

    row: int
    name: str | None
    version: int = 0  # that of a row which has had no answer


class Listed(NamedTuple):
    """The order in which a tab lists the suspects, and where its page starts. A refit must make it skip no row."""

    order: list[Suspect]
    start: int


class Action(NamedTuple):
    """What one action stored, for undoing it: the version that it gave each of its rows, and what was in sight."""

    versions: dict[int, int]
    in_turn: bool
    summary: dict[str, Any]
    listed: Listed | None


class Conflict(Refusal):
    """A row was answered elsewhere after it was shown. `details` let the reviewer choose between the two."""

    def __init__(self, message: str, **details: Any) -> None:
        super().__init__(message)
        self.details = details


class Session:
    """`file` has been read. `write` runs in the background."""

    def __init__(
        self, rows: ReviewRows, file: AnswerFile, write: Writer | None = None, history: list[Any] | None = None
    ) -> None:
        self.rows, self.file, self.features = rows, file, as_matrix(rows.X)
        self.lock, self.finished = threading.RLock(), threading.Event()
        self.fits = Fits(rows, file, self.lock, write, history or [])
        self.locks = RowLocks(rows, file, self.can_show)
        self.copies = Counter(self.locks.identities)
        self.steps: dict[str, dict[str, list[Action]]] = defaultdict(lambda: defaultdict(list))  # by tab and view
        self.listed: dict[str, Listed] = {}
        self.shown_marks: dict[tuple[str, int], int] = {}  # by tab and row, the version that it was last told of
        self.changed_pictures = set[int]()

    def finish(self) -> dict[str, Any]:
        """End the sitting once the outputs hold every answer. If they cannot be written, it goes on."""
        try:
            while True:
                written = self.fits.catch_up()
                with self.lock:
                    if not self.fits.is_behind:
                        self.finished.set()
                        break
        except Exception as error:
            raise Refusal(f"{self.fits.problem} Then press Finish again.") from error
        answers = self.file.standing
        # A second look that differs replaces nothing, and no third has settled it.
        unsettled = {own.line: row for row, own in answers.items() if len(own.looks) == len(set(own.looks)) == 2}
        looks = [[self.name(row), *map(as_name, answers[row].looks)] for row in unsettled.values()]
        return {"answers": len(answers), "saved": str(self.file.path), "written": written, "unsettled": looks}

    def status(self, tab: str) -> dict[str, Any]:
        with self.lock:
            self.locks.renew(tab)
            fits, history = self.fits, self.fits.history
            notice = (
                f"Skipped {counted(len(self.changed_pictures), 'picture')} that had been moved or changed since the "
                "fit. Finish, and run the fit again: your answers are kept."
            )
            problems = filter(None, [fits.problem, notice * bool(self.changed_pictures)])
            return {
                "answers": len(self.file.standing),
                "fitting": fits.is_behind and not fits.problem,
                "audit": fits.latest.audit,
                "history": history[:: len(history) // 100 + 1][:-1] + history[-1:],
                "warnings": [*problems, *fits.latest.plain_warnings],
            }

    def view(self, tab: str) -> dict[str, Any]:
        """Return the row that this tab is asked, without its label, and with any answer that it would replace."""
        with self.lock:
            row, upcoming = self.locks.rows_for(tab, self.fits.latest)
            steps = self.steps[tab][CHECK]
            return self.status(tab) | {
                "row": None if row is None else self.question(row) | self._in_turn(row),
                "upcoming": upcoming if upcoming is not None and self.is_picture(upcoming) else None,
                "elsewhere": row is None and bool(self.locks.held_elsewhere(tab)),
                "classes": [str(label) for label in self.classes()],
                "last": steps[-1].summary if steps else None,
                "undoable": [view for view, own in self.steps[tab].items() if own],
            }

    def answer(self, tab: str, sent: Sent, opened: bool = False, view: str = CHECK) -> None:
        """Store an answer to a row that was asked, or that the reviewer `opened`. If this raises, nothing changed."""
        with self.lock:
            row, label, given = sent.row, self._label(sent), self.fits.latest.given
            before = self.file.standing.get(row)
            if sent.version != self.file.version(sent.row) and before:
                if self.file.unseen({row: label}, seen={}):
                    theirs = as_words(before.label)
                    message = f"Your answer is not saved yet: another tab has answered this row with {theirs}."
                    raise Conflict(message, version=self.file.version(row), theirs=as_name(before.label))
                # Another tab's equal answer is stored again, so that its Undo cannot take this one away.
                if self._is_own(tab, row) and (opened or not before.picked):
                    return
            if before and before.looks and not opened and self.locks.holds(tab, row):
                self.file.add_look(row, label, given)
            else:
                is_mended = opened or (before is not None and not before.picked)
                self.file.add({row: label}, OPENED if is_mended else PAGE, given)
            summary = {"answer": label, "given": given[row], "copies": self._other_copies(row)}
            summary |= {"stands": as_name(now)} if (now := self.file.standing[row].label) != label else {}
            self._note(tab, view, [row], not opened, summary)

    def answer_suspects(self, tab: str, sent: list[Sent], view: str = CHECK) -> dict[str, Any]:
        """Store marks. A row keeps an answer that this tab has not seen. A name of `None` takes a mark away."""
        with self.lock:
            classes, standing = self.classes(), self.file.standing
            labels = {own.row: self._label(own, classes) for own in sent}
            first = {self.locks.identities[row]: row for row in labels}
            if any(labels[row] != labels[first[self.locks.identities[row]]] for row in labels):
                raise Refusal("Copies of one row must have the same answer.")
            changed = [row for row in first.values() if labels[row] != self.file.label_of(row)]
            free = [
                row
                for row in changed
                if row not in standing or self.shown_marks.get((tab, row)) == self.file.version(row)
            ]
            if marked := {row: labels[row] for row in free if labels[row] is not None}:
                self.file.add(marked, SUSPECTS, self.fits.latest.given)
            for row in set(free) - marked.keys():
                self.file.remove(row)
            if free:
                self._note(tab, view, free, False, {"saved": len(free)})
            return {"saved": len(marked), "differing": len(changed) - len(free), "marks": self._marks(tab, labels)}

    def _marks(self, tab: str, rows: Collection[int]) -> dict[int, str | None]:
        self.shown_marks |= {(tab, row): self.file.version(row) for row in rows}
        return {row: as_name(self.file.label_of(row)) for row in rows}

    def remove(self, tab: str, sent: Sent, view: str = CHECK) -> None:
        with self.lock:
            if sent.row not in self.file.standing or sent.version != self.file.version(sent.row):
                raise Refusal("Nothing was removed, as another tab has changed this row's answer. Open it again.")
            self.file.remove(sent.row)
            self._note(tab, view, [sent.row], False, {"removed": True})

    def undo(self, tab: str, view: str = CHECK) -> dict[str, Any]:
        """Take back this tab's last action in this view, but never what has been stored elsewhere since. Name it."""
        with self.lock:
            if not (steps := self.steps[tab][view]):
                return {}
            step = steps[-1]
            rows = [row for row, version in step.versions.items() if self.file.version(row) == version]
            if rows:
                self.file.take_back(rows)
                self.fits.note_change()
            steps.pop()
            if not rows:
                raise Refusal("Nothing was undone, as that answer has been changed in another tab or view since.")
            if step.listed:
                self.listed[tab] = step.listed
            if step.in_turn:
                self.locks.hold(tab, rows[0])
            now = self.file.standing.get(rows[0])
            undone = (
                f"{self.rows.name(rows[0])} has {f'the answer {as_words(now.label)}' if now else 'no answer'} again"
            )
            undone = undone if len(rows) == 1 else f"the last change to {counted(len(rows), 'row')}"
            return {"undone": f"Undone: {undone}.", "marks": self._marks(tab, rows)}

    def classes(self) -> list[Any]:
        return sorted({*self.fits.latest.classes, *(answer.label for answer in self.file.standing.values())} - {None})

    def check_row(self, row: int) -> None:
        """Refuse a row that is not the data's, or whose picture is no longer the one that was fitted."""
        if not 0 <= row < len(self.rows) or not self.rows.keys["content"][row]:
            raise Refusal(f"The row must be one of the data's, got {row}.")
        self.rows.picture(row)

    def can_show(self, row: int) -> bool:
        if row not in self.changed_pictures:
            try:
                self.rows.picture(row)
            except Refusal:
                self.changed_pictures.add(row)
        return row not in self.changed_pictures

    def is_picture(self, row: int) -> bool:
        return not isinstance(self.rows.shown[row], str | None)

    def question(self, row: int) -> dict[str, Any]:
        """The candidates are in the classes' own order, so that none stands out as the given one."""
        fit, candidates, shown = self.fits.latest, self.classes(), self.rows.shown[row]
        if len(candidates) > NUMBER_KEYS:
            likeliest = np.argsort(-(np.einsum("cf,f->c", fit.weight, self.features[row]) + fit.bias))[:CANDIDATES]
            earlier = self.file.standing[row].looks if row in self.file.standing else ()
            ranked = [*earlier, fit.given[row], fit.suggested[row], fit.alternative[row]]
            ranked += [fit.classes[index] for index in likeliest]
            candidates = sorted([label for label in dict.fromkeys(ranked) if label is not None][:CANDIDATES])
        return {
            "number": row,
            "version": self.file.version(row),
            "again": row in self.file.standing,
            "text": shown if isinstance(shown, str) else None,
            "picture": self.is_picture(row),
            "candidates": list(map(str, candidates)),
        }

    def name(self, row: int, with_file: bool = True) -> str:
        name, copies = self.rows.name(row), self._other_copies(row)
        name = name if with_file else name.removesuffix(f", {self.rows.file_name(row)}")
        return f"{name} · with {counted(copies, 'identical row')}" if copies else name

    def _other_copies(self, row: int) -> int:
        return self.copies[self.locks.identities[row]] - 1

    def _in_turn(self, row: int) -> dict[str, Any]:
        """A picture's folder is often its label. A second look replaces nothing, so it alone is blind to the first."""
        before = self.file.standing.get(row)
        earlier = () if not before or len(before.looks) == 1 else before.looks or (before.label,)
        return {"name": self.name(row, with_file=False), "earlier": list(map(as_name, earlier))}

    def _label(self, sent: Sent, classes: list[Any] | None = None) -> Any:
        if self.finished.is_set():
            raise Refusal("The review has been finished, so that was not saved.")
        self.check_row(sent.row)
        if not self.rows.is_fitted(sent.row):
            raise Refusal(
                f"{self.rows.name(sent.row)} was left out of the fit, so it takes no answer. The report says why."
            )
        if sent.name is None:
            return None
        classes = classes or self.classes()
        label = new_class(sent.name, classes)
        return label if label in classes else self.file.as_class(label)  # `--rename` may change a new name

    def _is_own(self, tab: str, row: int) -> bool:
        version = self.file.version(row)
        return any(step.versions.get(row) == version for own in self.steps[tab].values() for step in own)

    def _note(self, tab: str, view: str, rows: list[int], in_turn: bool, summary: dict[str, Any]) -> None:
        versions = {row: self.file.version(row) for row in rows}
        self.steps[tab][view].append(Action(versions, in_turn, summary, self.listed.get(tab)))
        self.fits.note_change()


def as_name(label: Any) -> str | None:
    return None if label is None else str(label)
