"""What the command says to the person who runs it. A line is of bounded length, and holds no control codes."""

import importlib
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import ModuleType
from typing import TextIO

MOST_LINE_CHARACTERS, MOST_ITEM_CHARACTERS, MOST_LIST_CHARACTERS = 1500, 80, 600
# Codes that move the cursor, end a line or turn the writing round, and halves of surrogate pairs.
CONTROL_CODES = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Refusal(ValueError):
    """Something that the person can put right. The command prints the message alone."""


@dataclass
class Notes:
    """What was found in reading the data: plain facts, warnings, and why each row that is not used was left out."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)

    def show(self) -> None:
        """Print the facts and the warnings that have not been printed yet."""
        for fact in self.facts:
            say(f"  {fact}")
        for warning in self.warnings:
            tell(f"Warning: {warning}")
        self.facts, self.warnings = [], []


def say(line: str) -> None:
    """Print a result, on standard output."""
    _print(line, sys.stdout)


def tell(line: str) -> None:
    """Print a warning or a refusal, on standard error."""
    _print(line, sys.stderr)


def shortened(text: str, most: int) -> str:
    """Cut the middle out of a long text, since a message often ends in its advice."""
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"


def quoted(item: object) -> str:
    return shortened(repr(item), MOST_ITEM_CHARACTERS)


def listed(items: Iterable[object]) -> str:
    return joined([quoted(item) for item in items])


def joined(parts: list[str], separator: str = ", ") -> str:
    """Join as many parts as fit in a message, and count the rest."""
    length = 0
    for count, part in enumerate(parts):
        length += len(part) + len(separator)
        if count and length > MOST_LIST_CHARACTERS:
            return f"{separator.join(parts[:count])} and {len(parts) - count:,} more"
    return separator.join(parts)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def reason_for(error: BaseException) -> str:
    return f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else str(error)


def need(module: str) -> ModuleType:
    """Import a module of the extra `app`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra torch_adacrr[app]: run "
            '`pip install ".[app]"` in the checkout.'
        ) from error


def _print(line: str, stream: TextIO) -> None:
    line = CONTROL_CODES.sub(lambda code: ascii(code[0])[1:-1], shortened(line, MOST_LINE_CHARACTERS))
    encoding = stream.encoding or "utf-8"
    line = line.encode(encoding, "backslashreplace").decode(encoding)
    print(shortened(line, MOST_LINE_CHARACTERS) if encoding == "utf-8" else line, file=stream, flush=True)
