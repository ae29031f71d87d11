"""Reading labels and row numbers from a user's batches."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, SequentialSampler

Selector = Callable[[Any], Any] | str | int

IGNORED_LABEL = -100
LABEL_KEYS = ("label", "labels", "target", "y")


def select(batch: Any, selector: Selector | None, argument: str) -> Tensor:
    if selector is None:
        keys = [key for key in LABEL_KEYS if key in batch] if isinstance(batch, Mapping) else [1]
        if len(keys) != 1 or not isinstance(batch, Mapping | Sequence):
            raise _not_found(batch, argument, f"batch[1], or just one of the keys {LABEL_KEYS}")
        selector = keys[0]
    try:
        found = selector(batch) if callable(selector) else batch[selector]
        return (found if isinstance(found, Tensor) else torch.as_tensor(found)).detach()
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise _not_found(batch, argument, f"numbers at {selector!r}") from error


def read_task(labels: Tensor, rows: int, outputs: int, task: str) -> str:
    """The task, from the first batch. A head with one output and labels of 0 and 1 is a binary classifier."""
    one_per_row, one_per_output = labels.numel() == rows, labels.numel() == rows * outputs
    if not (one_per_row or one_per_output):
        raise _misaligned(labels, rows, outputs)
    if task == "regression":
        return task
    values = labels.double()
    values = values[(values != IGNORED_LABEL) & values.isfinite()]
    binary = bool(((values == 0) | (values == 1)).all())
    if one_per_row and (binary or (outputs > 1 and bool((values == values.round()).all()))):
        return "classification"
    sums = labels.double().reshape(rows, -1).sum(1)
    soft = outputs > 1 and bool((values >= 0).all() and ((sums - 1).abs() < 1e-2).all())
    if task == "auto" and one_per_output and labels.is_floating_point() and not (soft or binary):
        return "regression"
    raise ValueError(
        f"`labels` must be one class number per row, or regression targets, got {labels.dtype} values of shape "
        f"{tuple(labels.shape)}. Soft, one-hot and multi-hot labels cannot be judged. Set labels= to a function that "
        "returns class numbers, or task='regression' if these are real targets."
    )


def as_targets(labels: Tensor, rows: int, outputs: int, task: str) -> tuple[Tensor, Tensor | None]:
    """Class numbers as `(rows, 1)` or real targets as `(rows, outputs)`, and the rows to ignore, if any."""
    if labels.numel() != rows * (outputs if task == "regression" else 1):
        raise _misaligned(labels, rows, outputs)
    if task == "regression":
        return labels.reshape(rows, outputs).to(torch.promote_types(labels.dtype, torch.float32)), None
    y = labels.long().contiguous().view(rows, 1)
    found = set(labels.flatten().tolist())
    if wrong := [label for label in found - {IGNORED_LABEL} if not 0 <= label < max(outputs, 2) or label % 1]:
        raise ValueError(
            f"`labels` must be class numbers from 0 to {max(outputs, 2) - 1}, or {IGNORED_LABEL}, got {wrong[0]}. "
            "Set labels= to a function that returns them, or task='regression' if these are real targets."
        )
    return y, y[:, 0] == IGNORED_LABEL if IGNORED_LABEL in found else None


def as_numbers(numbers: Tensor, rows: int) -> Tensor:
    """One row number per row of the head. A sequence's tokens share their sequence's."""
    if numbers.is_floating_point() or numbers.numel() == 0 or rows % numbers.numel() or int(numbers.min()) < 0:
        raise ValueError(
            f"`indices` must give an integer of at least 0 for each of the head's {rows} rows, got {numbers.dtype} "
            f"values of shape {tuple(numbers.shape)}."
        )
    numbers = numbers.long().flatten()
    return numbers if len(numbers) == rows else numbers.repeat_interleave(rows // len(numbers))


def sampler_numbers(loader: Any, resuming: bool) -> Iterator[list[int]] | None:
    """The row numbers of this epoch's batches, where replaying the sampler is sure to give them."""
    plain = isinstance(loader, DataLoader) and type(loader.batch_sampler) is BatchSampler
    if not plain or hasattr(loader, "state_dict") or not getattr(loader, "in_order", True):
        return None
    sampler = type(loader.batch_sampler.sampler)
    # On resuming, workers draw their rows before Lightning has told the sampler which epoch it is.
    repeatable = sampler is SequentialSampler or (
        sampler is DistributedSampler and not (resuming and loader.num_workers)
    )
    return iter(loader.batch_sampler) if repeatable else None


def dataset_size(loader: Any) -> int:
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        return 0


def _misaligned(labels: Tensor, rows: int, outputs: int) -> ValueError:
    return ValueError(
        f"`labels` must line up with the head's {rows} rows and {outputs} outputs, got shape {tuple(labels.shape)}. "
        "Set labels= to the right part of the batch, or head= to the right layer."
    )


def _not_found(batch: Any, argument: str, expected: str) -> ValueError:
    shape = f" with keys {list(batch)}" if isinstance(batch, Mapping) else ""
    shape += f" of length {len(batch)}" if isinstance(batch, Sequence) else ""
    return ValueError(
        f"`{argument}` were not found: expected {expected}, got a {type(batch).__name__}{shape}. "
        f"Set {argument}= to a key, a position or a function of the batch."
    )
