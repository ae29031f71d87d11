"""What the callback logs of an epoch: how many labels were kept, and their mean loss."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._core.numerics import CPU, constant
from .._rows.group import Group
from .._trainer.losses import Loss


class Tally:
    """The sums stay on the device, so that no batch waits for them. `earlier` are those from before a checkpoint."""

    def __init__(self, earlier: list[float] | None = None) -> None:
        self.earlier = earlier or [0.0, 0.0, 0.0]
        self.counts: list[Tensor] = []
        self.losses: list[Tensor] = []

    def add(self, logits: Tensor, y: Tensor, task: str, mask: Tensor, counts: Tensor) -> None:
        """`counts` are those of the batch's labels, and of the kept ones."""
        logits = logits.float()
        if task == "classification" and logits.shape[1] > 1:
            losses = cross_entropy(logits, y if y.is_floating_point() else y[:, 0], reduction="none")[:, None]
        else:
            losses = Loss.of(y, task, logits.shape[1], logits).residuals(logits)
        self.counts.append(counts)
        losses = (losses.square() if task == "regression" else losses).where(mask, constant(0.0, mask.device))
        self.losses.append(losses.nansum())
        if len(self.counts) >= 1024:
            self.counts, self.losses = [torch.cat(self.counts, 1).sum(1, True)], [torch.stack(self.losses).sum()]

    def sums(self) -> list[float]:
        """Return the number of labels, the number of kept ones, and their summed loss."""
        own = [*torch.cat(self.counts, 1).sum(1).tolist(), float(torch.stack(self.losses).sum())] if self.counts else []
        return [before + now for before, now in zip(self.earlier, own or [0, 0, 0], strict=True)]

    def figures(self, group: Group) -> dict[str, float]:
        labels, kept, loss = group.sum(torch.tensor(self.sums(), dtype=torch.float32, device=CPU)).tolist()
        # With no label there is no loss. Early stopping would take zero for the best so far, and stop at NaN.
        return {"kept_fraction": kept / labels if labels else 1.0, "kept_loss": loss / kept if kept else 1e30}
