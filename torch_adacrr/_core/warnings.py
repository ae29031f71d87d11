"""What a fit says when its answer is doubtful."""

import inspect
import os
import warnings


class FitWarning(UserWarning):
    """The fit returned, but its answer is in doubt."""


class ConvergenceWarning(FitWarning):
    """The fit ran out of iterations."""


class RivalGroupWarning(FitWarning):
    """A large group of dropped rows fits the same slopes with another intercept."""


def warn(*found: FitWarning) -> None:
    """Warn at the user's line, however deep in the package the warning arose."""
    inside = (os.path.dirname(os.path.dirname(__file__)) + os.sep,)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)
