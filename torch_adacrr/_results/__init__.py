"""One file per kind of result, and their saved form."""

import os
from typing import cast

from . import storage
from .annotators import Annotators
from .base import Result
from .classification import ClassificationResult
from .multilabel import MultilabelResult
from .regression import RegressionResult
from .typing import AnyResult
from .verdict import Verdict

__all__ = [
    "Annotators",
    "AnyResult",
    "ClassificationResult",
    "MultilabelResult",
    "RegressionResult",
    "Result",
    "Verdict",
    "load",
]


def load(path: str | os.PathLike[str]) -> AnyResult:
    """Read a result written by `Result.save`, onto the CPU. No code in the file is run."""
    return cast(AnyResult, storage.decode(storage.read(path), f"`path` ({os.fspath(path)})"))
