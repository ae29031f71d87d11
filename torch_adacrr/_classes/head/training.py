"""Every row with its soft label and its weights, as a head is trained on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from ..._loop.iteration import Monitor
from ..._rows.rows import Rows, row_slices
from ..labels.forms import Labels
from ..linear.basis import Basis
from ..linear.logistic import Logistic
from ..model import Verdicts


@dataclass(frozen=True)
class Training:
    """`row_weights` and `class_weights` are the user's. They shape only the head, and never the verdicts."""

    rows: Rows
    labels: Labels
    verdicts: Verdicts
    row_weights: Tensor
    class_weights: Tensor
    monitor: Monitor

    def chunks(self, basis: Basis) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """Make one pass, and yield places, standardised rows, their soft labels, and their weights under each class."""
        for place, chunk in self.rows.pieces(self.verdicts.mask.shape[1] * self.labels.classes, stretch=2):
            self.monitor.show("fitting the head")
            weights = self.row_weights[place, None, None] * self.class_weights
            yield place, basis.standardise(chunk), self.verdicts.soft_labels(place, self.labels.classes), weights

    def logistic(self, basis: Basis, intercept: bool = True) -> Logistic:
        """Return the logistic problem on all the rows. Each evaluation of it is one pass."""

        def passes() -> Iterator[tuple[Tensor, Tensor]]:
            for place, X, targets, weights in self.chunks(basis):
                yield X, targets.mul_(weights).mul_(self.verdicts.weight[place, :, None])

        total = self.rows.group.sum(self.verdicts.weight.sum(0).mean())
        return Logistic(passes, basis, total, intercept, self.rows.group)

    def class_sizes(self, weighted: bool) -> Tensor:
        """Return `(outputs, classes)` sums of the soft labels by class. No class is quite empty."""
        verdicts = self.verdicts
        sizes = verdicts.soft_masses.new_zeros(verdicts.mask.shape[1], self.labels.classes)
        for place in row_slices(len(verdicts.mask), verdicts.soft_masses.shape[1:].numel(), sizes.device):
            weights = verdicts.weight[place] * (self.row_weights[place, None] if weighted else 1)
            masses, classes = verdicts.soft_masses[place] * weights[..., None], verdicts.soft_classes[place].long()
            sizes.scatter_add_(1, classes.transpose(0, 1).flatten(1), masses.transpose(0, 1).flatten(1))
        return self.rows.group.sum(sizes) + 1e-3

    def balanced(self) -> "Training":
        """Return the same rows, with class weights that give every class the same total."""
        sizes = self.class_sizes(weighted=True)
        return replace(self, class_weights=sizes.mean() / sizes)
