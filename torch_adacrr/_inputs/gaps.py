"""What counts as "no label", for labels, votes and answers alike.

`None` and NaN always do, and so does `ignore_index` in any spelling. Other text that looks like a gap is one wherever
it cannot be a class: among numbers, or where the classes are already known. Among the labels that define the classes
it may be meant as one, so there it is kept, with a warning.
"""

from collections.abc import Collection, Iterator
from numbers import Real
from typing import Any

from .._core.warnings import FitWarning

# What `astype(str)` and file readers leave of a missing value.
MISSING_TEXT = ("", "nan", "<na>")
# The numbers that scikit-learn and PyTorch use for no label.
MARKERS = (-1, -100)


def is_missing_text(name: Any) -> bool:
    return isinstance(name, str | bytes) and _as_text(name).strip().casefold() in MISSING_TEXT


def looks_like_gap(name: Any) -> bool:
    return is_missing_text(name) or name == "None"


def is_ignored(name: Any, ignore_index: Any) -> bool:
    """Return whether `name` is `ignore_index`, written as it is, as text, or as another spelling of a blank."""
    if ignore_index is None:
        return False
    if isinstance(name, str | bytes) != isinstance(ignore_index, str | bytes):
        return _as_number(name) == _as_number(ignore_index) is not None
    return bool(name == ignore_index) or (is_missing_text(name) and is_missing_text(ignore_index))


def gaps_among(names: list[Any], ignore_index: Any, classes: Collection[Any] | None = None) -> list[Any]:
    """Return the `names` that mean no label. `classes` are the known ones, unless these names are to define them."""
    return [
        name
        for name in names
        if is_ignored(name, ignore_index) or (classes is not None and looks_like_gap(name) and name not in classes)
    ]


def doubt_classes(names: list[Any], ignore_index: Any) -> Iterator[FitWarning]:
    """Warn of classes that probably mean no label."""
    numbers = [_as_number(name) for name in names]
    negative = [number for number in numbers if number is not None and number < 0]
    # The -1 of {-1, 1} is a class, and so is one among other negative numbers.
    marked = [
        name
        for name, number in zip(names, numbers, strict=True)
        if number in MARKERS and ignore_index is None and (number == -100 or (negative == [-1] and numbers != [-1, 1]))
    ]
    for name in [*filter(looks_like_gap, names), *marked][:1]:
        yield FitWarning(f"The label {name!r} was taken as a class. If it means no label, pass ignore_index={name!r}.")


def _as_text(name: str | bytes) -> str:
    return name.decode(errors="replace") if isinstance(name, bytes) else name


def _as_number(name: Any) -> float | None:
    try:
        return float(name) if isinstance(name, Real | str | bytes) else None
    except ValueError:
        return None
