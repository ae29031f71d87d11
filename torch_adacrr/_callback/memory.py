"""What the filter has learnt so far: the rows it keeps, when it refits them, and the rows it suspects."""

from typing import Any

import torch
from torch import Tensor

from .. import _results
from .._data.fingerprint import row_hashes
from .._data.group import Group
from .._fit import run
from .._options import Options
from .._probe.sample import sample_size
from .._torch import CPU
from .._warnings import FitWarning
from .opinion import Opinion
from .reservoir import Reservoir, Seen

# The first fit waits for this many rows per class, or per feature in a regression, and this many in all.
ROWS_PER_CLASS = 20
ROWS_PER_FEATURE = 4
LEAST_ROWS = 128
# Within an epoch, a refit waits until the rows seen have grown this much. All of them then cost about 1.5 of the last.
GROWTH = 3
# No refit during training is worth making for fewer new rows than this share of the reservoir.
LEAST_NEW_SHARE = 0.1
# 2^64 over the golden ratio: multiplying by it spreads consecutive numbers evenly over the keys.
SPREADER = -0x61C8864680B583EB


class Memory:
    def __init__(self, task: str, features: int, outputs: int, intercept: bool, seed: int) -> None:
        self.settings = {"task": task, "features": features, "outputs": outputs, "intercept": intercept, "seed": seed}
        self.task, self.options = task, Options(fit_intercept=intercept, seed=seed)
        regression = task == "regression"
        self.reservoir = Reservoir(sample_size(max(outputs, 2), features))
        self.opinion: Opinion | None = None
        self.doubts: list[FitWarning] = []
        self.next_fit = max(LEAST_ROWS, ROWS_PER_FEATURE * features if regression else ROWS_PER_CLASS * outputs)
        self.offered = self.offered_at_merge = 0
        self.flagged: dict[int, float] = {}  # rows outside the reservoir, by number, with their suspicion
        self.rejudged: dict[int, float | None] = {}  # this epoch's changes to them

    def verdicts(self, X: Tensor, y: Tensor, numbers: Tensor | None, by_number: bool, admit: bool) -> Tensor | None:
        """A `(rows, outputs)` mask on the CPU, or `None` before the first fit. `y` and `numbers` are on the CPU."""
        keys = row_hashes(y) if y.is_floating_point() else y.view(-1) * SPREADER
        if not by_number:
            keys += row_hashes(X).to(CPU)
        keys = (keys if numbers is None else keys + numbers) * SPREADER
        listed = keys.tolist()

        places = self._places(listed)
        if admit and -1 in places:
            self.offered += places.count(-1)
            if new := self.reservoir.admit(listed):
                known = torch.full_like(keys, -1) if numbers is None else numbers
                self.reservoir.add(Seen(keys[new], known[new], X[new].to(CPU), y[new]))
            if self.offered >= self.next_fit:
                self.refit(X.device)
                places = self._places(listed)
        if self.opinion is None:
            return None

        mask = torch.from_numpy(self.opinion.known[places])
        if -1 in places:
            unseen = [row for row, place in enumerate(places) if place < 0]
            mask[unseen], suspicion = (part.to(CPU) for part in self.opinion.judge(X[unseen], y[unseen]))
            if numbers is not None:
                self._note(numbers[unseen].tolist(), mask[unseen].all(1).tolist(), suspicion.tolist())
        return mask

    def end_epoch(self, group: Group, device: torch.device, last: bool = False) -> None:
        """Pool what the processes saw, and refit if it is worth it. After the `last` epoch, any new row is."""
        if group.size > 1:
            self.reservoir.merge(group)
            self.offered = self.offered_at_merge + sum(group.gather(self.offered - self.offered_at_merge))
            self.offered_at_merge = self.offered
        for changes in group.gather(self.rejudged):
            self.flagged = _apply(self.flagged, changes)
        self.rejudged = {}
        self.refit(device, least_new_share=0.0 if last else LEAST_NEW_SHARE)

    def refit(self, device: torch.device, least_new_share: float = LEAST_NEW_SHARE) -> None:
        self.next_fit = max(self.next_fit, GROWTH * self.offered)
        fitted = self.opinion.places.keys() if self.opinion else set()
        if len(self.reservoir.keys - fitted) <= least_new_share * len(self.reservoir):
            return
        rows = self.reservoir.rows()
        finite = rows.X.isfinite().all(1)  # mixed precision overflows now and then
        rows = rows if finite.all() else rows.take(finite)
        enough = rows.y.isfinite().any(0).all() if self.task == "regression" else len(rows.y.unique()) > 1
        if enough:
            y = rows.y.squeeze(1).to(device)
            result, self.doubts = run(rows.X.to(device), y, self.options, task=self.task, progress=False)
            self.opinion = Opinion(result, rows.keys, rows.numbers, self.options.seed)

    def suspects(self) -> Tensor | None:
        """Row numbers, worst first, or `None` where they are not known."""
        assert self.opinion is not None
        result, numbers = self.opinion.result, self.opinion.numbers
        if (numbers < 0).any():
            return None
        inside = set(numbers.tolist())
        suspicion = {row: value for row, value in _apply(self.flagged, self.rejudged).items() if row not in inside}
        mildest_first = result.suspects().flip(0)
        suspicion |= zip(
            numbers[mildest_first.to(CPU)].tolist(), result._suspicion()[mildest_first].tolist(), strict=True
        )
        return torch.tensor(sorted(suspicion, key=lambda row: (-suspicion[row], row)), dtype=torch.int64, device=CPU)

    def state(self) -> dict[str, Any]:
        opinion, flagged = self.opinion, _apply(self.flagged, self.rejudged)
        return {
            "settings": dict(self.settings),
            "rows": self.reservoir.rows()._asdict() if self.reservoir.parts else None,
            "opinion": opinion
            and {"result": opinion.result._state(), "keys": opinion.keys, "numbers": opinion.numbers},
            "offered": self.offered,
            "next_fit": self.next_fit,
            "flagged_rows": torch.tensor(list(flagged), dtype=torch.int64, device=CPU),
            "flagged_suspicion": torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Memory":
        memory = cls(**state["settings"])
        if state["rows"] is not None:
            memory.reservoir.add(Seen(**{name: field.to(CPU) for name, field in state["rows"].items()}))
            memory.reservoir.rows()
        if (saved := state["opinion"]) is not None:
            result = _results.from_state(saved["result"], "The checkpoint")
            memory.opinion = Opinion(result, saved["keys"].to(CPU), saved["numbers"].to(CPU), memory.options.seed)
        memory.offered = memory.offered_at_merge = state["offered"]
        memory.next_fit = state["next_fit"]
        memory.flagged = dict(zip(state["flagged_rows"].tolist(), state["flagged_suspicion"].tolist(), strict=True))
        return memory

    def _places(self, keys: list[int]) -> list[int]:
        places = self.opinion.places if self.opinion else {}
        return [places.get(key, -1) for key in keys]

    def _note(self, numbers: list[int], kept: list[bool], suspicion: list[float]) -> None:
        for number, is_kept, value in zip(numbers, kept, suspicion, strict=True):
            if not is_kept or number in self.flagged or number in self.rejudged:
                self.rejudged[number] = None if is_kept else value


def _apply(flagged: dict[int, float], changes: dict[int, float | None]) -> dict[int, float]:
    return {number: value for number, value in {**flagged, **changes}.items() if value is not None}
