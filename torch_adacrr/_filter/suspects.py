"""The suspects among the rows that the reservoir has no room for."""


class OutsideSuspects:
    """Row numbers with their suspicion. The latest changes are held apart, so that processes can pool them."""

    def __init__(self, flagged: dict[int, float] | None = None) -> None:
        self.flagged = flagged or {}
        self.changes: dict[int, float | None] = {}

    def note(self, numbers: list[int], kept: list[bool], suspicion: list[float]) -> None:
        for number, is_kept, value in zip(numbers, kept, suspicion, strict=True):
            if not is_kept or number in self.flagged or number in self.changes:
                self.changes[number] = None if is_kept else value

    def current(self) -> dict[int, float]:
        return {number: value for number, value in {**self.flagged, **self.changes}.items() if value is not None}

    def pool(self, changes_by_process: list[dict[int, float | None]]) -> None:
        self.changes = {number: value for changes in changes_by_process for number, value in changes.items()}
        self.flagged, self.changes = self.current(), {}
