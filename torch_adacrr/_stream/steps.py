"""The filter in a user's own loop, where only the rows themselves show when an epoch has passed."""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_side
from .._core.numerics import on_host
from .._core.warnings import FitWarning
from .._inputs.batch_labels import check_labels, check_numbers, read_targets
from .._inputs.dataset import Dataset
from .._inputs.sources import check_finite
from .._loop.options import Options, Task
from .._regression.search.starts import PLAIN_NOISE
from .._results import AnyResult
from .._results.verdict import as_columns
from .._rows.rows import Rows
from .drift import has_shifted
from .filter import GROWTH, LEAST_NEW_SHARE, LEAST_ROWS, ROWS_PER_CLASS, Batch, BatchVerdicts, Filter, LastFit, row_keys
from .judges import own_verdicts
from .sample import Offer

# Steps look at whether to refit each time the rows have grown this much.
CLOSE_GROWTH = 1.5
# No fit has fewer rows than this, unless they are all that there are.
FEWEST_ROWS = 8
ONE_CLASS = (
    "Every label is the same, so the head can learn nothing. For differences of chosen and rejected rows, give the "
    "trainer an nn.Linear(features, 1, bias=False), and label them all 1."
)
PER_ROW = ("mask", "present", "index", "confidence", "relabelled", "verified", "_labelled", "_odds")


class Look(NamedTuple):
    batch: Batch
    verdicts: BatchVerdicts
    is_new: bool  # whether the batch is of the data's first pass
    all_new: bool  # whether none of its rows came before
    labels: float  # how many there are and were kept, as `Filter.count` takes them
    kept: float
    keys: list[int]
    classes: list[int]


class StepFilter(Filter):
    """It reads each batch's labels and keys on the host, in one transfer, to check them and to tell the epochs apart.

    Attributes:
        purpose: What the fits are for: a `"mask"`, the mask of `"steps"`, the `"head"` itself, or `"nothing"`.
        waits: Whether the first fit must wait for enough rows, as the head already stands for many.
        grows: Whether the head gains an output for each class that it meets.
        repeating: Whether the last batch brought only rows that had come before.
        sizes: How many rows of each class have come.
        fitted_sizes: The same, when the last fit was made.
        late_rows: In steps, a refit comes once classes that have doubled bring this many more rows.
    """

    SAVED_WITH_ROWS = (*Filter.SAVED_WITH_ROWS, "repeating", "sizes", "fitted_sizes", "late_rows")

    def __init__(self, task: Task, features: int, outputs: int, options: Options) -> None:
        super().__init__(task, features, outputs, options)
        self.purpose = "mask"
        self.waits = self.grows = self.repeating = False
        self._waiting_keys: set[int] = set()
        self.sizes: dict[int, int] = {}
        self.fitted_sizes, self.late_rows = self.sizes, ROWS_PER_CLASS

    def look(self, X: Tensor, y: Tensor, numbers: Tensor | None, patches: int, finite: bool) -> Look:
        """Check a batch and judge it. Nothing is stored yet. With `finite`, features that are not are refused."""
        labels = read_targets(y, len(X), self.outputs, self.task, self.holds_shares, "y")
        named = numbers is not None and patches == 1 and not labels.mixed
        batch = Batch(X, labels, None if labels.mixed or numbers is None else numbers.clone(), patches, named)
        verdicts = self.judge(batch)
        offer, total = verdicts.offer, X.sum() if finite else None
        read = on_host(y, numbers, total, offer.keys, offer.labelled, verdicts.known, verdicts.counts)
        if total is not None and not np.isfinite(read[2].numpy()):
            check_finite(Rows.of(X))
        check_numbers(read[1], "rows")
        given = check_labels(read[0], len(X), None if self.grows else self.outputs, self.task, "y")
        if self.grows and (classes := int(given.max(initial=0)) + 1) > self.outputs:
            check_side(classes, "classes in `y`", "Number them from 0, or pass task='regression'.")
            self.outputs = classes
            self.use(self.fit)
            return self.look(X, y, numbers, patches, finite)

        stored = read[4].numpy().any(1)
        keys, known = read[3].numpy()[stored], read[5].numpy()[stored]
        listed = keys.tolist()
        known = known | np.fromiter(map(self._waiting_keys.__contains__, listed), bool, len(listed))
        # A stream of a few distinct rows soon brings no new one, but unlike a later epoch it repeats them in a batch.
        is_new = (~known & (keys <= self.sample.highest)).any() or 2 * len(set(listed)) < len(listed) * (not named)
        is_new = is_new or not (known.any() or self.repeating)
        labels, kept = read[6].numpy().mean(1) * len(offer.keys) / len(X)
        return Look(batch, verdicts, bool(is_new), not known.any(), float(labels), float(kept), listed, given.tolist())

    def add(self, look: Look, used: Tensor | None = None) -> BatchVerdicts:
        """Store the batch, refit if that is due, and return its verdicts. `used` is a mask of the user's own."""
        batch, verdicts, offer = look.batch, look.verdicts, look.verdicts.offer
        if used is not None:
            used = used if verdicts.places is None else used[verdicts.places]
            offer = offer._replace(weights=used.any(1).float())
            offer = offer._replace(y=offer.y.where(used, torch.nan)) if self.task != "classification" else offer
        elif look.is_new:
            self.count(look.labels, look.kept)
        self.store(batch, offer, look.is_new, look.is_new)
        self._waiting_keys.update(look.keys)

        settles, self.repeating = not look.is_new and not self.repeating, not look.is_new
        if look.is_new and self.purpose in ("head", "steps") and look.classes:
            self.sizes = dict(Counter(self.sizes) + Counter(look.classes))
        # A class that starts late is never masked, so is no surprise. The wait doubles, or sorted rows would be slow.
        late = sum(max(size - 2 * self.fitted_sizes.get(label, 0), 0) for label, size in self.sizes.items())
        is_late = self.fit is not None and self.offered >= self.first_fit and late >= (1 if settles else self.late_rows)
        if settles or (look.is_new and (self.offered >= self.next_fit() or self.is_surprised() or is_late)):
            self.fitted_sizes, self.late_rows = self.sizes, self.late_rows * (1 + is_late)
            least = FEWEST_ROWS if self._fits_early() else min(self.enough_rows(), self.memory) / 2
            if self.purpose == "nothing":
                self.merge()
                self.offered_at_fit, self.revision = self.offered, self.revision + 1
            elif not (settles or is_late) and self._can_wait():
                self.offered_at_fit = self.offered
            elif self.refit(0.0 if is_late else LEAST_NEW_SHARE, 3 if settles and not self.waits else least):
                verdicts = self.judge(batch)
            elif settles and self.fit is None and len(self.sizes) == 1 and self.offered >= LEAST_ROWS:
                self.stream_warnings = [FitWarning(ONE_CLASS)]
        self.note(batch, verdicts)
        return verdicts

    def _can_wait(self) -> bool:
        """Return whether a refit of real targets can wait until the rows have grown by `GROWTH`.

        The new rows must be like the old. FC steps take the mask at its word, so for them the last fit must also be
        sharp, or the rows still too few for a better one.
        """
        plain = self.purpose == "steps" and self.task == "regression" and self.memory == math.inf
        if not plain or self.is_surprised() or self.sample.clock >= GROWTH * self.clock_at_fit:
            return False
        self.merge()
        if (rows := self.sample.rows) is None or self.fit is None:
            return False
        y = rows.y.where(rows.suspicion <= 0, torch.nan)
        sharp = self.fit.result.scale.to(y) ** 2 < PLAIN_NOISE * (y - y.nanmean(0)).square().nanmean(0)
        if self.options.update == "fc" and len(y) >= self.enough_rows() and not sharp.all():
            return False
        return not any(has_shifted(part, rows.arrived >= self.clock_at_fit) for part in (rows.X, rows.y))

    def _fits_early(self) -> bool:
        """Gross errors in real targets would wreck the first steps."""
        return not self.waits and (self.purpose == "head" or (self.purpose == "steps" and self.task == "regression"))

    def next_fit(self) -> float:
        if self.purpose != "nothing" and not self._fits_early():
            return super().next_fit()
        due = max(CLOSE_GROWTH * self.offered_at_fit, min(self.first_fit, self.sample.capacity))
        return min(due, self.offered_at_fit + self.memory / 2)

    def merge(self) -> None:
        super().merge()
        self._waiting_keys = set()

    def use(self, fit: LastFit | None) -> None:
        """Nobody reads this filter's result, so it is kept without its rows, which after `fit` may be millions."""
        if fit is not None:
            result = fit.result.without_targets()
            per_row = {name: value[:0] for name in PER_ROW if (value := vars(result).get(name)) is not None}
            fit = fit._replace(result=replace(result, **per_row), numbers=fit.numbers[:0])
        super().use(fit)

    def start_from(self, result: AnyResult, data: Dataset, classes: Tensor | None) -> None:
        """Store the rows of a `fit`, with their weights and verdicts, and judge by its result.

        Several votes or shares for a row become their consensus. `classes` are the head's outputs for the result's.
        """
        rows, result = data.every_row, result.to(data.every_row.device)
        suspicion, suggested = own_verdicts(result, classes)
        if classes is None:
            y = as_columns(getattr(result, "targets" if self.task == "regression" else "given"))
            y = y.to(torch.promote_types(y.dtype, torch.float32))
            y = y if self.task == "regression" else y.where(y >= 0, torch.nan)
        elif getattr(data.y, "shape", (0, 0))[1:] in ((), (1,)):
            y = classes[result.given_index, None]
        else:
            y, suspicion = suggested, suspicion.clamp(max=0)
        weights = None if data.weights is None else data.expand(data.weights * data.mean_weight, 0.0).float()
        self.device, labelled = rows.device, (y == y) & result.present[:, None]
        for place, X in rows.chunks():
            columns = None if weights is None else weights[place], suspicion[place], suggested[place], labelled[place]
            self.sample.offer(Offer(row_keys(X, y[place], None), None, X, y[place], *columns, True))
            if self.sample.is_crowded():
                self.merge()
        self.merge()
        self.use(LastFit.of(result, y.new_zeros(0, dtype=torch.int64), classes))
        self.offered = self.offered_at_fit = len(self.sample)
        self.admitted_at_fit, self.clock_at_fit = self.sample.admitted, self.sample.clock
        self.revision = self.overruled = 1
        if classes is not None:
            self.sizes = self.fitted_sizes = dict(enumerate(y[labelled].bincount().tolist()))

    def take_warnings(self) -> list[FitWarning]:
        """Return each warning once. Those of the fit wait until all the rows were seen, as early ones would mislead."""
        warnings, self.stream_warnings = self.stream_warnings, []
        if self.repeating:
            warnings, self.warnings = warnings + self.warnings, []
        return warnings
