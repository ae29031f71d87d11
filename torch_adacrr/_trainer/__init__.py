"""`RobustLinearTrainer`: `trainer.py` holds its state, `steps.py` takes a step, and `head.py` writes to the head."""

from .steps import Step
from .trainer import RobustLinearTrainer

__all__ = ["RobustLinearTrainer", "Step"]
