"""Metrics on masks and on true accuracy, which add up correctly over batches and processes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from ._classes.answers.fair import row_draws
from ._classes.labels.forms import COULD_NOT_TELL, NOT_VERIFIED
from ._core.checks import check_integer
from ._core.numerics import CPU, plain_numerics
from ._core.warnings import FitWarning, warn
from ._evaluation.estimates import Checked, Predictions
from ._evaluation.predictions import are_probabilities
from ._inputs.numbered_answers import read_answers

__all__ = ["KeptFraction", "NoiseDetection", "VerifiedAccuracy"]

# It stands for the class of a row whose one float is held as its sureness.
_UNREAD = -(2**62)


class _Counts(Metric):
    full_state_update = False
    is_differentiable = False
    counts: Tensor

    def __init__(self, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("counts", torch.zeros(size, dtype=torch.int64), dist_reduce_fx="sum")


class KeptFraction(_Counts):
    """The share of labels kept. Call `update(mask)`, then `compute()`. It is zero until a row is seen."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(2, **kwargs)

    def update(self, mask: Tensor) -> None:
        _check_mask("mask", mask)
        self.counts = self.counts + torch.stack([mask.sum(), (~mask).sum()])

    def update_counts(self, kept: int, dropped: int) -> None:
        """Add rows that are already counted."""
        self.update(self.counts.new_zeros(0, dtype=torch.bool))  # torchmetrics tracks updates through this method
        self.counts = self.counts + self.counts.new_tensor([kept, dropped])

    def compute(self) -> Tensor:
        return self.counts[0] / self.counts.sum().clamp(min=1)


class NoiseDetection(_Counts):
    """How well the dropped rows match the truly wrong ones.

    Call `update(mask, is_clean)`. `compute()` gives a dict of `precision`, `recall` and `f1`, each zero if undefined.
    """

    higher_is_better = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(3, **kwargs)

    def update(self, mask: Tensor, is_clean: Tensor) -> None:
        _check_mask("mask", mask)
        _check_mask("is_clean", is_clean)
        if mask.shape != is_clean.shape:
            raise ValueError(
                f"`is_clean` must be shaped like `mask`, {tuple(mask.shape)}, got {tuple(is_clean.shape)}."
            )
        self.counts = self.counts + torch.stack([(~mask & ~is_clean).sum(), (~mask).sum(), (~is_clean).sum()])

    def compute(self) -> dict[str, Tensor]:
        found, dropped, wrong = self.counts
        return {
            "precision": found / dropped.clamp(min=1),
            "recall": found / wrong.clamp(min=1),
            "f1": 2 * found / (dropped + wrong).clamp(min=1),
        }


class VerifiedAccuracy(Metric):
    """The accuracy against true labels, estimated as `evaluate` does, for `ModelCheckpoint` and `EarlyStopping`.

    Call `update(predictions, y, rows)` with class numbers, probabilities or logits, the given class numbers, and the
    rows' numbers. A negative label is no label. A row that comes twice, as DDP pads its shards, counts once.
    With two classes, one logit or one probability of class 1 will do, as `(rows,)` or `(rows, 1)`. If `reset()` is
    forgotten between epochs, it warns.

    Args:
        verified: `{row number: class}` for the rows that `evaluate(...).to_verify` offered for a single model. That
            order does not depend on the model, so the same answers serve at every epoch.
        seed: The one that `evaluate` was given.
    """

    higher_is_better = True
    full_state_update = False
    is_differentiable = False
    numbers: list[Tensor]
    sureness: list[Tensor]

    def __init__(self, verified: Mapping[int, int | None], *, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_integer("seed", seed, 0)
        self.verified, self.seed = read_answers(verified), seed
        if all(answer is None for answer in self.verified.values()):
            raise ValueError("`verified` must hold answers, got none. Take the rows from evaluate(...).to_verify(100).")
        self.add_state("numbers", [], dist_reduce_fx="cat")  # each row's number, prediction and label
        self.add_state("sureness", [], dist_reduce_fx="cat")

    def update(self, predictions: Tensor, y: Tensor, rows: Tensor) -> None:
        for name, column in (("y", y), ("rows", rows)):
            if (
                not isinstance(column, Tensor)
                or column.shape not in (predictions.shape[:1], (len(predictions), 1))
                or (column != column.long()).any()
            ):
                found = f"shape {tuple(column.shape)} of {column.dtype}" if isinstance(column, Tensor) else type(column)
                raise ValueError(f"`{name}` must be a tensor of {len(predictions)} whole numbers, got {found}.")
        y, rows = y.flatten(), rows.flatten()
        scores, sureness = predictions.detach(), torch.ones_like(rows, dtype=torch.float32)
        if scores.ndim == 2 and scores.shape[1] > 1 and not scores.isnan().any():
            scores = scores.float()
            sureness, scores = (scores if are_probabilities(scores).all() else scores.softmax(1)).max(1)
        # One batch may not show what a single column of floats holds, so `compute` reads it.
        unread = scores.is_floating_point()
        if (
            scores.numel() != len(rows)
            or scores.isnan().any()
            or (unread and (scores != scores.long()).any() and (y > 1).any())
        ):
            raise ValueError(
                "`predictions` must be class numbers, a column of scores for each class, or one score a row if `y` is "
                f"0 or 1, with no NaN, got {predictions.dtype} values of shape {tuple(predictions.shape)}."
            )
        scores = scores.flatten()
        if unread:
            sureness, scores = scores.float(), torch.full_like(scores, _UNREAD, dtype=torch.int64)
        self.numbers.append(torch.stack([part.long().to(scores.device) for part in (rows, scores, y)], 1))
        self.sureness.append(sureness.to(scores.device))

    @plain_numerics()
    def compute(self) -> Tensor:
        numbers, sureness = (dim_zero_cat(state).to(CPU, copy=True) for state in (self.numbers, self.sureness))
        if (unread := numbers[:, 1] == _UNREAD).any():
            numbers[unread, 1], sureness[unread] = _read_column(sureness[unread], binary=bool(numbers[:, 2].max() < 2))
        order = numbers[:, 0].argsort(stable=True)
        repeated = numbers[order, 0].diff() == 0
        changed = repeated & ((numbers[order, 1].diff() != 0) | (sureness[order].diff().abs() > 1e-3))
        order = order[torch.nn.functional.pad(~repeated, (0, 1), value=True)]
        # DDP pads with fewer rows than there are processes, and a second epoch brings most rows again.
        processes = torch.distributed.get_world_size() if _is_distributed() else 1
        if changed.any() and repeated.sum() >= max(len(order) / 2, processes):
            warn(
                FitWarning(
                    "VerifiedAccuracy was given the same rows again with other predictions, and counts only one for "
                    "each row. Call reset() after each epoch, or log the metric itself and not its compute()."
                )
            )
        rows, labels, given = numbers[order].T
        listed = (self.verified.get(row, NOT_VERIFIED) for row in rows.tolist())
        answers = rows.new_tensor([COULD_NOT_TELL if answer is None else answer for answer in listed])
        models, draws = [Predictions(labels, sureness[order])], row_draws(rows, self.seed)
        checked = Checked(models, given, answers, draws)
        if not checked.enough:
            warn(
                FitWarning(
                    "Fewer than 20 of these rows were checked in the order of evaluate(...).to_verify, so "
                    "VerifiedAccuracy is only a rough guess. That is expected in Lightning's sanity check."
                )
            )
            # The answers are taken as if they had been offered first.
            checked = Checked(models, given, answers, (draws + (answers == NOT_VERIFIED)) / 2)
        value = checked.accuracy(0).estimate if checked.count else checked.agreement(0)
        return torch.tensor(value, dtype=torch.float32, device=dim_zero_cat(self.sureness).device)


def _read_column(values: Tensor, binary: bool) -> tuple[Tensor, Tensor]:
    """Return the classes and their probabilities, from class numbers, or from probabilities or logits of class 1."""
    if (values == values.long()).all() and (values.min() >= 0 or not binary):
        return values.long(), torch.ones_like(values)
    chances = values if 0 <= values.min() <= values.max() <= 1 else values.sigmoid()
    return (chances > 0.5).long(), torch.maximum(chances, 1 - chances)


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def _check_mask(name: str, mask: Tensor) -> None:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(f"`{name}` must be a boolean tensor, got {getattr(mask, 'dtype', type(mask).__name__)}.")
