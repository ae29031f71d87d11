"""Which row each tab is asked next. A row, with its copies, is held by one tab at a time."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..folder.answers import AnswerFile
from ..folder.keys import identities
from ..folder.rows import ReviewRows
from .fits import PageFit

# A row is kept for the tab that shows it until the tab has been silent for this many seconds.
LEASE_SECONDS = 90.0
# There is a second look for one answer in this many. It waits until this many other answers lie in between.
ANSWERS_PER_LOOK, LOOK_AFTER = 3, 20


class Lease(NamedTuple):
    row: int
    version: int  # of the row's answer when it was handed out
    heard: float


class RowLocks:
    """`can_show` says whether a row can be shown as it was fitted."""

    def __init__(self, rows: ReviewRows, file: AnswerFile, can_show: Callable[[int], bool]) -> None:
        self.rows, self.file, self.can_show = rows, file, can_show
        self.identities = identities(rows.keys)
        self.leases: dict[str, Lease] = {}

    def hold(self, tab: str, row: int) -> None:
        self.leases[tab] = Lease(row, self.file.version(row), time.monotonic())

    def renew(self, tab: str) -> None:
        if tab in self.leases:
            self.leases[tab] = self.leases[tab]._replace(heard=time.monotonic())

    def holds(self, tab: str, row: int) -> bool:
        """Return whether the tab was handed this row, and nobody has answered it since."""
        return tab in self.leases and self.leases[tab][:2] == (row, self.file.version(row))

    def held_elsewhere(self, tab: str) -> set[str]:
        now = time.monotonic()
        return {
            self.identities[lease.row]
            for other, lease in self.leases.items()
            if other != tab and now - lease.heard < LEASE_SECONDS and self.holds(other, lease.row)
        }

    def rows_for(self, tab: str, fit: PageFit) -> tuple[int | None, int | None]:
        """Return the row that this tab shows, and the one that it will probably show next."""
        lease, taken = self.leases.pop(tab, None), self.held_elsewhere(tab)
        kept = [lease.row] if lease and lease.version == self.file.version(lease.row) else []

        def free(rows: Iterator[int]) -> int | None:
            return next((row for row in rows if self.identities[row] not in taken and self.can_show(row)), None)

        waiting = self._waiting(fit, taken)
        own = free(iter(kept))
        if (own := free(waiting) if own is None else own) is None:
            return None, None
        self.hold(tab, own)
        taken.add(self.identities[own])
        return own, free(waiting)

    def _waiting(self, fit: PageFit, taken: set[str]) -> Iterator[int]:
        standing = self.file.standing
        # A picked row joins the fair sample only by being asked, like any other, when the fair order reaches it.
        for row in fit.fair_order:
            if row in standing:
                if standing[row].picked and row not in self.rows.known:
                    yield row
            elif row not in self.rows.known and self.identities[row] not in taken and self.can_show(row):
                break
        asked = {answer.line: row for row, answer in standing.items() if not answer.picked}  # copies count once
        lines = sorted(asked)
        disputed = [row for row in asked.values() if _is_disputed(standing[row].looks)]
        looks = list(disputed)
        if ANSWERS_PER_LOOK * (1 + sum(len(standing[row].looks) > 1 for row in asked.values())) <= len(asked):
            likeliest = [row for row in fit.to_recheck if row in standing][: len(asked) // ANSWERS_PER_LOOK]
            looks += [row for row in likeliest if len(standing[row].looks) == 1]
        if len(lines) > LOOK_AFTER and len(standing[asked[lines[-1]]].looks) < 2:
            yield from (row for row in looks if standing[row].line < lines[-LOOK_AFTER])
        yield from (row for row in fit.queue if row not in standing)
        yield from disputed  # nothing else is left to put in between


def _is_disputed(looks: tuple[object, ...]) -> bool:
    return len(looks) == 2 and looks[1] not in (None, looks[0])
