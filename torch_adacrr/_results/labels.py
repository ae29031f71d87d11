"""What the results for class labels and for tags share."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._classes.fit import ClassFit
from .._classes.labels.forms import Labels
from .._classes.labels.transition import expected_counts
from .._classes.model import LabelModel, Verdicts
from .._inputs.dataset import Dataset
from .._rows.rows import Rows
from .base import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LabelResult(Result):
    confidence: Tensor
    transition: Tensor
    overlap: float = 0.0
    _model: LabelModel

    def without_targets(self) -> Self:
        # What answers taught is held as the verified rows themselves.
        return replace(super().without_targets(), _model=replace(self._model, correction=None))

    def _findings(self, suspects: int) -> dict[str, str]:
        return {
            "suspects": f"{suspects:,} labels disagree with the features. Some of those are only hard rows, and errors "
            "that follow the features are not among them."
        }


def judge_rows(model: LabelModel, rows: Rows, labels: Labels) -> Verdicts:
    model = model.to(rows.device)
    return Verdicts.join([model.judge(chunk, labels.take(place)) for place, chunk in rows.chunks(model.width)])


def shared_fields(data: Dataset, labels: Labels, found: ClassFit) -> tuple[dict[str, Any], Tensor, Tensor]:
    """The fields of a `LabelResult`, with one column per output; and the given and suggested classes of every row."""
    rows, verdicts = data.rows, found.verdicts
    given = data.expand(labels.given, -1)
    unjudged = torch.zeros_like(given, dtype=torch.int16)
    if rows.present is not None:  # an absent row gets the head's prediction
        for place, chunk in data.every_row.chunks(len(found.bias)):
            logits = torch.addmm(found.bias, chunk.double(), found.weight.T)
            unjudged[place] = logits.unflatten(1, (-1, labels.classes)).argmax(-1).short()

    counts = rows.group.sum(expected_counts(verdicts.soft_classes, verdicts.soft_masses, labels.given, labels.classes))
    labelled, right = torch.stack([counts.sum(), counts.diagonal(dim1=1, dim2=2).sum()]).tolist()
    counts.diagonal(dim1=1, dim2=2).add_(1e-6)
    if found.surprises is not None:
        counts = found.surprises.added_to(counts)
    fields = {
        "mask": data.expand(verdicts.mask, False),
        "present": (given >= 0).any(1),
        "confidence": data.expand(verdicts.confidence, 0.0).to(rows.dtype),
        "transition": (counts / counts.sum(-1, keepdim=True)).to(rows.dtype),
        "noise_fraction": found.audit.noise.estimate if found.audit else max(labelled - right, 0.0) / max(labelled, 1),
        "converged": found.converged,
        "history": found.history,
        "overlap": found.overlap,
        "_model": found.model,
        **found.held_out,
        "held_out": found.held_out["held_out"].to(rows.dtype),
        "held_out_rows": data.positions(found.held_out["held_out_rows"]),
    }
    return fields | data.described(), given, data.expand(verdicts.suggested, unjudged)
