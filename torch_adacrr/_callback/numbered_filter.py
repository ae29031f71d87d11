"""The filter with what only the callback needs: the user's row numbers, several runs, and several processes."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._filter.row_filter import Judged, Policy, RowFilter
from .._filter.stored_fit import StoredFit
from .._inputs.batch_labels import Targets
from .._loop.options import Options, Task
from .._results import AnyResult, ClassificationResult, storage
from .._results.verdict import as_columns
from .._rows.group import Group
from .suspects import OutsideSuspects


class NumberedFilter(RowFilter):
    """It also lists the suspects among the rows that are not stored, and knows each verified row's answer."""

    def __init__(self, task: Task, features: int, outputs: int, options: Options) -> None:
        super().__init__(task, features, outputs, options)
        self.outside, self.offered_at_pooling, self.fits = OutsideSuspects(), 0, 0
        self._changes: dict[tuple[int, int], int] = {}  # the suggested class, by row number and given label

    def use(self, fit: StoredFit) -> None:
        super().use(fit)
        self.fits += 1
        if isinstance(result := fit.result, ClassificationResult):
            changed = result.relabelled.to(CPU)
            given, suggested = (
                part.to(CPU)[changed].tolist() for part in (result.classes[result.given_index], result.suggested)
            )
            self._changes = dict(zip(zip(fit.numbers[changed].tolist(), given, strict=True), suggested, strict=True))

    def judge(self, X: Tensor, labels: Targets, numbers: np.ndarray | None, hashes: Tensor | None = None) -> Judged:
        found = super().judge(X, labels, numbers, hashes)
        if numbers is not None and not labels.mixed:
            outside = ~np.isnan(found.suspicion)
            self.outside.note(numbers[outside].tolist(), found.suspicion[outside].tolist())
        return found._replace(suggested=self._with_answers(found.suggested, numbers))

    def suggested_by_number(self, given: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the class that each row should train under, as far as the rows' numbers alone show it."""
        changes = {} if self.outdated or self.numbers_clash else self._changes
        rows = zip(numbers.tolist(), given.tolist(), strict=True)
        return self._with_answers(np.array([changes.get(row, row[1]) for row in rows], dtype=np.int64), numbers)

    def knows_numbers(self) -> bool:
        return self.fit is not None and not self.numbers_clash and bool((self.fit.numbers >= 0).all())

    def numbered_result(self) -> AnyResult:
        """Return the last result, with the user's row numbers as its index."""
        assert self.fit is not None
        advice = {"_of_callback": True} if isinstance(self.fit.result, ClassificationResult) else {}
        return replace(self.fit.result, index=self.fit.numbers.tolist(), **advice)  # type: ignore[arg-type]

    def suspects(self) -> Tensor:
        """Return the suspects' row numbers, worst first."""
        assert self.fit is not None
        inside = set(self.fit.numbers.tolist())
        suspicion = {row: value for row, value in self.outside.current().items() if row not in inside}
        suspicion |= self._stored_suspects()
        return torch.tensor(sorted(suspicion, key=lambda row: (-suspicion[row], row)), dtype=torch.int64, device=CPU)

    def begin_run(self, policy: Policy) -> None:
        """What an earlier run of training stored is in doubt until this one brings it again."""
        self.policy, self.has_seen_all, self.offered_at_pooling = policy, False, self.offered
        self.reservoir.unconfirmed = set(self.reservoir.keys)

    def renew(self) -> None:
        """Store the rows afresh, as their features have changed. The suspects stand until they are judged again."""
        known = self._stored_suspects() if self.knows_numbers() else {}
        self.outside, self.offered_at_pooling = OutsideSuspects(self.outside.current() | known), 0
        self.clear()

    def pool(self, group: Group) -> None:
        """Give every process the same stored rows and suspects."""
        if group.size > 1:
            self._merge(group)
            self.offered_at_pooling += sum(group.gather(self.offered - self.offered_at_pooling))
            self.offered = self.offered_at_pooling
        changes, clashes = zip(*group.gather((self.outside.changes, self.numbers_clash)), strict=True)
        self.outside.pool(list(changes))
        self.numbers_clash = any(clashes)

    def drop_unconfirmed(self, group: Group) -> bool:
        """Drop the rows of an earlier run that no process has met again. Return whether there were any."""
        outdated, self.reservoir.unconfirmed = set.intersection(*group.gather(self.reservoir.unconfirmed)), set()
        if outdated:
            own, rows = self.reservoir, self.reservoir.rows()
            own.parts = [rows.take(~torch.isin(rows.keys, torch.tensor(list(outdated), device=CPU)))]
            own.shared, own.keys, own.highest_key = own.parts[: len(own.shared)], own.keys - outdated, math.inf
        return bool(outdated)

    def state(self) -> dict[str, Any]:
        flagged = self.outside.current()
        return super().state() | {
            "flagged_rows": torch.tensor(list(flagged), dtype=torch.int64, device=CPU),
            "flagged_suspicion": storage.without_float64(
                torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU)
            ),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], options: Options | None = None) -> Self:
        own, suspicion = super().from_state(state, options), storage.with_float64(state["flagged_suspicion"])
        own.outside = OutsideSuspects(dict(zip(state["flagged_rows"].tolist(), suspicion.tolist(), strict=True)))
        return own

    def _merge(self, group: Group) -> None:
        """Give every process the same sample. Each sends only its new rows, and twice its fair share at most."""
        own, mine = self.reservoir, []
        if own.parts:
            rows = own.rows()
            new = (~torch.isin(rows.keys, own.shared[0].keys if own.shared else rows.keys[:0])).nonzero()[:, 0]
            mine = [rows.take(new[rows.keys[new].argsort()[: 2 * own.capacity // group.size + 1]])]
        own.parts = own.shared + [part for parts in group.gather(mine) for part in parts]
        own.shared = [own.rows()] if own.parts else []

    def _stored_suspects(self) -> dict[int, float]:
        """Return their suspicion by row number. A sequence is as suspect as its worst token."""
        assert self.fit is not None
        numbers, verdict = self.fit.numbers.tolist(), self.fit.result._verdict()
        worst = (
            as_columns(verdict.suspicion)
            .where(as_columns(verdict.labelled & ~verdict.mask), -torch.inf)
            .amax(1)
            .tolist()
        )
        return {numbers[row]: worst[row] for row in verdict.suspects().flip(0).tolist()}

    def _with_answers(self, labels: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
        """Return the labels with each verified row's answer in place of its own. An ignored row stays ignored."""
        if not self.policy.verified or numbers is None:
            return labels
        answers = np.array([self.policy.verified.get(number) for number in numbers.tolist()], dtype=float)
        return np.where(np.isnan(answers) | (labels < 0), labels, answers).astype(np.int64)
