"""What counts as "no label", for labels, votes and answers alike.

`None`, NaN, blank text, "nan" and -100 always do, and so does `ignore_index` in any spelling. A marker such as -1 or
"None" may be either a gap or a class, so the user must say which.
"""

from collections import defaultdict
from collections.abc import Collection
from numbers import Real
from typing import Any

# As in torch's losses.
IGNORED_LABEL = -100
# What `astype(str)` and file readers leave of a missing value.
MISSING_TEXT = ("", "nan", "<na>")
# These often mark a gap, but may be classes. So may 255, as in segmentation masks, and a lone negative number.
MARKERS = ("None", "N/A", "n/a", "#N/A", "NULL", "null")
NUMBERS_IN_TEXT: dict[str, int | None] = dict.fromkeys(MISSING_TEXT) | {str(IGNORED_LABEL): IGNORED_LABEL}


def is_missing_text(name: Any) -> bool:
    return isinstance(name, str | bytes) and bare(name) in MISSING_TEXT


def is_no_label(name: Any, ignore_index: Any) -> bool:
    """A number counts also where it was written as text."""
    if is_missing_text(name) or (number := as_number(name)) == IGNORED_LABEL:
        return True
    if isinstance(name, str | bytes) != isinstance(ignore_index, str | bytes):
        return number == as_number(ignore_index) is not None
    return ignore_index is not None and bool(name == ignore_index)


def gaps_among(names: list[Any], ignore_index: Any, classes: Collection[Any] | None = None) -> list[Any]:
    """Return the `names` that mean no label. With no `ignore_index`, so does a marker that is none of the `classes`."""
    others = [name for name in names if classes is None or name not in classes]
    marked = [] if classes is None or ignore_index is not None else markers([*classes, *others])
    return [name for name in others if is_no_label(name, ignore_index) or name in marked]


def markers(names: list[Any]) -> list[Any]:
    """Return the labels that stand out as a mark for gaps would. The -1 of {-1, 1} and the 255 of {0, 255} do not."""
    numbers = sorted({number for number in map(as_number, names) if number is not None} - {IGNORED_LABEL})
    odd = []
    if sum(number < 0 for number in numbers) == 1 and numbers[1:] != [-numbers[0]]:
        odd.append(numbers[0])
    if len(numbers) > 2 and numbers[-1] == 255 > 2 * numbers[-2]:
        odd.append(255)
    return [name for name in names if name in MARKERS or as_number(name) in odd]


def refuse_markers(names: list[Any], ignore_index: Any) -> None:
    """Refuse classes that may as well mean no label, unless the user has said what does."""
    for name in markers(names) if ignore_index is None else ():
        raise ValueError(
            f"`y` holds {name!r}, which may be a class or mean no label. If it means no label, write {IGNORED_LABEL} "
            f"for it or pass ignore_index={name!r}. If it is a class, rename it or pass ignore_index={IGNORED_LABEL}."
        )


def lookalikes(names: list[Any]) -> list[list[Any]]:
    """Return the groups of labels that differ only by case, surrounding spaces or `.0`. `a` and `A` do not count."""
    spellings = defaultdict(list)
    for name in names:
        word = name.strip().removesuffix(".0") if isinstance(name, str) else name  # as a column with gaps is written
        spellings[bare(word) if isinstance(word, str) and len(word) > 1 else word].append(name)
    return [sorted(variants) for variants in spellings.values() if len(variants) > 1]


def refuse_lookalikes(names: list[Any], task: str = "classification") -> None:
    if alike := lookalikes(names):
        raise ValueError(
            f"`y` must spell each class one way, got {alike[:5]}, which differ only by case, surrounding spaces or .0. "
            f"Mend them, or pass task={task!r} if they are separate classes."
        )


def bare(name: str | bytes) -> str:
    """Return text in lower case and without surrounding spaces."""
    return (name.decode(errors="replace") if isinstance(name, bytes) else name).strip().casefold()


def as_number(name: Any) -> float | None:
    try:
        return float(name) if isinstance(name, Real | str | bytes) else None
    except ValueError:
        return None
