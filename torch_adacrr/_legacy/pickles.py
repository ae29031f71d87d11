"""A pickle names each class by the module that it was in. Importing this makes those names lead somewhere again."""

import sys
from types import ModuleType
from typing import Any

from .. import _trainer, functional, trainer
from .._callback import state_transfer, suspects
from .._classes.linear import basis
from .._classes.prior import outliers
from .._core import intervals
from .._filter.reservoir import Seen
from . import cuts, results
from .trainer import Memory


class Attributes:
    """Stands in for a part of the callback's old memory, and only holds what was pickled."""


def _module(**members: Any) -> ModuleType:
    module = ModuleType("older names")
    vars(module).update(members)
    return module


_MOVED = {
    "_classes.basis": basis,
    "_classes.outliers": outliers,
    **dict.fromkeys(("_classes.evidence", "_classes.review", "_classes.format_2"), results),
    "_classes.answers.intervals": intervals,
    **dict.fromkeys(("_regression.solution", "_regression.local_scale", "_regression.special.tied_groups"), cuts),
    "_core.adaht": functional,
    **dict.fromkeys(("_trainer.trainer", "_trainer.steps"), trainer),
    "_filter.suspects": suspects,
    "_trainer.memory": _module(Memory=Memory),
    "_callback.handover": _module(Handover=state_transfer.StateTransfer),
    "_callback.memory": _module(Memory=Attributes),
    "_callback.reservoir": _module(Reservoir=Attributes, Seen=Seen),
    "_callback.stored_fit": _module(StoredFit=Attributes),
}
sys.modules.update({f"{__name__.partition('.')[0]}.{name}": module for name, module in _MOVED.items()})
vars(_trainer).update(RobustLinearTrainer=trainer.RobustLinearTrainer, Step=trainer.Step)
