"""The library's warnings speak to programmers. These are the same in the words of someone who checks labels."""

import re
from collections.abc import Iterable

REWORDED = {
    "agree with the labels and the features only by chance": (
        "The answers so far agree with the labels, and with similar rows, no more than guesses would. Look through "
        "them: they may be about another question, or about other rows."
    ),
    "no better than chance": "Similar rows do not have similar labels here, so the features cast doubt on no label.",
}


def in_plain_words(warnings: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(_reworded, warnings))))


def _reworded(warning: str) -> str:
    for words, plain in REWORDED.items():
        if words in warning:
            return plain
    # Advice about arguments is of no use to someone who calls no function.
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", warning)
    return " ".join([first.replace("`", ""), *(own for own in others if not re.search(r"`|\w=", own))])
