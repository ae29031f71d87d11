"""What the callback logs of an epoch: how many labels were kept, and their mean loss."""

import numpy as np
import torch
from torch import Tensor

from .._inputs.batch_labels import Targets
from .._trainer.losses import Loss


class Tally:
    def __init__(self) -> None:
        self.kept = self.dropped = self.scored = 0
        self.loss: Tensor | float = 0.0  # summed on the device, so that no batch waits for it

    def add(
        self,
        logits: Tensor,
        labels: Targets,
        task: str,
        mask: np.ndarray,
        ignored: np.ndarray,
        copies: np.ndarray | None,
    ) -> None:
        """With stacked views, `copies` gives each row of `logits` its place among the labels."""
        kept = int(np.count_nonzero(mask[~ignored]))
        self.kept, self.dropped = self.kept + kept, self.dropped + mask[~ignored].size - kept
        scored = mask & labels.labelled(task)
        if copies is not None:
            labels, scored = Targets(labels.y[torch.from_numpy(copies)]), scored[copies]
        logits = logits.float()
        losses = Loss.of(labels, task, logits.shape[1], logits).residuals(logits)
        losses = (losses.square() if task == "regression" else losses).where(
            torch.from_numpy(scored).to(logits.device), 0.0
        )
        self.loss, self.scored = self.loss + losses.nansum(), self.scored + int(np.count_nonzero(scored))
