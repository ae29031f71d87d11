"""The filter: it stores a sample of the rows, runs `fit` on it now and then, and judges each batch by the result."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._classes.sample import sample_size
from .._core.numerics import CPU, constant, working_dtype
from .._core.warnings import FitWarning
from .._fit import AboutRows, run
from .._inputs.batch_labels import BatchLabels
from .._inputs.gaps import IGNORED_LABEL
from .._loop.options import Options, Task
from .._preferences import fit_differences
from .._regression.rowwise.choice import FEW_OUTPUTS
from .._results import AnyResult
from .._rows.fingerprint import SPREADER, row_hashes
from .._rows.group import Group
from .._stored import format as storage
from .._stored.results import decode_result
from . import warnings
from .judges import Judge, hard_labels, judge_of, own_verdicts
from .patches import USUAL_PATCHES, pick_patches
from .sample import Offer, Reservoir, StoredRows
from .suspects import Suspects

# The first fit waits for this many rows per class, or per feature in a regression, and this many in all.
ROWS_PER_CLASS, ROWS_PER_FEATURE, LEAST_ROWS = 20, 4, 128
# Fewer pairs than this might all be given one sign.
LEAST_PAIRS = 40
# A refit waits until the rows seen have grown this much.
GROWTH = 4.0
# A refit is worth making once this share of the stored rows are new, or were masked beyond what was expected.
LEAST_NEW_SHARE = 0.02
# A state without rows lists only this many of the worst suspects. An epoch finds the others again.
SAVED_SUSPECTS = 20_000


class Batch(NamedTuple):
    X: Tensor  # (rows, features)
    labels: BatchLabels
    numbers: Tensor | None = None  # the user's: one for each row, or with `patches` for each picture or sequence
    patches: int = 1  # how many rows in turn belong to one picture or sequence
    named: bool = False  # whether a number tells its row from all others, whatever its features


class BatchVerdicts(NamedTuple):
    """The first three have a column for each output, or one for classes."""

    mask: Tensor
    suspicion: Tensor  # above zero for a suspect
    suggested: Tensor
    counts: Tensor  # (2, columns): the labels, and those that were kept
    offer: Offer  # the rows that may be stored
    known: Tensor  # which of those are stored already
    places: Tensor | None  # theirs in the batch, unless they are all of it
    is_judged: bool  # whether there was a fit to judge by


class LastFit(NamedTuple):
    result: AnyResult
    numbers: Tensor  # the user's, for each of the result's rows, or -1
    classes: Tensor | None  # the head's output for each of the result's classes
    rows: int
    kept_share: float

    @classmethod
    def of(cls, result: AnyResult, numbers: Tensor, classes: Tensor | None) -> "LastFit":
        verdict = result._verdict()
        kept_share = float((verdict.mask & verdict.labelled).sum() / verdict.labelled.sum())
        return cls(result, numbers.to(CPU), classes, len(verdict.mask), kept_share)


class Filter:
    """The stored rows, the last fit of them, and the verdicts on any batch. All are on the batches' device.

    Attributes:
        offered: How many rows have come, leaving out later epochs.
        surprise: How many more rows were masked of late than the last fit expected.
        revision: How many fits there have been.
        overruled: The last revision that replaced all earlier verdicts. Once the sample is full, a fit does so only
            if unexpectedly many rows were masked.
        rejections: How many fits in a row have masked the newest rows far more often than the older ones.
        outdated: Whether the last fit was of features that have changed since. It then judges no row.
        cautious: Whether to mask only the labels that the fit would replace, and not all its suspects.
        numbers_clash: Whether one number has stood for different rows.
        numbered: Whether a batch has come with row numbers.
        holds_mixed: Whether the stored rows are mixtures of the user's, as under mixup.
        memory: How many of the latest rows count.
        first_fit: The fewest rows that the next fit waits for.
        patches: How many patches or tokens of a picture or sequence may be stored.
    """

    SAVED: tuple[str, ...] = ("cautious", "numbers_clash", "holds_mixed", "outdated", "revision", "named", "dense")
    SAVED += ("numbered",)
    SAVED_WITH_ROWS: tuple[str, ...] = ("offered", "offered_at_fit", "admitted_at_fit", "clock_at_fit", "surprise")
    SAVED_WITH_ROWS += ("overruled", "rejections", "first_fit")

    def __init__(self, task: Task, features: int, outputs: int, options: Options) -> None:
        # A NumPy number in the state would make the user's whole checkpoint unloadable.
        self.task, self.features, self.outputs = storage.plain([task, features, outputs])
        self.options, self.device, self.memory, self.patches = options, CPU, math.inf, USUAL_PATCHES
        self.sample, self.suspects = Reservoir(sample_size(max(self.outputs, 2), self.features)), Suspects()
        self.fit: LastFit | None = None
        self.verified: dict[int, Any] = {}
        self.warnings: list[FitWarning] = []  # of the last fit
        self.stream_warnings: list[FitWarning] = []  # of the way that the rows come
        self.cautious = self.numbers_clash = self.holds_mixed = self.outdated = self.named = self.dense = False
        self.numbered = self.suggests = self.shares_notes = self.watches_change = False
        self.offered = self.offered_at_fit = self.admitted_at_fit = self.clock_at_fit = self.first_fit = 0
        self.revision = self.overruled = self.rejections = 0
        self.surprise = 0.0
        self._judge: Judge | None = None

    @property
    def holds_shares(self) -> bool | None:
        """Whether class labels are stored as shares, or `None` until a row is stored."""
        first = self.sample.rows or next(iter(self.sample.waiting), None)
        return None if first is None else first.y.is_floating_point()

    def judge(self, batch: Batch, all_stored: bool = False) -> BatchVerdicts:
        """Return the verdicts on a batch. It never waits for the device.

        A stored row keeps the verdict that it has, which for labels is out of sample. If `all_stored` is expected,
        any other row is kept.
        """
        X, (y, labelled, _), numbers = batch[:3]
        if X.device != self.device:
            self.move(X.device)
        suggest = self.task != "regression" and (self.suggests or self.cautious)
        nothing = constant(0.0, X.device).expand(labelled.shape), None
        judged = self._judge(X, y, suggest) if self._judge and not all_stored else nothing
        suspicion, suggested = judged[0], hard_labels(y, self.task) if judged[1] is None else judged[1]

        rows: Any = slice(None)
        if batch.patches > 1:
            rows = pick_patches(y, labelled, numbers, batch.patches, self.patches)
            numbers = None if numbers is None else numbers[rows // batch.patches]
        own_X, own_y = X[rows], y[rows]
        keys = row_keys(None if batch.named else own_X, own_y, numbers)
        own = [suspicion[rows], suggested[rows]]
        if (stored := self.sample.rows) is None:
            known = torch.zeros_like(keys, dtype=torch.bool)
        else:
            slots, known = self.sample.find(keys)
            own[0] = stored.suspicion[slots].where(known[:, None], own[0])
            own[1] = stored.suggested[slots].where(known[:, None], own[1]) if suggest else own[1]
        if batch.patches > 1:
            suspicion = suspicion.index_copy(0, rows, own[0])
            suggested = suggested.index_copy(0, rows, own[1]) if suggest else suggested
        else:
            suspicion, suggested = own

        suspicion = suspicion.where(labelled, constant(0.0, X.device))
        mask = labelled & (suggested == hard_labels(y, self.task) if self.cautious and suggest else suspicion <= 0)
        offer = Offer(keys, numbers, own_X, own_y, None, own[0], own[1], labelled[rows])
        counts = torch.stack([labelled, mask]).sum(1)
        places = rows if batch.patches > 1 else None
        return BatchVerdicts(mask, suspicion, suggested, counts, offer, known, places, self._judge is not None)

    def store(self, batch: Batch, offer: Offer, is_new: bool, first_pass: bool) -> None:
        """Offer a batch's rows to the sample. In a `first_pass`, a row that came before is a copy of that one."""
        # A mixed row is a near-copy of a whole one, and would vouch for its label.
        if self.holds_mixed and not batch.labels.mixed:
            self.clear()
        if batch.labels.mixed and self.sample.clock and not self.holds_mixed:
            return
        self.holds_mixed, self.named, self.dense = batch.labels.mixed, batch.named, batch.patches > 1
        self.sample.offer(offer._replace(X=offer.X.clone(), first_pass=first_pass and offer.numbers is None))
        self.offered += len(offer.keys) * is_new
        self.numbered |= batch.numbers is not None

    def note(self, batch: Batch, verdicts: BatchVerdicts) -> None:
        """List a batch's suspects. A picture or a sequence is ranked by its share of wrong labels."""
        if batch.numbers is not None and self._judge is not None:
            scores = verdicts.suspicion
            if batch.patches > 1:
                wrong, labels = torch.stack([scores > 0, batch.labels.labelled]).view(2, len(batch.numbers), -1).sum(2)
                scores = (wrong / labels)[:, None]
            self.suspects.note(batch.numbers, scores[:, 0] if scores.shape[1] == 1 else scores.amax(1))
        if self.sample.is_crowded() or (len(self.suspects.notes) > 512 and not self.shares_notes):
            self.merge()

    def count(self, labels: float, kept: float) -> None:
        """Take note of how many of the latest labels were kept. They are counted in rows that might be stored."""
        if self.fit is not None and not self.outdated:
            self.surprise = max(self.surprise + self.fit.kept_share * labels - kept, 0.0)

    def merge(self) -> None:
        pinned = torch.tensor(list(self.verified), device=CPU) if self.verified else None
        try:
            self.sample.merge(self.memory, pinned)
        except torch.OutOfMemoryError:
            self.sample.home, self.sample.waiting = CPU, [own._replace(X=own.X.cpu()) for own in self.sample.waiting]
            self.sample.rows = self.sample.rows and self.sample.rows.to(self.device, CPU)
            self.sample.merge(self.memory, pinned)
        if not self.shares_notes:
            self.suspects.settle(Group())

    def move(self, device: torch.device) -> None:
        """Follow the batches to their device."""
        self.merge()
        self.suspects.settle(Group())
        self.device, self.sample.rows = device, self.sample.rows and self.sample.rows.to(device, self.sample.home)
        self.use(self.fit)

    def clear(self) -> None:
        """Store the rows afresh. The last fit stays, but judges no row until it is replaced."""
        self.sample = Reservoir(self.sample.capacity, self.sample.home)
        self.offered = self.offered_at_fit = self.admitted_at_fit = self.clock_at_fit = 0
        self.outdated, self.holds_mixed, self._judge = self.fit is not None, False, None

    def enough_rows(self) -> int:
        needed = ROWS_PER_FEATURE * self.features if self.task == "regression" else ROWS_PER_CLASS * self.outputs
        return min(max(LEAST_ROWS, needed), self.sample.capacity)

    def next_fit(self) -> float:
        """Return how many rows must have been offered before the next fit."""
        first = min(self.enough_rows(), self.memory)
        due = max(first, GROWTH * self.offered_at_fit, min(self.first_fit, self.sample.capacity))
        return min(due, max(self.offered_at_fit + self.memory / 2, first))

    def is_surprised(self) -> bool:
        rows = min(max(self.offered, self.fitted_rows()), self.memory)
        return self.surprise > LEAST_NEW_SHARE * rows + math.sqrt(rows) / 2  # the second term allows for luck

    def fitted_rows(self) -> int:
        return 0 if self.fit is None or self.outdated else self.fit.rows

    def refit(self, least_new_share: float = LEAST_NEW_SHARE, least_rows: float = 0) -> bool:
        """Fit the stored rows, if enough of them are there and are new. Return whether there is a new fit."""
        self.merge()
        surprised, self.surprise, self.offered_at_fit = self.is_surprised(), 0.0, self.offered
        # A few rows are better judged by the last fit.
        least_rows = max(least_rows, min(self.fitted_rows(), self.enough_rows()))
        changed = self.sample.admitted - self.admitted_at_fit if self.fitted_rows() else math.inf
        if (stored := self.sample.rows) is None or changed <= least_new_share * len(stored.keys):
            return False
        order = stored.arrived.argsort()
        order = order[stored.numbers[order].argsort(stable=True)]
        order = order[stored.X.isfinite().all(1).to(order.device)[order]]  # mixed precision overflows now and then
        rows = stored.take(order)
        used = rows.y[rows.weights > 0]
        can_fit = used.isfinite().any() if used.is_floating_point() else used.diff(dim=0).any()
        if len(used) < least_rows or not (can_fit or self._are_preferences(rows)):
            return False

        previous, result = self.fitted_rows(), self._fit(rows, warm=not surprised)
        classes = result.classes.long() if self.task == "classification" else None
        suspicion, suggested = (part.to(self.device) for part in own_verdicts(result, classes))
        if previous:
            rejects = self.watches_change and warnings.rejects_newest_rows(suspicion, rows.arrived < self.clock_at_fit)
            self.rejections = (self.rejections + 1) * rejects
            self.stream_warnings = warnings.of_stream(rows, self.rejections)
        self.sample.rows = stored._replace(
            suspicion=stored.suspicion.index_copy(0, order, suspicion),
            suggested=stored.suggested.index_copy(0, order, suggested),
        )
        self.outdated, self.revision = False, self.revision + 1
        self.admitted_at_fit, self.clock_at_fit = self.sample.admitted, self.sample.clock
        if surprised or not previous or self.memory < math.inf or len(self.sample) < self.sample.capacity:
            self.overruled = self.revision
        self.use(LastFit.of(result, rows.numbers, classes))
        self.note_stored(rows.numbers, suspicion.amax(1), first=not previous)
        return True

    def use(self, fit: LastFit | None) -> None:
        """Judge by this fit from now on."""
        if fit is None:
            return
        result, classes = fit.result.to(self.device), None if fit.classes is None else fit.classes.to(self.device)
        self.fit = fit._replace(classes=classes)
        self._judge = None if self.outdated else judge_of(result, self.outputs, classes)

    def _are_preferences(self, rows: StoredRows) -> bool:
        """Labels that are all 1 make sense only for differences of a chosen and a rejected row."""
        is_reward = self.outputs == 1 or (self.outputs == 2 and not self.options.fit_intercept)
        if not is_reward or self.task != "classification" or self.holds_shares or not (rows.y == 1).all():
            return False
        return len(row_hashes(rows.X.abs()).unique()) >= LEAST_PAIRS

    def _fit(self, rows: StoredRows, warm: bool) -> AnyResult:
        numbers, weights, y = rows.numbers.tolist(), None if (rows.weights == 1).all() else rows.weights, rows.y
        options = replace(self.options, update="fc", solver="auto", lr=None, schedule=None, max_iter=None)
        if self.task == "regression":
            kept = rows.suspicion <= 0
            about = AboutRows(weights, kept=kept if warm and (kept.float().mean(0) > 0.5).all() else None)
            y = y.where(y.isfinite().any(0), 0.0)  # an output with no value yet must not hold up the others
            if options.outliers == "auto" and self.outputs > max(len(y), FEW_OUTPUTS) and len(y) < LEAST_ROWS:
                options = replace(options, outliers="rowwise")  # so few rows cannot show that cells are wrong
        else:
            options = replace(options, outliers="auto")
            answers = {place: self.verified[number] for place, number in enumerate(numbers) if number in self.verified}
            about = AboutRows(weights, IGNORED_LABEL, verified=answers or None)  # so that no class passes for a marker
            if min(numbers) >= 0 and not self.numbers_clash:
                distinct = len(set(numbers)) == len(numbers)
                about = replace(about, row_ids=rows.numbers) if distinct else replace(about, groups=_sequences(rows))

        def fit_on(device: torch.device) -> tuple[Any, ...]:
            if self._are_preferences(rows):
                return fit_differences(rows.X.to(device, working_dtype(rows.X.dtype)), options, about, False, Group())
            return run(rows.X, y.squeeze(1), options, about, task=self.task, progress=False, device=device)

        try:
            result, self.warnings, *_ = fit_on(rows.X.device)
        except torch.OutOfMemoryError:  # training must go on
            result, self.warnings, *_ = fit_on(CPU)
        if self.named and min(numbers) >= 0 and len(numbers) > 1.5 * len(set(numbers)):
            self.warnings.append(FitWarning(warnings.SAME_NUMBERS))
        return result

    def note_stored(self, numbers: Tensor, scores: Tensor, first: bool) -> None:
        """A picture's stored patches speak for it only until it comes again."""
        if self.dense and first:
            numbers, picture_of, sizes = numbers.unique(return_inverse=True, return_counts=True)
            scores = torch.zeros_like(sizes).index_add_(0, picture_of, (scores > 0).long()) / sizes
        if first or not self.dense:
            self.suspects.note(numbers[numbers >= 0], scores[numbers >= 0])

    def knows_numbers(self) -> bool:
        return self.fit is not None and not self.numbers_clash and bool((self.fit.numbers >= 0).all())

    def state(self, keep_rows: bool) -> dict[str, Any]:
        """Return plain values to resume from. Without `keep_rows` they hold no features and no labels."""
        names, fit, rows = self.SAVED + self.SAVED_WITH_ROWS * keep_rows, None, None
        if keep_rows:
            self.merge()
            counts = {name: getattr(self.sample, name) for name in ("clock", "admitted")}
            rows = self.sample.rows and self.sample.rows._asdict() | counts
        if self.fit is not None:
            result = self.fit.result if keep_rows else self.fit.result.without_targets()
            fit = self.fit._asdict() | {"result": storage.encode_result(result.task, vars(result))}
        suspects = [column[: None if keep_rows else SAVED_SUSPECTS] for column in self.suspects.current()]
        state: dict[str, Any] = {"shape": (self.task, self.features, self.outputs), "rows": rows, "fit": fit}
        state |= {"suspects": suspects, "values": {name: getattr(self, name) for name in names}}
        return storage.without_float64(storage.plain(state))

    @classmethod
    def from_state(cls, state: dict[str, Any], options: Options) -> Self:
        """Return the filter that `state` saved, on the CPU."""
        state = storage.with_float64(state)
        own = cls(*state["shape"], options)  # type: ignore[call-arg]
        vars(own).update(state["values"])
        own.suspects.listed = state["suspects"][0].cpu(), state["suspects"][1].cpu()
        if (rows := state["rows"]) is not None:
            own.sample.use(StoredRows(*(rows[name].to(CPU) for name in StoredRows._fields)))
            own.sample.clock, own.sample.merged_at, own.sample.admitted = rows["clock"], rows["clock"], rows["admitted"]
        if (fit := state["fit"]) is not None:
            result = decode_result(fit["result"], "The checkpoint").to(CPU)
            own.use(LastFit(**fit | {"result": result, "numbers": fit["numbers"].to(CPU)}))
            own.first_fit = own.fitted_rows() if rows is None else own.first_fit
        return own


def row_keys(X: Tensor | None, y: Tensor, numbers: Tensor | None) -> Tensor:
    """Return a hash of each row's label, its number if it has one, and its features if they are given."""
    rest = numbers if X is None else row_hashes(X) if numbers is None else row_hashes(X).add_(numbers)
    assert rest is not None
    return (rest + row_hashes(y) if y.is_floating_point() else rest.add(y[:, 0], alpha=SPREADER)).mul_(SPREADER)


def _sequences(rows: StoredRows) -> Tensor:
    """Return `groups`, as a sequence's tokens must not vouch for each other. One that recurs would join them all."""
    _, copy_of, copies = row_hashes(rows.X).to(rows.numbers.device).unique(return_inverse=True, return_counts=True)
    return rows.numbers.where(copies[copy_of] == 1, rows.numbers.max() + 1 + copy_of)
