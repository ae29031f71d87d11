"""Verdicts on dense labels, picture by picture. A sequence of tokens counts as a picture."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import CPU
from .._inputs.batch_labels import Targets
from .._rows.fingerprint import row_hashes
from .._rows.group import Group
from .batches import LinedUp
from .numbered_filter import NumberedFilter

# The filter is offered about this many patches in an epoch, or this many for each class if that is more.
PATCHES, PATCHES_PER_CLASS = 8192, 100
# It gets at least the first number from each picture, and the second if the data set's size is unknown.
LEAST_PATCHES, USUAL_PATCHES = 2, 16


class Picture(NamedTuple):
    mask: np.ndarray  # (*grid, channels): `False` where a label was judged wrong
    labelled: int
    key: int = 0  # of its labels and features when it was judged, which a new fit changes too
    suggested: np.ndarray | None = None


def sample_of(batch: LinedUp, pictures: int, outputs: int) -> tuple[LinedUp, np.ndarray]:
    """Return the patches to store, which are the same in every epoch, and their places among the batch's."""
    count, patches = batch.X.shape[:2]
    each = max(PATCHES, PATCHES_PER_CLASS * outputs) // pictures if pictures else USUAL_PATCHES
    each = min(max(each, LEAST_PATCHES), patches)
    # Steps by the golden ratio spread the patches over the picture.
    step = next(step for step in range(int(0.618 * patches), 2 * patches) if math.gcd(step, patches) == 1)
    first = row_hashes(batch.y.reshape(count, -1)).numpy() if batch.numbers is None else batch.numbers * 7919
    places = (first[:, None] % patches + step * np.arange(each)) % patches
    owners, own = torch.arange(count, device=CPU).repeat_interleave(each), torch.from_numpy(places.ravel())
    numbers = None if batch.numbers is None else batch.numbers.repeat(each)
    index = owners * patches + own
    return LinedUp(batch.X[owners, own], batch.y[index], numbers, shared_numbers=True), index.numpy()


class Pictures:
    """The last verdicts on each picture that has a number. They stand until its labels or the fit change."""

    def __init__(self) -> None:
        self.known: dict[int, Picture] = {}
        self.changed: set[int] = set()  # since the processes last pooled theirs

    def judge(
        self, own: NumberedFilter, batch: LinedUp, sample: LinedUp, places: np.ndarray, by_number: bool, relabel: bool
    ) -> tuple[np.ndarray, np.ndarray, Targets]:
        """Store the `sample`, and return the mask, the suggested labels and the labels as read, for every patch."""
        (count, patches), labels = batch.X.shape[:2], own.read(batch.y.squeeze(1), len(batch.y))
        sampled = Targets(labels.y[places], None if labels.judged is None else labels.judged[places], labels.mixed)
        stored, labelled = own.judge(sample.X, sampled, sample.numbers), labels.labelled(own.task)
        mask = (labelled | labels.mixed).reshape(count, patches, -1)
        suggested = labels.y[:, 0].nan_to_num(0).long().numpy().reshape(count, patches).copy()
        if (fit := own.current_fit()) is None:
            return mask.reshape(len(batch.y), -1), suggested.ravel(), labels

        keys = row_hashes(labels.y.reshape(count, -1)).numpy() + (2 * own.fits + own.cautious)
        if batch.numbers is not None and not by_number:  # the sampler's numbers may name other rows in another epoch
            keys += row_hashes(batch.X[:, 0]).to(CPU).numpy()
        numbers, fresh = [-1] * count if batch.numbers is None else batch.numbers.tolist(), np.full(count, True)
        for place, (number, key) in enumerate(zip(numbers, keys.tolist(), strict=True)):
            if (picture := self.known.get(number)) and picture.key == key:
                mask[place] &= picture.mask.reshape(patches, -1)
                fresh[place] = False
                if picture.suggested is not None:
                    suggested[place] = picture.suggested
        if fresh.any():
            X = (batch.X if fresh.all() else batch.X[torch.from_numpy(fresh.nonzero()[0])]).flatten(0, 1)
            y = labels.y[torch.from_numpy(fresh.repeat(patches).nonzero()[0])]
            kept, unchanged, best, _ = fit.judge(X, y)
            mask[fresh] &= (unchanged if own.cautious else kept).reshape(-1, patches, mask.shape[2])
            suggested[fresh] = np.broadcast_to(best, len(y)).reshape(-1, patches)
        # The stored patches have out-of-fold verdicts, and any answers.
        flat = mask.reshape(len(batch.y), -1)
        flat[places], suggested.ravel()[places] = stored.mask, stored.suggested
        if batch.numbers is not None and not labels.mixed:
            unmasked = (flat | ~labelled).reshape(count, *batch.grid, -1)
            sizes = labelled.reshape(count, -1).sum(1).tolist()
            for place in fresh.nonzero()[0].tolist():
                new = suggested[place].copy() if relabel else None
                self.known[numbers[place]] = Picture(unmasked[place].copy(), sizes[place], int(keys[place]), new)
                self.changed.add(numbers[place])
        return flat, suggested.ravel(), labels

    def suspects(self, own: NumberedFilter) -> Tensor:
        """Return the pictures with any wrong label, by their share of those.

        One that has not come since the first fit goes by its stored patches.
        """
        assert own.fit is not None
        numbers, kept = own.fit.numbers.numpy(), own.fit.kept(own.fit.keys.numpy()).all(1)
        stored = Counter(numbers.tolist())
        shares = {number: wrong / stored[number] for number, wrong in Counter(numbers[~kept].tolist()).items()}
        shares |= {number: np.count_nonzero(~mask) / max(size, 1) for number, (mask, size, *_) in self.known.items()}
        ranked = sorted((number for number in shares if shares[number]), key=lambda number: (-shares[number], number))
        return torch.tensor(ranked, dtype=torch.int64, device=CPU)

    def pool(self, group: Group) -> None:
        for theirs in group.gather({number: self.known[number] for number in self.changed}):
            self.known.update(theirs)
        self.changed = set()

    def state(self) -> dict[str, Any]:
        masks = [picture.mask for picture in self.known.values()]
        return {
            "pictures": [(number, int(own.labelled), own.mask.shape) for number, own in self.known.items()],
            "masks": torch.from_numpy(np.packbits(np.concatenate([np.zeros(0, bool), *map(np.ravel, masks)]))),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Pictures":
        own, bits, start = cls(), np.unpackbits(state["masks"].to(CPU).numpy()).astype(bool), 0
        for number, labelled, shape in state["pictures"]:
            own.known[number] = Picture(bits[start : (start := start + math.prod(shape))].reshape(shape), labelled)
        return own
