"""One file per kind of result."""

from .annotators import Annotators
from .base import Result
from .classification import ClassificationResult
from .multilabel import MultilabelResult
from .preferences import PreferenceResult
from .regression import RegressionResult
from .typing import AnyResult
from .verdict import Verdict

__all__ = [
    "Annotators",
    "AnyResult",
    "ClassificationResult",
    "MultilabelResult",
    "PreferenceResult",
    "RegressionResult",
    "Result",
    "Verdict",
]
