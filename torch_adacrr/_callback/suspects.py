"""The suspects among the rows that the reservoir has no room for."""

import math


class OutsideSuspects:
    """Row numbers with their suspicion. The latest changes are held apart, so that processes can pool them."""

    def __init__(self, flagged: dict[int, float] | None = None) -> None:
        self.flagged = flagged or {}
        self.changes: dict[int, float | None] = {}

    def note(self, numbers: list[int], suspicion: list[float]) -> None:
        """The suspicion of a row that is kept is minus infinity."""
        for number, value in zip(numbers, suspicion, strict=True):
            if value > -math.inf or number in self.flagged or number in self.changes:
                self.changes[number] = value if value > -math.inf else None

    def current(self) -> dict[int, float]:
        return {number: value for number, value in {**self.flagged, **self.changes}.items() if value is not None}

    def pool(self, changes_by_process: list[dict[int, float | None]]) -> None:
        self.changes = {number: value for changes in changes_by_process for number, value in changes.items()}
        self.flagged, self.changes = self.current(), {}
