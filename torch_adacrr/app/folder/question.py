"""Whether the answers in a file are about the labels that are now being fitted."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ..messages import Refusal, counted, listed
from .answers import Answer, AnswerFile

# Labels are taken to answer the same question as before if they agree by this share of what chance leaves.
LEAST_AGREEMENT = 0.4


def other_question(file: AnswerFile, given: Sequence[Any], change: str = "", after_line: int = 0) -> str:
    """Return why the answers seem to be about something else, or nothing if they do not.

    That takes a sign of a change, and labels that are unlike those which the answered rows had. `change` is a sign
    that the caller knows of. The answers up to `after_line` have been vouched for, so they give no sign themselves.
    """
    answers = {row: answer for row, answer in file.standing.items() if answer.label is not None}
    recent, counts = {row: own for row, own in answers.items() if own.line > after_line}, Counter(given)
    if not change and 2 * sum(file.finder.has_changed(own.saved, row) for row, own in recent.items()) > len(recent):
        change = "most of their ids now belong to rows with other content"
    if not change and 2 * sum(own.label not in counts for own in recent.values()) > len(recent):
        change = f"most name classes that no label has now, such as {listed(absent_classes(file, given))}"
    if not (change and answers):
        return ""
    earlier = {row: _earlier_label(file, answer) for row, answer in answers.items()}
    same = sum(label == given[row] for row, label in earlier.items()) / len(earlier)
    chance = sum(counts[label] for label in earlier.values()) / len(earlier) / len(given)
    if same - chance > LEAST_AGREEMENT * (1 - chance):
        return ""
    return f"The {counted(len(answers), 'answer')} in {file.path} may be about something else: {change}."


def absent_classes(file: AnswerFile, given: Sequence[Any]) -> list[Any]:
    """Return the classes that only answers have."""
    return sorted({answer.label for answer in file.standing.values()} - {None, *given})


def _earlier_label(file: AnswerFile, answer: Answer) -> Any:
    label = answer.saved["given"]
    try:
        return None if label is None else file.as_class(label)
    except Refusal:
        return label
