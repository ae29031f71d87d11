"""The names of classes: how labels are spelled in the file, what they are renamed to, and which look like slips."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_adacrr import task_of

from ..messages import MOST_ITEM_CHARACTERS, Notes, Refusal, counted, joined, listed, quoted
from .cells import DOUBTFUL_GAPS, new_class, whole_number
from .text import fold, normal_form

# A label is rare if it has under this share of the rows that the class of a typical row has.
RARE_SHARE = 0.05
# How a language model declines to answer. It may use the same sentence on too many rows to be rare.
REFUSAL = re.compile(
    r"^\W*(sorry\b|as an ai\b|i( am|.m) (sorry|unable|not (able|sure))|i (can.?not|can.t|apologi))", re.I
)
# What a language model puts round a label.
DECORATION = " .,;:!*_`\"'()[]“”‘’。"


def typed(cells: Collection[Any]) -> dict[Any, Any]:
    """Return each distinct cell as a label. They are booleans or integers if all are, and else text."""
    if all(isinstance(cell, bool) for cell in cells):
        return {cell: cell for cell in cells}
    # A code such as 007 is text.
    if all(whole_number(str(cell)) is not None and not re.match(r"\s*[+'0]\d", str(cell)) for cell in cells):
        return {cell: whole_number(str(cell)) for cell in cells}
    # A space before every label comes from a file that has one after each comma.
    padded = all(str(cell).startswith(" ") for cell in cells)
    return {cell: (str(cell).strip() if padded else str(cell)).encode(errors="replace").decode() for cell in cells}


@dataclass(frozen=True)
class Naming:
    """From a label in the file, or an answer, to its class.

    Attributes:
        rename: The new name of each label that has one, by its `plain` form. No new name is itself renamed, so it
            makes no difference whether an answer was given before a renaming or after it.
        numbered: The names of the class numbers, where the file has them.
    """

    rename: dict[str, str] = field(default_factory=dict)
    numbered: Sequence[str] = ()

    def name(self, label: Any) -> str | None:
        """Return a label's name after any renaming, or `None` if it means no label."""
        text = str(label)
        is_name = isinstance(label, str) and (text in self.numbered or text in self.rename.values())
        if self.numbered and not is_name and (number := whole_number(text)) is not None and number < len(self.numbered):
            text = self.numbered[number] if number >= 0 else ""
        return self.rename.get(normal_form(text), "" if whole_number(text) == -100 else text) or None

    def numbers(self) -> dict[str, int]:
        """Return each class's number in the file. A class that others were merged into keeps its own."""
        renamed = {name: number for number in reversed(range(len(self.numbered))) if (name := self.name(number))}
        return renamed | {name: number for number, name in enumerate(self.numbered) if self.name(number) == name}

    def as_class(self, answer: Any, classes: Sequence[Any]) -> Any:
        """A label that was a number in one export may be text in the next."""
        name = self.name(answer)
        return None if name is None else new_class(name, classes)

    def classes(self, counts: Counter[Any], notes: Notes) -> dict[Any, Any]:
        """Return the class of each of the labels that were counted, or `None`, and note what was merged."""
        names = {label: self.name(label) for label, _ in counts.most_common()}
        # An accent may be one code or two. The commonest spelling stands for both.
        spelling = dict[str, str]()
        merged = {label: name and spelling.setdefault(normal_form(name), name) for label, name in names.items()}
        if twice := sorted({str(merged[label]) for label in names if merged[label] != names[label]}):
            notes.facts.append(
                f"Merged the spellings of {listed(twice)} that look the same and differ only in Unicode."
            )
        if self.numbered:
            notes.facts.append("The class numbers have their names from the file's schema, and -1 is no label.")
        unrenamed = Naming(numbered=self.numbered)
        if renamed := [label for label, name in names.items() if name != unrenamed.name(label)]:
            changes = [
                f"{quoted(unrenamed.name(label))} to "
                f"{quoted(names[label]) if names[label] else 'no label'} ({counts[label]:,})"
                for label in renamed
            ]
            notes.facts.append(f"Renamed {joined(changes)}.")
        if all(merged[label] == str(label) for label in merged):
            return {label: label for label in merged}
        kept = set(merged.values()) - {None}
        as_label = {name: name for name in kept} if self.numbered else typed(kept)
        return {label: as_label.get(name) for label, name in merged.items()}


def read_renames(asked: Sequence[str], before: dict[str, str], labels: Iterable[str], notes: Notes) -> dict[str, str]:
    """Return the renamings of earlier runs together with those `asked` for now, each followed to its last name."""
    known, new = {*map(normal_form, labels), *before, *before.values()}, dict[str, str]()
    for pair in asked:
        # A label may itself hold an equals sign, as <=50K does.
        readings = [
            (normal_form(pair[: sign.start()]), pair[sign.end() :]) for sign in re.finditer("=", pair) if sign.start()
        ]
        if not readings:
            raise Refusal(f"--rename must be OLD=NEW, or OLD= for no label, got {quoted(pair)}.")
        old, name = next((reading for reading in readings if reading[0] in known), readings[0])
        if new.setdefault(old, name) != name:
            raise Refusal(f"--rename must give {quoted(old)} one new name, got {listed([new[old], name])}.")
        if old not in known:
            notes.warnings.append(f"No label is spelled {quoted(old)}, so --rename changes only answers that are.")
    if chained := [
        old for old, name in new.items() if normal_form(name) != old and new.get(normal_form(name), name) != name
    ]:
        notes.warnings.append(f"The new name of {listed(chained)} is itself renamed, so they end up as one class.")
    # Renaming a class back to its old name undoes the earlier renaming.
    undone = {normal_form(name) for old, name in new.items() if before.get(normal_form(name)) == old}
    steps = {old: name for old, name in before.items() if old not in undone} | new
    steps = {old: name for old, name in steps.items() if normal_form(name) != old}
    return {old: _last_name(old, steps) for old in steps}


def refuse_unclear(counts: Counter[Any]) -> None:
    """Refuse the labels that the library would: those that may be spellings of one class, or may mean no label."""
    try:
        task_of([str(label) for label in counts.elements()])
    except ValueError as refusal:
        alike = _variants(counts)[0]
        marks = [(own, "") for own in counts if f"holds {str(own)!r}, which may be a class" in str(refusal)]
        if not alike + marks:  # several columns of numbers, whose form is settled
            return
        raise Refusal(
            f"The labels {listed(label for label, _ in alike + marks)} may be other spellings of a class, or mean no "
            f"label. If so, pass {_options(alike + marks)}. If they are classes, pass --task classification."
        ) from None


def _variants(counts: Counter[Any]) -> tuple[list[tuple[Any, Any]], list[Any]]:
    """Return each label that looks like a commoner one, with that one, and then the labels that do not."""
    spellings = defaultdict(list)
    for label, _ in counts.most_common():
        bare = re.sub(r"(?<=\w)[_-](?=\w)", " ", fold(label).strip(DECORATION).removesuffix(".0"))
        spellings[bare or label].append(label)
    variants = [(label, first) for first, *others in spellings.values() for label in others]
    return variants, [labels[0] for labels in spellings.values()]


def warn_of_names(counts: Counter[Any], notes: Notes) -> None:
    """Warn of labels that are probably no classes of their own, with the options that would put each right."""
    variants, others = _variants(counts)
    if variants:
        notes.warnings.append(
            "These labels differ only by case, spaces or punctuation from a commoner one, and were taken as separate "
            f"classes: {_with_counts([label for label, _ in variants], counts)}. To merge them, pass "
            f"{_options(variants)}"
        )
    if gaps := [label for label in others if fold(label) in DOUBTFUL_GAPS]:
        notes.warnings.append(
            f"The label {listed(gaps)} was taken as a class. If it means no label, pass "
            + _options([(label, "") for label in gaps])
        )
    typical = sum(size * size for size in counts.values()) / counts.total()
    least = RARE_SHARE * typical if len(others) > 2 else 0  # one of two classes is no slip, however rare
    if rare := [
        label for label in others if (counts[label] < least or REFUSAL.search(str(label))) and label not in gaps
    ]:
        notes.warnings.append(
            f"{counted(len(rare), 'rare or unlikely label')} became classes, and may be slips or a model's refusals "
            f"to answer: {_with_counts(rare, counts)}. To merge one, pass --rename OLD=NEW. To read them as no "
            "label, pass " + _options([(label, "") for label in rare])
        )


def _last_name(old: str, steps: dict[str, str]) -> str:
    name = old
    for _ in range(len(steps) + 1):
        if normal_form(name) not in steps:
            return name
        name = steps[normal_form(name)]
    raise Refusal(
        f"--rename must lead to a name that is not renamed, but from {quoted(old)} it goes round in a circle."
    )


def _with_counts(labels: list[Any], counts: Counter[Any]) -> str:
    return joined([f"{quoted(label)} ({counts[label]:,})" for label in labels])


def _options(pairs: list[tuple[Any, Any]]) -> str:
    """Return options that can be pasted into a shell. One that starts with a minus must be tied to its flag."""
    values = [f"{old}={new}" for old, new in pairs if len(str(old)) <= 2 * MOST_ITEM_CHARACTERS] or ["OLD=NEW"]
    return joined([f"--rename{'=' if value.startswith('-') else ' '}{shlex.quote(value)}" for value in values], " ")
