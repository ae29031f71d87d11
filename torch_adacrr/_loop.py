"""The AdaCRR loop. Every fit in the package, of either task, is a `Problem` run through `iterate`."""

import sys
from typing import NamedTuple, Protocol

from torch import Tensor
from tqdm import tqdm

from . import _buckets, functional
from ._torch import seeded
from ._warnings import FitWarning

# A fit that ends sooner than this shows no bar under progress="auto".
QUIET_SECONDS = 1.5

Record = dict[str, float | str]


class Outcome(NamedTuple):
    settled: bool
    kept_fraction: float
    loss: float


class Problem(Protocol):
    def residuals(self) -> Tensor:
        """Score every row under the current fit."""

    def select(self, residuals: Tensor) -> Tensor:
        """Choose the cut, and mask with `mask_at`."""

    def update(self, residuals: Tensor, mask: Tensor) -> Outcome:
        """Refit on the kept rows."""


def iterate(problem: Problem, monitor: "Monitor", stage: str) -> bool:
    """Repeat residuals, mask, update. Return whether the problem settled before the iterations ran out."""
    while monitor.remaining > 0:
        residuals = problem.residuals()
        mask = problem.select(residuals)
        outcome = problem.update(residuals, mask)
        monitor.record(stage, outcome)
        if outcome.settled:
            return True
    return False


def mask_at(residuals: Tensor, cut: Tensor | float, seed: int, jitter: float = _buckets.JITTER) -> Tensor:
    """AdaHT along the last dimension, with the interval and γ that put its threshold at `cut`.

    The cut was chosen from all the rows, so every chunk and process can mask its own. The same seed gives the same
    draws at each iteration, which lets the mask come to rest.
    """
    gamma = _buckets.single_bucket_gamma(residuals.shape[-1])
    generator = seeded(seed, residuals.device)
    return functional.adaht_mask(residuals, 2 * cut, gamma=gamma, jitter=jitter, dim=-1, generator=generator)


class Monitor:
    """Counts iterations against the limit, keeps their history and any doubts, and shows the bar."""

    def __init__(self, limit: int, progress: bool | str = False) -> None:
        self.limit = limit
        self.history: list[Record] = []
        self.doubts: list[FitWarning] = []
        self.bar = _open_bar(progress)

    @property
    def remaining(self) -> int:
        return self.limit - len(self.history)

    def record(self, stage: str, outcome: Outcome) -> None:
        self.history.append({"stage": stage, "kept_fraction": outcome.kept_fraction, "loss": outcome.loss})
        self.show(f"{stage}, {outcome.kept_fraction:.1%} kept", steps=1)

    def show(self, text: str, steps: int = 0) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(steps)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()


def _open_bar(progress: bool | str) -> tqdm | None:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not progress or (progress == "auto" and not watched):
        return None
    automatic = progress == "auto"
    return tqdm(desc="torch_adacrr", delay=QUIET_SECONDS if automatic else 0, leave=not automatic, miniters=0)
