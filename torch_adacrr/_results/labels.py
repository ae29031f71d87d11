"""What the results for class labels and for tags share."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._classes.evidence import Labels
from .._classes.fit import ClassFit
from .._classes.model import LabelModel, Verdicts
from .._classes.transition import expected_counts
from .._inputs.dataset import Dataset
from .._rows.rows import Rows
from .base import Result

# Classes overlap much if the features alone are expected to misplace this share of the rows.
MUCH_OVERLAP = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LabelResult(Result):
    confidence: Tensor
    transition: Tensor
    overlap: float = 0.0
    ignore_index: Any = None
    _model: LabelModel | None = None

    def _overlap_note(self, advice: str) -> str:
        return (self.overlap >= MUCH_OVERLAP) * (
            f"\n  overlap    the features alone misplace about {self.overlap:.0%} of rows. That cannot be told from"
            f"\n             noise: some suspects are right, and some errors were missed. {advice}"
        )


def judge_rows(model: LabelModel, rows: Rows, labels: Labels) -> Verdicts:
    model = model.to(rows.device)
    return Verdicts.join([model.judge(chunk, labels.take(place)) for place, chunk in rows.chunks(model.width)])


def shared_fields(data: Dataset, labels: Labels, found: ClassFit) -> tuple[dict[str, Any], Tensor, Tensor]:
    """The fields of a `LabelResult`, with one column per output; and the given and suggested classes of every row."""
    rows, verdicts = data.rows, found.verdicts
    given = data.expand(labels.given, -1)
    unjudged = torch.zeros_like(given)
    if rows.present is not None:  # an absent row gets the head's prediction
        for place, chunk in data.every_row.chunks(len(found.bias)):
            logits = torch.addmm(found.bias, chunk.double(), found.weight.T)
            unjudged[place] = logits.unflatten(1, (-1, labels.classes)).argmax(-1)

    counts = rows.group.sum(expected_counts(verdicts.soft_classes, verdicts.soft_masses, labels.given, labels.classes))
    counts.diagonal(dim1=1, dim2=2).add_(1e-6)
    labelled, right = rows.group.sum(
        torch.stack([(labels.given >= 0).sum(), verdicts.confidence.sum().double()])
    ).tolist()
    fields = {
        "mask": data.expand(verdicts.mask, False),
        "present": (given >= 0).any(1),
        "confidence": data.expand(verdicts.confidence, 0.0).to(rows.dtype),
        "transition": (counts / counts.sum(-1, keepdim=True)).to(rows.dtype),
        "noise_fraction": max(labelled - right, 0.0) / max(labelled, 1),
        "converged": found.converged,
        "history": found.history,
        "overlap": found.overlap,
        "_model": found.model,
    }
    return fields | data.described(), given, data.expand(verdicts.suggested, unjudged)
