"""The result for several tags a row."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._classes.fit import ClassFit
from .._classes.labels.forms import Labels
from .._core.numerics import plain_numerics
from .._inputs.arrays import Array, in_column_order
from .._inputs.dataset import Dataset
from .._inputs.labels import read_tags
from .._inputs.tags import tag_lists, tag_matrix
from .._rows.group import Group
from .labels import LabelResult, judge_rows, shared_fields
from .verdict import Verdict, as_columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultilabelResult(LabelResult):
    """A `Result` for tags, with a verdict per row and tag. Row `i` of `weight` gives the logit of tag `i`.

    Attributes:
        given: `(rows, tags)`: 1, 0, or -1 where the tag was not labelled. There `mask` is `False`, and no suspect.
        suggested: `(rows, tags)`: whether the row more likely has the tag than not.
        confidence: `(rows, tags)`: the probability that the given label is right.
        transition: `(tags, 2, 2)`: the probability that a true `i` was labelled `j`.
        tag_names: The columns of `y`, if it was a table, or the sorted tags if it listed them.
    """

    task: ClassVar[str] = "multilabel"
    TARGET_FIELDS = ("given", "suggested")
    given: Tensor
    suggested: Tensor
    tag_names: list[str] | None = None

    def predict(self, X: Any) -> Tensor:
        return self.predict_proba(X) > 0.5

    @plain_numerics()
    def predict_proba(self, X: Any) -> Tensor:
        """`(rows, tags)`: the probability of each tag."""
        logits = self._linear(X)
        return logits.sigmoid().view(len(logits), *self.mask.shape[1:])

    @plain_numerics()
    def judge(self, X: Any, y: Any) -> Verdict:
        names = self.tag_names or [str(number) for number in range(len(self.weight))]
        lists = tag_lists(y, multilabel=True)
        data = self._read(
            X, in_column_order(y, self.tag_names, "y"), tag_matrix(lists, Group(), names) if lists else None
        )
        labels, _, shape, *_ = read_tags(data, self.ignore_index)
        if labels.given.shape[1] != len(self.weight):
            raise ValueError(f"`y` must have {len(self.weight)} tags, as in the fit, got {labels.given.shape[1]}.")
        found = judge_rows(self._model, data.rows, labels)
        mask, labelled, confidence, suggested = (
            part.view(-1, *shape).to(data.device)
            for part in (found.mask, labels.given >= 0, found.confidence, found.suggested > 0)
        )
        confidence = confidence.to(self.confidence.dtype)
        return Verdict(mask=mask, labelled=labelled, suspicion=-confidence, confidence=confidence, suggested=suggested)

    def _findings(self, suspects: int) -> dict[str, str]:
        return super()._findings(suspects) | {"next": "To learn how many are wrong, check a random sample of the rows."}

    def _verdict(self) -> Verdict:
        labelled = self.given >= 0 if self._labelled is None else self._labelled
        return Verdict(mask=self.mask, labelled=labelled, suspicion=-self.confidence)

    def _table(self) -> dict[str, Array]:
        given = self.given if (self.given >= 0).all() else self.given.float().where(self.given >= 0, torch.nan)
        return {"given": given, "suggested": self.suggested, "score": self.confidence}

    def _outputs(self) -> str:
        return f"{as_columns(self.mask).shape[1]:,} tags"


def multilabel_result(
    data: Dataset, labels: Labels, shape: tuple[int, ...], found: ClassFit, ignore_index: Any
) -> MultilabelResult:
    fields, given, suggested = shared_fields(data, labels, found)
    fields |= {"given": given.to(torch.int8), "suggested": suggested > 0}
    fields |= {name: fields[name].view(len(given), *shape) for name in ("mask", "confidence", "given", "suggested")}
    fields["held_out"] = fields["held_out"][..., 1].reshape(-1, *shape).contiguous()
    weight, bias = ((part[1::2] - part[::2]).to(data.rows.dtype).contiguous() for part in (found.weight, found.bias))
    return MultilabelResult(
        **fields,
        weight=weight,
        bias=bias,
        tag_names=data.target_names and [str(name) for name in data.target_names],
        ignore_index=ignore_index,
    )
