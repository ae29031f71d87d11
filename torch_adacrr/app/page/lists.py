"""The page's lists: the suspects, the earlier answers, and the rows that have some number, id or file name."""

import functools
import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from pathlib import PurePosixPath
from typing import Any

from ..reading.text import fold
from .session import Listed, Session, as_name

PAGE_ROWS, EXCERPT = 48, 400


class Lists:
    def __init__(self, session: Session) -> None:
        self.session, self.rows, self.file = session, session.rows, session.file

    def suspects(self, tab: str, start: int, search: str, fresh: bool) -> dict[str, Any]:
        """Return a page of the unanswered suspects in their groups, from the place `start` in the tab's order."""
        session, wanted = self.session, _words(search)
        with session.lock:
            # A fit that is behind lacks the rows whose answers were just undone.
            is_kept = tab in session.listed and (not fresh or session.fits.is_behind)
            order = session.listed[tab].order if is_kept else session.fits.latest.suspects
            session.listed[tab] = Listed(order, start)
            matches = functools.cache(lambda label: wanted in _words(label))
            seen, waiting = set[str](), []
            for place, own in enumerate(order):
                identity = session.locks.identities[own.row]
                is_new = own.row not in self.file.standing and identity not in seen
                if is_new and (not wanted or matches(own.given) or matches(own.likely)):
                    seen.add(identity)
                    waiting.append((place, own))
            sizes = Counter(own[1:] for _, own in waiting)
            later = [(place, own) for place, own in waiting if place >= start]
            page = list(itertools.islice((pair for pair in later if session.can_show(pair[1].row)), PAGE_ROWS))
            return {
                "total": len(waiting),
                "before": len(waiting) - len(later),
                "next": page[-1][0] + 1 if len(page) == PAGE_ROWS and page[-1] != later[-1] else None,
                "groups": [
                    {
                        "given": str(given),
                        "likely": str(likely),
                        "size": sizes[given, likely],
                        "rows": [self._entry(own.row) for _, own in group],
                    }
                    for (given, likely), group in itertools.groupby(page, lambda pair: pair[1][1:])
                ],
            }

    def answers(self, start: int, search: str) -> dict[str, Any]:
        """Return a page of the answers, the latest first. Each word of `search` must be in the row or its labels."""
        with self.session.lock:
            by_line = {answer.line: (row, answer.label) for row, answer in self.file.standing.items()}
        found, given = [by_line[line] for line in sorted(by_line, reverse=True)], self.session.fits.latest.given
        if words := _words(search).split():
            texts = (f"{self.rows.name(row)} {label} {given[row]} {self._text(row)}" for row, label in found)
            found = [own for own, text in zip(found, map(_words, texts), strict=True) if all(w in text for w in words)]
        return self._page([row for row, _ in found], start)

    def find(self, start: int, search: str) -> dict[str, Any]:
        """Return the rows that have this number, id or file name. The file's folder and ending may be left out."""
        wanted = fold(search)
        number = wanted.removeprefix("row ").replace(",", "")
        found = {*self._names.get(wanted, ()), *self._names.get(wanted.removeprefix("id "), ())}
        found |= {row for row in self._names.get(number, ()) if str(self.rows.number(row)) == number}
        return self._page(sorted(row for row in found if self.rows.keys["content"][row]), start)

    def open(self, row: int) -> dict[str, Any]:
        with self.session.lock:
            self.session.check_row(row)
            return self._entry(row) | self.session.question(row)

    @functools.cached_property
    def _names(self) -> dict[str, list[int]]:
        names, ids = defaultdict(list), self.rows.keys.get("id")
        for row in range(len(self.rows)):
            names[str(self.rows.number(row))].append(row)
            if ids:
                names[fold(ids[row])].append(row)
            if file := fold(self.rows.file_name(row)):
                for name in {file, PurePosixPath(file).name, PurePosixPath(file).stem}:
                    names[name].append(row)
        return names

    def _page(self, rows: list[int], start: int) -> dict[str, Any]:
        with self.session.lock:
            return {
                "total": len(rows),
                "before": start,
                "next": start + PAGE_ROWS if start + PAGE_ROWS < len(rows) else None,
                "rows": [self._entry(row) for row in rows[start : start + PAGE_ROWS]],
            }

    def _entry(self, row: int) -> dict[str, Any]:
        answer, given, text = self.file.standing.get(row), self.session.fits.latest.given[row], self._text(row)
        return {
            "number": row,
            "name": self.session.name(row),
            "text": text[:EXCERPT] + "…" * (len(text) > EXCERPT),
            "picture": self.session.is_picture(row),
            "given": as_name(given),
            "votes": self.rows.describe_votes(row),
            "answer": answer
            and {
                "label": as_name(answer.label),
                "looks": list(map(as_name, answer.looks)),
                "source": answer.saved.get("source"),
                "time": answer.saved.get("time"),
            },
        }

    def _text(self, row: int) -> str:
        shown = self.rows.shown[row]
        return shown if isinstance(shown, str) else ""


def _words(text: Any) -> str:
    """Return the text as it is searched: without its case or its accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(text))).casefold().replace("_", " ").strip()
