"""Keeps the filter's stored rows current from epoch to epoch, and the same in every process."""

import math

import torch

from .._core.numerics import CPU
from .._core.warnings import FitWarning
from .._filter.row_filter import LEAST_NEW_SHARE, Policy
from .._rows.group import Group
from .batches import LinedUp
from .drift import Drift
from .epochs import Epoch
from .numbered_filter import NumberedFilter

# An epoch is whole if it brings this share of the data set.
WHOLE_SHARE = 0.9
# The first fit of labels waits for this share of the run, or for the first epoch's end, which saves the smaller fits.
UNFILTERED_SHARE = 0.05
# While a backbone learns, its features are stored afresh each time the epochs have grown this much, and in the last.
RENEWAL_GROWTH = 1.5


class SampleRefresh:
    """For one call of `trainer.fit`. What an earlier one stored stays only if the first whole epoch brings it again.

    Attributes:
        keeps_verdicts: Whether rows keep their first verdicts when their features change. They do if the head trains
            the backbone, which then learns the wrong labels too, and hides them.
        backbone_learns: Whether weights outside the heads got a gradient in this epoch.
    """

    def __init__(self, row_filter: NumberedFilter, policy: Policy, epoch: Epoch) -> None:
        self.filter, self.drift, self.rows_each = row_filter, Drift(), 1
        row_filter.begin_run(policy)
        self.keeps_verdicts = self.renewing = self.saw_whole_epoch = self.features_fixed = self.saw_mixing = False
        self.stored_in_epoch = epoch.number if not row_filter.reservoir.parts else 0
        self.unseen_answers, fit = set(policy.verified), row_filter.fit
        self.lost_answers = bool(
            fit and not policy.verified and getattr(fit.result, "verified", torch.zeros(0, device=CPU)).any()
        )
        self.begin_epoch(epoch)

    def begin_epoch(self, epoch: Epoch) -> None:
        own, self.epoch, self.backbone_learns = self.filter, epoch.number, False
        self.renewing |= epoch.is_last and own.cautious and not self.keeps_verdicts and self.saw_whole_epoch
        self.renewing &= bool(own.reservoir.parts) and not epoch.is_cut_short
        self.drift.begin_epoch(epoch.batches, own.reservoir.rows().X if self.renewing else None)
        if self.renewing:
            own.renew()
            self.renewing, self.stored_in_epoch = False, epoch.number
        # Features that change between epochs make old rows look new, so only one data set's worth is let in.
        own.policy.admitting = (
            epoch.new_rows or bool(own.reservoir.unconfirmed) or own.offered < max(epoch.size, 1) * self.rows_each
        )
        self.new_dataset, self.dataset_size, self.rows = epoch.replaces_rows and own.offered > 0, epoch.size, 0
        self.planned_rows = epoch.planned * epoch.size if epoch.size and math.isfinite(epoch.planned) else 0

    def expect(self, rows_each: int) -> None:
        """Take note of how many rows the next batch offers for each of the data set's: more than one if it is dense."""
        self.rows_each = rows_each
        if self.filter.task != "regression":  # whose fits are quick, and whose wrong targets do harm at once
            self.filter.policy.first_fit = int(UNFILTERED_SHARE * self.planned_rows * rows_each)

    def saw(self, batch: LinedUp, admitted: bool, mixed: bool) -> None:
        """Take note of a batch that the filter has just judged. `admitted` says whether it stored any of its rows."""
        own = self.filter
        self.rows += len(batch.X) // self.rows_each
        own.numbers_clash |= admitted and self.new_dataset and batch.numbers is not None and not own.policy.by_number
        self.saw_mixing |= mixed
        if self.unseen_answers and batch.numbers is not None:
            self.unseen_answers.difference_update(batch.numbers.tolist())
        if mixed == own.reservoir.holds_mixed:
            self.drift.saw(batch.X)

    def saw_backbone_learn(self) -> None:
        """Verdicts on features that still change are rough, so from now on only the surest of them mask a row."""
        self.backbone_learns = True
        self.filter.cautious |= not self.features_fixed

    def end_epoch(self, group: Group, device: torch.device, last: bool) -> None:
        """Pool what the processes saw, drop what is out of date, and refit if it is worth it."""
        own, reservoir = self.filter, self.filter.reservoir
        own.pool(group)
        rows, unseen = zip(*group.gather((self.rows, self.unseen_answers)), strict=True)
        self.unseen_answers, self.rows = set.intersection(*unseen), 0

        whole = sum(rows) >= WHOLE_SHARE * max(self.dataset_size or len(reservoir), 1)
        outdated = whole and own.drop_unconfirmed(group)
        self.saw_whole_epoch |= whole
        # In the epoch that first stores them, the features have nothing older to be compared with.
        has_older = self.epoch > self.stored_in_epoch or self.drift.older is not None
        if all(group.gather(whole and has_older and not outdated and not self.new_dataset and bool(reservoir.parts))):
            self._watch_features(group)
        try:
            own.refit(device, least_new_share=0.0 if last or outdated else LEAST_NEW_SHARE)
        except ValueError as error:  # which must not stop a run midway
            own.doubts = [FitWarning(f"NoisyLabelFilter could not fit the rows that it stored. {error}")]

    def _watch_features(self, group: Group) -> None:
        """Decide whether the features still change, and whether to store them afresh in the next epoch."""
        seen = (*self.drift.compare(self.filter.reservoir.rows().X), self.backbone_learns)
        drifted, self.features_fixed, learns = map(any, zip(*group.gather(seen), strict=True))
        # The weights that learn may be those of another task, which leave the head's inputs as they are.
        self.filter.cautious = (self.filter.cautious or drifted or learns) and not self.features_fixed
        due = learns and self.epoch + 2 >= RENEWAL_GROWTH * (self.stored_in_epoch + 1)
        self.renewing = (drifted or due) and not (self.features_fixed or self.keeps_verdicts)

    def doubts(self) -> list[FitWarning]:
        """Return what to tell the user when training ends."""
        reservoir, messages = self.filter.reservoir, []
        if self.unseen_answers and self.saw_whole_epoch:
            rows = sorted(self.unseen_answers)
            messages.append(
                f"`verified` has answers for {len(rows):,} rows that training never brought, such as {rows[:5]}. "
                "Its keys must be your own row numbers, as the callback's to_verify gives them."
            )
        if self.lost_answers:
            messages.append("The checkpoint's filter had answers, but this one has none. Pass `verified` again.")
        if reservoir.holds_mixed:
            messages.append(
                "Every batch's rows were mixed with each other, so the filter judged only the mixtures that one "
                "label dominates, and can name no row. Leave some batches unmixed."
            )
        elif self.saw_whole_epoch and 2 * len(reservoir) < min(self.dataset_size, reservoir.capacity):
            found = f"The filter could store only {len(reservoir):,} of {self.dataset_size:,} rows."
            if self.saw_mixing:
                messages.append(f"{found} The others came only mixed with each other. Leave more batches unmixed.")
            elif len(reservoir) <= self.filter.outputs:
                messages.append(f"{found} Check that `indices` gives each row's own number, and not its label.")
        return [*self.filter.doubts, *map(FitWarning, messages)]
