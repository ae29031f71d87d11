"""What counts as "no label", for labels, votes and answers alike.

`None`, NaN, blank text, "nan" and -100 always do, and so does `ignore_index` in any spelling. -1 and "None" may be
either a gap or a class, so the user must say which.
"""

from collections import defaultdict
from collections.abc import Collection
from numbers import Real
from typing import Any

# As in torch's losses.
IGNORED_LABEL = -100
# What `astype(str)` and file readers leave of a missing value.
MISSING_TEXT = ("", "nan", "<na>")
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
    """Return the `names` that mean no label. Where the `classes` are known, "None" does unless it is one of them."""
    return [
        name
        for name in names
        if (classes is None or name not in classes)
        and (is_no_label(name, ignore_index) or (classes is not None and name == "None"))
    ]


def refuse_markers(names: list[Any], ignore_index: Any) -> None:
    """Refuse classes that may as well mean no label, unless the user has said what does."""
    numbers = {as_number(name) for name in names}
    # The -1 of {-1, 1} is a class, and so is one among other negative numbers.
    lone = {number for number in numbers if number is not None and number < 0} == {-1} and not numbers <= {-1, 1}
    for name in names if ignore_index is None else ():
        if name == "None" or (lone and as_number(name) == -1):
            raise ValueError(
                f"`y` holds {name!r}, which may be a class or mean no label. If it means no label, write "
                f"{IGNORED_LABEL} for it or pass ignore_index={name!r}. If it is a class, rename it or pass "
                f"ignore_index={IGNORED_LABEL}."
            )


def lookalikes(names: list[Any]) -> list[list[Any]]:
    """Return the groups of labels that differ only by case or surrounding spaces. A letter's cases are two labels."""
    spellings = defaultdict(list)
    for name in names:
        word = name.strip() if isinstance(name, str) else name
        spellings[bare(word) if isinstance(word, str) and len(word) > 1 else word].append(name)
    return [sorted(variants) for variants in spellings.values() if len(variants) > 1]


def refuse_lookalikes(names: list[Any]) -> None:
    if alike := lookalikes(names):
        raise ValueError(
            f"`y` must spell each class one way, got {alike[:5]}, which differ only by case or surrounding spaces. "
            "Mend them, or pass task='classification' if they are separate classes."
        )


def bare(name: str | bytes) -> str:
    """Return text in lower case and without surrounding spaces."""
    return (name.decode(errors="replace") if isinstance(name, bytes) else name).strip().casefold()


def as_number(name: Any) -> float | None:
    try:
        return float(name) if isinstance(name, Real | str | bytes) else None
    except ValueError:
        return None
