"""What the command says to the person who runs it."""

import importlib
import sys
from collections.abc import Sequence
from types import ModuleType


class Refusal(ValueError):
    """Something that the person can put right. The command prints the message alone."""


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def listed(items: Sequence[object], most: int = 40) -> str:
    return ", ".join(map(repr, items[:most])) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def need(module: str) -> ModuleType:
    """Import a module of the extra `app`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra torch_adacrr[app]: run "
            '`pip install ".[app]"` in the checkout.'
        ) from error
