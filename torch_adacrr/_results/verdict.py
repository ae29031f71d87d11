"""What a result says of some rows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.checks import check_integer


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verdict:
    """What `result.judge` says of rows that the fit did not see.

    Attributes:
        mask: Shaped like `y`, and `True` for the labels to keep. A label that the fit never saw is masked.
        labelled: Shaped like `mask`, and `False` where there was no label. Those are neither kept nor suspected.
        suspicion: Shaped like `mask`, and higher for a label that is more likely wrong. For real targets it is the
            log odds of that, and after a rowwise fit it is one number for each row.
        confidence: The probability that each given label or target is right.
        suggested: For classes and tags, the label to use: the given one, unless another is more likely.
        alternative: For classes, the likeliest class other than the given one.
        residuals: For regression, `y` minus the prediction.
    """

    mask: Tensor
    labelled: Tensor
    suspicion: Tensor
    confidence: Any = None
    suggested: Any = None
    alternative: Any = None
    residuals: Any = None

    def suspects(self, k: int | None = None) -> Tensor:
        """The positions of the rows judged wrong, worst first, and at most `k` of them."""
        if k is not None:
            check_integer("k", k, 0)
        wrong = as_columns(self.labelled) & ~as_columns(self.mask)
        rows = wrong.any(1).nonzero()[:, 0]
        suspicion = as_columns(self.suspicion)[rows]
        worst = (suspicion if suspicion.shape[1] == 1 else suspicion.where(wrong[rows], -torch.inf)).amax(1)
        return rows[worst.argsort(descending=True, stable=True)][:k]

    def __repr__(self) -> str:
        return f"Verdict({len(self.suspects()):,} suspects in {len(self.mask):,} rows)"


def as_columns(values: Any) -> Any:
    return values[:, None] if values.ndim == 1 else values
