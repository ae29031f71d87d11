"""`verified` as the callback and the metric take it: from the user's row numbers to class numbers."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from torch import Tensor

Verified = dict[int, int | None]


def read_answers(verified: Any) -> Verified:
    """Return the answers by row number, as Python's own integers."""
    if verified is not None and not isinstance(verified, Mapping):
        raise TypeError(f"`verified` must be a mapping of row number to class, got a {type(verified).__name__}.")
    answers: Verified = {}
    for pair in (verified or {}).items():
        row, label = (part.item() if isinstance(part, Tensor) and part.numel() == 1 else part for part in pair)
        if not all(isinstance(part, Integral) and int(part) >= 0 for part in (row, 0 if label is None else label)):
            raise ValueError(f"`verified` must map row numbers to class numbers, both from 0, got {row!r}: {label!r}.")
        answers[int(row)] = None if label is None else int(label)
    return answers


def check_verified(verified: Verified, task: str, outputs: int) -> None:
    wrong = [label for label in verified.values() if label is not None and label >= max(outputs, 2)]
    if wrong or (verified and task != "classification"):
        raise ValueError(f"`verified` must hold classes of the head, got {wrong[0] if wrong else f'the task {task}'}.")
