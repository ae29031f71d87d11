"""What answers show of each class's flips, beyond what the corrected posterior has taken from them."""

from typing import NamedTuple

from torch import Tensor

from ..labels.forms import Labels, one_hot
from .learn import Learnt

# In a class's line of the transition matrix, the model counts as this many answers.
MODEL_ANSWERS = 4


class Surprises(NamedTuple):
    """Rows are offered by their doubt, so answers cannot be counted as they are. Their surprises can."""

    counts: Tensor  # (true class, label): the answers, less those that the other answers led the model to expect
    answers: Tensor  # (true class, 1)
    belief: Tensor  # how far the rows were picked without regard to their answers

    @classmethod
    def of(cls, labels: Labels, learnt: Learnt) -> "Surprises":
        rows = ((labels.verified >= 0) & (labels.given >= 0)).nonzero()[:, 0]
        answers, given = (one_hot(part[rows, 0], labels.classes) for part in (labels.verified, labels.given))
        belief = (learnt.believed / max(len(rows), 1)).clamp(max=1)
        return cls((answers - learnt.posterior[rows]).T @ given * belief, answers.sum(0)[:, None], belief)

    def added_to(self, counts: Tensor) -> Tensor:
        """Return the expected `counts` by class and label, with the surprises extended to the unverified rows."""
        sizes = counts.sum(-1, keepdim=True)
        change = self.counts - self.counts.sum(1, keepdim=True) * counts / sizes
        moved = counts + change * (sizes - self.answers).clamp(min=0) / (self.answers + MODEL_ANSWERS)
        return moved.clamp(min=0)
