"""The filter in a Lightning run. It keeps the stored rows current from epoch to epoch, and equal in all processes."""

import math
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU, on_host
from .._core.warnings import FitWarning
from .._loop.options import Options, Task
from .._rows.group import Group
from .drift import Drift
from .filter import LEAST_NEW_SHARE, Batch, BatchVerdicts, Filter, row_keys
from .patches import patches_to_store
from .suspects import Suspects

# An epoch is whole if it brings this share of the data set.
WHOLE_SHARE = 0.9
# The first fit of labels waits for this share of the run, or for the first epoch's end, which saves the smaller fits.
UNFILTERED_SHARE = 0.05
# While a backbone learns, its features are stored afresh each time the epochs have grown this much, and in the last.
RENEWAL_GROWTH = 1.5
# The host learns how many labels were kept once in this many batches.
COUNTED_BATCHES = 8
NOTHING = "NoisyLabelFilter filtered nothing: it saw no usable targets, or only one class."


class EpochPlan(Protocol):
    """What the filter must know of an epoch. `_callback/epochs.py` says what each means."""

    number: int
    batches: float
    size: int
    planned: float
    is_last: bool
    is_cut_short: bool
    new_rows: bool
    replaces_rows: bool


class EpochFilter(Filter):
    """What an earlier run stored stays only if the first whole epoch of this one brings it again.

    Attributes:
        keeps_verdicts: Whether rows keep their first verdicts when their features change. They do if the head trains
            the backbone, which then learns the wrong labels too, and hides them.
        backbone_learns: Whether weights outside the heads got a gradient in this epoch.
        inherited: The sample's clock when the run began, or zero once the rows from before it were confirmed.
        all_stored: Whether this epoch should bring only stored rows, as the last did. They need only be looked up.
        ignored: A class number that the loss turned out to skip, and that so means no label.
        stopped: Whether the training step turned out to mix rows, so that none can be judged.
        masks: With dense labels, each picture's last mask, by its number.
    """

    SAVED = (*Filter.SAVED, "ignored", "stopped")

    def __init__(self, task: Task, features: int, outputs: int, options: Options) -> None:
        super().__init__(task, features, outputs, options)
        self.masks: dict[int, np.ndarray] = {}
        self._new_masks: list[tuple[Tensor, Tensor]] = []
        self._changed_masks: dict[int, np.ndarray] = {}  # since the processes last pooled theirs
        self._counts: list[Tensor] = []
        self._met: list[tuple[Tensor, Tensor]] = []  # which of this epoch's rows had a label, and were stored
        self._numbers: list[Tensor] = []  # of the rows that came while some answer still lacked its row
        self._answers: Tensor | None = None
        self.stopped = False
        self.ignored: int | None = None

    def begin_run(self, epoch: EpochPlan, verified: dict[int, Any], home: torch.device | None, group: Group) -> None:
        self.merge()
        answered = getattr(self.fit and self.fit.result, "verified", torch.zeros(0, device=CPU))
        self.lost_answers, self.new_answers = not verified and bool(answered.any()), bool(verified or answered.any())
        self.verified, self.group, self.shares_notes, self._answers = verified, group, group.size > 1, None
        self.sample.home, self.drift, self.rows_each, self.stopped = home, Drift(), 1, False
        self.unseen_answers = set(verified)
        self.all_stored = self.keeps_verdicts = self.renewing = False
        self.saw_whole_epoch = self.features_fixed = self.saw_mixing = False
        self.inherited, self.stored_in_epoch = self.sample.clock, 0 if self.sample.clock else epoch.number
        self.suspects.inherited, self.resumed_rows = self.suspects.current()[0], self.fitted_rows()
        self.begin_epoch(epoch)

    def begin_epoch(self, epoch: EpochPlan) -> None:
        self.renewing |= epoch.is_last and self.cautious and not self.keeps_verdicts and self.saw_whole_epoch
        renews = self.renewing and not epoch.is_cut_short
        self.drift.begin_epoch(epoch.batches, self.sample.rows.X if renews and self.sample.rows else None)
        if renews:
            self.clear()
            self.stored_in_epoch, self.inherited = epoch.number, 0
        # Features that change between epochs make old rows look new, so only one data set's worth is let in.
        self.admitting = epoch.new_rows or self.offered < max(epoch.size, 1) * self.rows_each
        self.epoch, self.rows, self.backbone_learns, self.renewing = epoch, 0, False, False
        self.new_dataset = epoch.replaces_rows and self.offered > 0
        self.at_start = self.offered, self.sample.admitted
        self.all_stored &= not (self.admitting or renews)

    def take(self, batch: Batch, grid: tuple[int, ...], trains_inputs: bool) -> BatchVerdicts:
        """Store a batch, refit if that is due, and return its verdicts. `grid` is the shape of a picture's patches."""
        epoch, self.keeps_verdicts = self.epoch, trains_inputs and batch.named
        self.patches = patches_to_store(epoch.size, self.outputs)
        self.rows_each, self.rows = min(self.patches, batch.patches), self.rows + len(batch.X) // batch.patches
        all_stored = self.all_stored and batch.patches == 1 and not batch.labels.mixed
        verdicts = self.judge(batch, all_stored)
        if self.stopped:
            return verdicts
        if not self.admitting and batch.patches == 1 and len(self.sample) < self.sample.capacity:
            self._met.append((batch.labels.labelled, verdicts.known))
        if not all_stored and (batch.named or self.admitting or self.inherited or not self.fitted_rows()):
            first_pass = epoch.number == self.stored_in_epoch and not self.inherited
            self.store(batch, verdicts.offer, self.admitting, first_pass)
        self.saw_mixing |= batch.labels.mixed
        self._numbers += [batch.numbers] if self.unseen_answers and batch.numbers is not None else []
        if batch.labels.mixed == self.holds_mixed:
            self.drift.saw(verdicts.offer.X)
        self._counts += [verdicts.counts] * self.admitting
        if len(self._counts) >= COUNTED_BATCHES:
            counts, self._counts = torch.cat(self._counts, 1).to(CPU).numpy(), []
            self.count(*(counts.sum(1) / verdicts.mask.shape[1] * self.rows_each / batch.patches).tolist())

        # Real targets are quick to fit, and wrong ones do harm at once.
        planned = epoch.planned * epoch.size * self.rows_each if math.isfinite(epoch.planned) else 0
        self.first_fit = max(int(UNFILTERED_SHARE * planned) * (self.task != "regression"), self.resumed_rows)
        if self.admitting and not self.inherited and (self.offered >= self.next_fit() or self.is_surprised()):
            verdicts = self.judge(batch) if self.refit(least_rows=self.enough_rows() / 2) else verdicts
        if grid and batch.numbers is not None and self.fitted_rows():
            unmasked = (verdicts.mask == batch.labels.labelled).view(len(batch.numbers), *grid, -1)
            self._new_masks.append((batch.numbers, unmasked))
        if not all_stored:
            self.note(batch, verdicts)
        return verdicts

    def relabelled(self, y: Tensor, numbers: Tensor) -> Tensor:
        """Return the class that each row should train under, as far as its number alone shows it."""
        stored = self.sample.rows
        if stored is not None and self.named and y.device == self.device and not self.holds_shares:
            places, known = self.sample.find(row_keys(None, y[:, None], numbers))
            y = stored.suggested[places, 0].where(known, y)
        return self.answered(y, numbers)

    def answered(self, y: Tensor, numbers: Tensor | None) -> Tensor:
        """Return the labels with each verified row's answer in place of its own. A row with no label keeps none."""
        if not self.verified or numbers is None:
            return y
        if self._answers is None or self._answers.device != y.device:
            pairs = sorted((number, -1 if label is None else label) for number, label in self.verified.items())
            self._answers = torch.tensor(list(zip(*pairs, strict=True)), device=y.device)
        checked, answers = self._answers[:, torch.searchsorted(self._answers[0, :-1], numbers)]
        return answers.where((checked == numbers) & (answers.minimum(y) >= 0), y)

    def stop(self) -> None:
        """Forget all the rows and verdicts, and judge no more in this run."""
        self.fit, self.suspects, self.stopped = None, Suspects(), True
        self.clear()

    def saw_backbone_learn(self) -> None:
        """Verdicts on features that still change are rough, so from now on only the surest of them mask a row."""
        self.backbone_learns = True
        self.cautious |= not self.features_fixed

    def merge(self) -> None:
        super().merge()
        parts, self._new_masks = on_host(*(part for pair in self._new_masks for part in pair)), []
        for numbers, masks in zip(parts[::2], parts[1::2], strict=True):
            changed = dict(zip(numbers.tolist(), masks.numpy(), strict=True))
            self.masks.update(changed)
            self._changed_masks.update(changed if self.shares_notes else {})

    def end_epoch(self, last: bool) -> None:
        """Pool what the processes saw, drop what is out of date, and refit if it is worth it."""
        if any(self.group.gather(self.stopped)):
            return self.stop()
        self.merge()
        group, offered = self.group, self.offered - self.at_start[0]
        clash = self.new_dataset and not self.named and self.sample.admitted > self.at_start[1]
        seen = group.gather((self.rows, offered, self.numbers_clash or clash, self._changed_masks))
        rows, all_offered, clashes, masks = zip(*seen, strict=True)
        self.offered, self.numbers_clash = self.offered - offered + sum(all_offered), any(clashes)
        self.masks.update(pair for theirs in masks for pair in theirs.items())
        self.suspects.settle(group)
        brought, self._numbers = torch.cat(self._numbers).tolist() if self._numbers else [], []
        self.unseen_answers = set.intersection(*group.gather(self.unseen_answers.difference(brought)))

        whole = sum(rows) >= WHOLE_SHARE * max(self.epoch.size or len(self.sample) // self.rows_each, 1)
        dropped = whole and self._drop_inherited()
        self.sample.pool(group, self.device, torch.tensor(list(self.verified), device=CPU) if self.verified else None)
        met = [torch.cat(column) for column in zip(*self._met, strict=True)]
        missed = bool(met) and bool((met[0].any(1) > met[1]).any())
        unchanged = self.sample.admitted == self.at_start[1] and len(self.sample) < self.sample.capacity
        self.all_stored, self._met = whole and unchanged and bool(met) and not missed and self.fitted_rows() > 0, []
        self.rows, self._changed_masks, self.at_start = 0, {}, (self.offered, self.sample.admitted)
        self.saw_whole_epoch |= whole
        # In the epoch that first stores them, the features have nothing older to be compared with.
        has_older = self.epoch.number > self.stored_in_epoch or self.drift.older is not None
        if all(group.gather(whole and has_older and not dropped and not self.new_dataset and len(self.sample) > 0)):
            self._watch_features()
        share = -1.0 if dropped or self.new_answers else 0.0 if last else LEAST_NEW_SHARE
        due = self.sample.admitted - self.admitted_at_fit > share * len(self.sample) or not self.fitted_rows()
        # Until an epoch has brought all the rows again, the fit that the run resumed from knows more of them.
        least = 0 if self.saw_whole_epoch else self.resumed_rows
        try:
            if any(group.gather(due)) and self.refit(-1.0, least):
                self.new_answers, self.resumed_rows = False, 0
        except ValueError as error:  # which must not stop a run midway
            self.warnings = [FitWarning(f"NoisyLabelFilter could not fit the rows that it stored. {error}")]
        self.offered_at_fit = self.offered
        return self.suspects.settle(Group())

    def _drop_inherited(self) -> bool:
        """Drop the rows of an earlier run that no process has met again. Return whether there were any."""
        self.suspects.drop_inherited()
        rows, since, self.inherited = self.sample.rows, self.inherited, 0
        met = self.group.gather([rows.keys[rows.seen >= since].cpu()] if rows and since else [])
        if rows is not None and since:
            keys = torch.cat([part for own in met for part in own]).to(self.device)
            self.sample.use(rows.take(torch.isin(rows.keys, keys)))
        return any(self.group.gather(rows is not None and len(self.sample) < len(rows.keys)))

    def _watch_features(self) -> None:
        """Decide whether the features still change, and whether to store them afresh in the next epoch."""
        assert self.sample.rows is not None
        seen = (*self.drift.compare(self.sample.rows.X), self.backbone_learns)
        drifted, self.features_fixed, learns = map(any, zip(*self.group.gather(seen), strict=True))
        # The weights that learn may be those of another task, which leave the head's inputs as they are.
        self.cautious = (self.cautious or drifted or learns) and not self.features_fixed
        due = learns and self.epoch.number + 2 >= RENEWAL_GROWTH * (self.stored_in_epoch + 1)
        self.renewing = (drifted or due) and not (self.features_fixed or self.keeps_verdicts)

    def end_run(self) -> list[FitWarning]:
        """Return what to tell the user."""
        stored, messages, size = len(self.sample), [], self.epoch.size
        if (unseen := sorted(self.unseen_answers)) and self.saw_whole_epoch:
            messages.append(
                f"`verified` has answers for {len(unseen):,} rows that training never brought, such as {unseen[:5]}. "
                "Its keys must be your own row numbers, as the callback's to_verify gives them."
            )
        if self.lost_answers:
            messages.append("The checkpoint's filter had answers, but this one has none. Pass `verified` again.")
        if self.holds_mixed:
            messages.append(
                "Every batch's rows were mixed with each other, so the filter judged only the mixtures that one "
                "label dominates, and can name no row. Leave some batches unmixed."
            )
        elif self.saw_whole_epoch and not self.stopped and 2 * stored < min(size, self.sample.capacity):
            found = f"The filter could store only {stored:,} of {size:,} rows."
            if self.saw_mixing:
                messages.append(f"{found} The others came only mixed with each other. Leave more batches unmixed.")
            elif stored <= self.outputs:
                messages.append(f"{found} Check that `indices` gives each row's own number, and not its label.")
        if self.fit is None and not self.stopped:
            messages = [NOTHING]
        del self.epoch, self.group, self.drift
        return [*self.warnings, *map(FitWarning, messages)]

    def state(self, keep_rows: bool) -> dict[str, Any]:
        if self._new_masks:
            self.merge()
        bits = np.packbits(np.concatenate([np.zeros(0, bool), *map(np.ravel, self.masks.values())]))
        shapes = [(number, mask.shape) for number, mask in self.masks.items()]
        return super().state(keep_rows) | {"mask_shapes": shapes, "masks": torch.from_numpy(bits)}

    @classmethod
    def from_state(cls, state: dict[str, Any], options: Options) -> Self:
        own = super().from_state(state, options)
        own.masks = unpacked_masks(state["masks"], state["mask_shapes"])
        return own


def unpacked_masks(packed: Tensor, shapes: list[tuple[int, Any]]) -> dict[int, np.ndarray]:
    """Return each picture's mask by its number, from the bits of them all."""
    bits, start = np.unpackbits(packed.to(CPU).numpy()).astype(bool), 0
    masks = {}
    for number, shape in shapes:
        masks[number] = bits[start : (start := start + math.prod(shape))].reshape(shape)
    return masks
