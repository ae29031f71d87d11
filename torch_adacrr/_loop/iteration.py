"""The loop of a whole regression fit, `iterate`, and the `Monitor` that records the iterations of any fit."""

import sys
from typing import Literal, NamedTuple, Protocol

from torch import Tensor
from tqdm import tqdm

from .._core.warnings import FitWarning

Entry = dict[str, float | str]
Progress = bool | Literal["auto"]


class Outcome(NamedTuple):
    settled: bool
    kept_fraction: float
    loss: float


class Problem(Protocol):
    def residuals(self) -> Tensor:
        """Score every row under the current fit."""

    def select(self, residuals: Tensor) -> Tensor:
        """Choose the cut, and return the mask."""

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        """Refit on the kept rows."""


def iterate(problem: Problem, monitor: "Monitor", stage: str) -> bool:
    """Repeat residuals, mask, update. Return whether the problem settled before the iterations ran out."""
    while len(monitor.history) < monitor.limit:
        residuals = problem.residuals()
        mask = problem.select(residuals)
        outcome = problem.update(residuals, mask)
        monitor.record(stage, outcome)
        if outcome.settled:
            return True
    return False


class Monitor:
    """Counts iterations against the limit, keeps their history and any warnings, and shows the bar."""

    def __init__(self, limit: int, progress: Progress = False) -> None:
        self.limit = limit
        self.history: list[Entry] = []
        self.warnings: list[FitWarning] = []
        self.bar = _open_bar(progress)

    def aside(self, limit: int) -> "Monitor":
        """For iterations that show on the same bar, but are no part of the history."""
        other = Monitor(limit)
        other.bar = self.bar
        return other

    def record(self, stage: str, outcome: Outcome) -> None:
        self.history.append({"stage": stage, "kept_fraction": outcome.kept_fraction, "loss": outcome.loss})
        self.show(f"{stage}, {outcome.kept_fraction:.1%} kept")

    def show(self, text: str) -> None:
        if self.bar is not None:
            changed = text.partition(",")[0] != str(self.bar.postfix).partition(",")[0]
            self.bar.set_postfix_str(text, refresh=changed and self.bar.format_dict["elapsed"] >= self.bar.delay)
            self.bar.update()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()


def _open_bar(progress: Progress) -> tqdm | None:
    """Under "auto", only where someone is watching, and once the fit has taken a while."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not progress or (progress == "auto" and not watched):
        return None
    automatic = progress == "auto"
    return tqdm(desc="torch_adacrr", unit=" steps", delay=1.5 if automatic else 0, leave=not automatic, miniters=1)
