"""Linear heads that train well when many labels are wrong."""

import importlib
from types import ModuleType

from . import functional, schedules
from ._fit import fit
from ._mask import AdaHTMask
from ._mean import robust_mean
from ._results import ClassificationResult, RegressionResult, Result, load
from ._trainer import RobustLinearTrainer, Step
from ._warnings import ConvergenceWarning, FitWarning, RivalGroupWarning

__version__ = "0.1.0"
__all__ = [
    "AdaHTMask",
    "ClassificationResult",
    "ConvergenceWarning",
    "FitWarning",
    "RegressionResult",
    "Result",
    "RivalGroupWarning",
    "RobustLinearTrainer",
    "Step",
    "fit",
    "functional",
    "load",
    "robust_mean",
    "schedules",
]


def __getattr__(name: str) -> ModuleType:
    """The adapters import other libraries, so each loads on first use."""
    if name in ("lightning", "metrics", "plot", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
