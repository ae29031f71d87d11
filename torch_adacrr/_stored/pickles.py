"""A pickle names each class by the module that it was in. Importing this makes those names lead somewhere again."""

import sys
from types import ModuleType
from typing import Any, NamedTuple

from .. import _trainer, functional, trainer
from .._classes.linear import basis
from .._classes.prior import outliers
from .._core import intervals, warnings
from .._loop import options
from .._trainer import whitened
from . import cuts, label_models


class Attributes:
    """Stands in for a class that is gone, and only holds what was pickled."""


class Fields(tuple[Any, ...]):
    """The same for a named tuple."""

    def __new__(cls, *fields: Any) -> "Fields":
        return super().__new__(cls, fields)


class Memory(NamedTuple):
    """What a trainer of version 0.4 held of one output's earlier batches."""

    rows: Any
    size: float
    unseen: float
    residuals: Any


def evaluation_state(evaluation: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return today's state of an `Evaluation`, which up to 0.5.0 pickled its attributes."""
    if "names" in state:
        return state
    vars(evaluation).update(state)
    return evaluation.__getstate__()


def _module(**members: Any) -> ModuleType:
    module = ModuleType("older names")
    vars(module).update(members)
    return module


_GONE = ["_filter", *(f"_filter.{name}" for name in ("reservoir", "row_filter", "stored_fit", "suspects"))]
_GONE += [
    f"_callback.{name}"
    for name in ("opinion", "handover", "memory", "reservoir", "stored_fit", "suspects", "numbered_filter", "pictures")
]
_CLASSES = ["Opinion", "Handover", "Memory", "Reservoir", "StoredFit", "RowFilter", "NumberedFilter", "Policy"]
_CLASSES += ["OutsideSuspects", "Pictures"]
_MOVED = {
    "_classes.basis": basis,
    "_classes.outliers": outliers,
    **dict.fromkeys(("_classes.evidence", "_classes.review", "_classes.format_2"), label_models),
    "_classes.answers.intervals": intervals,
    **dict.fromkeys(("_regression.solution", "_regression.local_scale", "_regression.special.tied_groups"), cuts),
    **dict.fromkeys(("_mask", "_core.adaht"), functional),
    "_options": options,
    "_warnings": warnings,
    **dict.fromkeys(("_trainer.trainer", "_trainer.steps"), trainer),
    "_trainer.memory": _module(Memory=Memory),
    **dict.fromkeys(_GONE, _module(**dict.fromkeys(_CLASSES, Attributes), Seen=Fields, Picture=Fields)),
}
sys.modules.update({f"{__name__.partition('.')[0]}.{name}": module for name, module in _MOVED.items()})
vars(_trainer).update(RobustLinearTrainer=trainer.RobustLinearTrainer, Step=trainer.Step)
vars(whitened).update(Whitening=Attributes)
