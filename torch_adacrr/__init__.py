"""Linear heads that train well when many labels are wrong."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import functional, schedules, trainer
from ._classes.answers.audit import Audit
from ._core.intervals import Interval
from ._core.warnings import ConvergenceWarning, FitWarning, RivalGroupWarning
from ._evaluation.evaluate import Evaluation, evaluate
from ._fit import fit, fit_quietly
from ._inputs.task import task_of
from ._inputs.votes import Votes
from ._mean import robust_mean
from ._preferences import fit_preferences
from ._results import (
    Annotators,
    ClassificationResult,
    MultilabelResult,
    PreferenceResult,
    RegressionResult,
    Result,
    Verdict,
)
from ._stored import pickles as _pickles  # noqa: F401 (it registers older names)
from ._stored.results import load
from .functional import AdaHTMask
from .trainer import RobustLinearTrainer, Step

if TYPE_CHECKING:
    from . import app as app
    from . import lightning as lightning
    from . import metrics as metrics
    from . import plot as plot
    from . import sklearn as sklearn

__version__ = "0.5.0"
__all__ = [
    "AdaHTMask",
    "Annotators",
    "Audit",
    "ClassificationResult",
    "ConvergenceWarning",
    "Evaluation",
    "FitWarning",
    "Interval",
    "MultilabelResult",
    "PreferenceResult",
    "RegressionResult",
    "Result",
    "RivalGroupWarning",
    "RobustLinearTrainer",
    "Step",
    "Verdict",
    "Votes",
    "evaluate",
    "fit",
    "fit_preferences",
    "fit_quietly",
    "functional",
    "load",
    "robust_mean",
    "schedules",
    "task_of",
    "trainer",
]

# A pickle names a class by its module, and the private modules may move.
for _kind in (globals()[name] for name in __all__):
    if isinstance(_kind, type) and "._" in _kind.__module__:
        _kind.__module__ = __name__


def __getattr__(name: str) -> ModuleType:
    """The adapters import other libraries, so each loads on first use."""
    if name in ("app", "lightning", "metrics", "plot", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
