"""The result for class labels, votes and shares."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from .._classes.answers.audit import Audit
from .._classes.answers.fair import FIRST_FAIR
from .._classes.fit import ClassFit
from .._classes.labels.forms import NOT_VERIFIED, Labels
from .._classes.labels.votes import VoteLists
from .._classes.model import Verdicts
from .._core.numerics import CPU, plain_numerics
from .._inputs.arrays import Array
from .._inputs.dataset import Dataset
from .._inputs.labels import ReadLabels, read_new_labels
from .annotators import Annotators, tally_annotators
from .base import data_frame
from .labels import LabelResult, judge_rows, shared_fields
from .review_order import offer_order, recheck_order
from .verdict import Verdict

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassificationResult(LabelResult):
    """A `Result` for class labels. Labels are tensors if they are numbers or booleans, and arrays if strings.

    With votes or shares, a row's given label is its commonest, and `suggested` is the consensus.

    Attributes:
        classes: The sorted labels. Row `i` of `weight` belongs to `classes[i]`.
        given_index: Per row, the position in `classes` of its given label, or -1 where the row is not present.
        suggested_index: Per row, the position in `classes` of its `suggested` label.
        confidence: Per row, a cautious probability that its given label is right, which makes the row a suspect when
            it is under a half. It is zero where the row is not present.
        relabelled: Per row, whether `suggested` differs from the given label. A row that resembles no class does not
            count, as the head does not learn from it.
        verified: Per row, whether it was verified. Its `confidence` is then 1 or 0, and `suggested` is the answer.
        transition: `(classes, classes)`: the probability that true class `i` was labelled `j`. It follows the answers,
            and without them misses errors that follow the features. `by_class` counts the answers behind it.
        overlap: The share of rows that the features alone are expected to put in the wrong class.
        audit: What the verified rows of the fair sample show, or `None` until it has 20. See `to_verify`.
        suggested_confidence: Per row, the probability that `suggested` is right. Until rows are verified, it cannot see
            errors that follow the features, or that all the annotators share.
        annotators: With `Votes`, each annotator's record. Otherwise `None`.
    """

    task: ClassVar[str] = "classification"
    TARGET_FIELDS = ("given_index", "suggested_index", "suggested_confidence", "_alternative_index", "_review_order")
    classes: Any
    given_index: Tensor
    suggested_index: Tensor
    relabelled: Tensor
    verified: Tensor
    annotators: Annotators = field(default=None)  # type: ignore[assignment]
    audit: Audit | None = None
    suggested_confidence: Tensor | None = None
    _alternative_index: Tensor
    _review_order: Tensor
    _recheck_order: Tensor
    _share_columns: list[Any] | None = None

    @property
    def suggested(self) -> Any:
        """Per row, the label to use: the given one, unless another is more likely. A suspect may keep its label."""
        self._need_targets("`suggested`")
        return self._labels(self.suggested_index)

    @property
    def alternative(self) -> Any:
        """Per row, the likeliest class other than the given one. It is what to show beside a suspect."""
        self._need_targets("`alternative`")
        return self._labels(self._alternative_index.long())

    def predict(self, X: Any) -> Any:
        best = self._linear(X).argmax(1)
        return self._labels(best.view(len(best), *self.mask.shape[1:]))

    @plain_numerics()
    def predict_proba(self, X: Any) -> Tensor:
        """`(rows, classes)` probabilities of the true label, in the order of `classes`."""
        return self._linear(X).softmax(1)

    def to_verify(self, k: int) -> Tensor:
        """The positions of the next `k` rows to check. They are the same at every call.

        The first are a fair sample, which gives the `audit`. Once 50 of those are answered, two rows in three are the
        ones in most doubt, which help the head most. So check them in order, in a few batches, and refit in between.
        Any rows that the fair sample lacks, which `audit.unchecked` counts, come before all others.
        """
        self._need_targets("to_verify()")
        return self._first(self._review_order, k)

    def to_recheck(self, k: int) -> Tensor:
        """The positions of at most `k` verified rows, with the answer that most deserves a second look first.

        Ask for them again later, without showing the first answer. To mend one, replace its entry in `verified`.
        """
        return self._first(self._recheck_order, k)

    def with_suggested_as_given(self, rows: Any) -> Self:
        """A copy in which these rows' `suggested` labels count as given, as when they were among tied votes.

        The head and the audit stay as they are.
        """
        self._need_targets("with_suggested_as_given()")
        chosen = torch.zeros_like(self.present)
        chosen[rows] = True
        chosen &= self.present & (self.suggested_index != self.given_index)
        sure = 1 - self.confidence if self.suggested_confidence is None else self.suggested_confidence
        confidence = sure.masked_fill(self.verified, 1.0).where(chosen, self.confidence)
        return replace(
            self,
            given_index=self.suggested_index.where(chosen, self.given_index),
            confidence=confidence,
            mask=(confidence > 0.5).where(chosen, self.mask.flatten()).view_as(self.mask),
            relabelled=self.relabelled & ~chosen,
            _alternative_index=self.given_index.to(self._alternative_index).where(chosen, self._alternative_index),
        )

    def by_class(self) -> "pandas.DataFrame":
        """A table with a line for each given class.

        It counts the class's `rows`, its `suspects`, its `answers`, and the answers that were `corrections`.
        `taken_for` is the commonest `alternative` of its suspects, or `None` if it has none.
        """
        self._need_targets("by_class()")
        names, present = self.classes.tolist(), self.present.to(CPU)
        given, suspect, verified, other = (
            part.to(CPU).flatten()[present]
            for part in (self.given_index, ~self.mask, self.verified, self._alternative_index.long())
        )
        counted = {
            "rows": given,
            "suspects": given[suspect],
            "answers": given[verified],
            "corrections": given[verified & suspect],
        }
        table: dict[str, Any] = {name: part.bincount(minlength=len(names)).tolist() for name, part in counted.items()}
        pairs, counts = (given * len(names) + other)[suspect].unique(return_counts=True)
        commonest = dict(divmod(pair, len(names)) for pair in pairs[counts.argsort(stable=True)].tolist())
        frame = data_frame(table, names)
        taken_for = [names[commonest[own]] if own in commonest else None for own in range(len(names))]
        import pandas  # which `data_frame` has found

        # As any other type, classes would turn into floats, and `None` into NaN.
        return frame.assign(taken_for=pandas.Series(taken_for, frame.index, dtype=object))

    @plain_numerics()
    def judge(self, X: Any, y: Any) -> Verdict:
        data = self._read(X, y)
        annotators = [] if self.annotators is None else self.annotators.names
        labels, unknown = read_new_labels(
            data, self.ignore_index, self.classes.tolist(), annotators, self._share_columns
        )
        found = judge_rows(self._model, data.rows, labels)
        shape = (-1, 1) if getattr(data.y, "shape", ())[1:] == (1,) else (-1,)
        found = Verdicts(*(part.to(data.device) for part in found))
        return Verdict(
            mask=found.mask.view(shape),
            labelled=((labels.given[:, 0] >= 0) | unknown).to(data.device).view(shape),
            suspicion=-found.confidence.view(shape),
            confidence=found.confidence[:, 0].to(self.confidence.dtype),
            suggested=self._labels(found.suggested[:, 0].long()),
            alternative=self._labels(found.alternative[:, 0].long()),
        )

    def _findings(self, suspects: int) -> dict[str, str]:
        checked, audit = int(self.verified.sum()), self.audit
        changes = self.relabelled if self.given_index is None else self.suggested_index != self.given_index
        changed = {"suggested": f"{int((changes & self.present).sum()):,} labels are changed"}
        if audit is None:
            advice = f"To learn how many are wrong, check the rows to_verify({FIRST_FAIR}) and refit with verified=."
            if self._numbers is not None:
                advice = (
                    f"To learn how many are wrong, check the rows of callback.to_verify({FIRST_FAIR}), and train with "
                    "NoisyLabelFilter(verified=). Both use your own row numbers."
                )
            more = {"verified": f"{checked:,} rows"} if checked else {}
            return super()._findings(suspects) | changed | more | ({"next": advice} if self._labelled is None else {})
        findings = {
            "suspects": f"{suspects:,}",
            **changed,
            "verified": f"{checked:,} rows. The fair sample has {audit.rows:,}, and gives these 95% intervals:",
            "noise": f"{audit.noise} of the given labels are wrong",
            "remaining": f"{audit.remaining} of the suggested labels are wrong",
            "accuracy": f"{audit.accuracy} of new rows get their true class from the head",
        }
        if audit.unchecked:
            offer = f"{'callback.' * (self._numbers is not None)}to_verify({audit.unchecked})"
            findings["next"] = (
                f"Nobody has looked at {audit.unchecked:,} more rows of the fair sample, as when rows are added "
                f"or passed over. Each counts as both right and wrong, which widens the intervals. Check {offer} to "
                "narrow them."
            )
        return findings

    def _labels(self, index: Tensor) -> Any:
        return self.classes[index if isinstance(self.classes, Tensor) else index.to(CPU).numpy()]

    def _verdict(self) -> Verdict:
        labelled, suspicion = self.present.view_as(self.mask), -self.confidence.view_as(self.mask)
        return Verdict(mask=self.mask, labelled=labelled, suspicion=suspicion)

    def _table(self) -> dict[str, Array]:
        given = self._labels(self.given_index)
        if not self.present.all():
            given = np.where(self.present.to(CPU).numpy(), np.array(given.tolist(), dtype=object), np.array(None))
        checked = {"verified": self.verified} if self.verified.any() else {}
        return {"given": given, "suggested": self.suggested, "score": self.confidence, **checked}

    def _outputs(self) -> str:
        return f"{len(self.classes):,} classes"


def classification_result(
    data: Dataset, read: ReadLabels, labels: Labels, found: ClassFit, ignore_index: Any, draws: Tensor
) -> ClassificationResult:
    """`labels` are those of the rows that were fitted, and `read.labels` those of every row."""
    rows, verdicts, answers = data.rows, found.verdicts, read.labels.verified[:, 0]
    looked_at = labels.verified[:, 0] != NOT_VERIFIED
    counts = rows.group.sum(torch.stack([looked_at.sum(), (looked_at & (draws <= found.audit_cutoff)).sum()])).tolist()
    order = offer_order(draws, verdicts.margin[:, 0], labels.verified[:, 0], found.audit_cutoff, *counts)
    recheck = recheck_order(labels.verified[:, 0], found, draws)
    order, recheck = data.positions(order).int(), data.positions(recheck)
    fields, given, suggested = shared_fields(data, labels, found)
    fields |= {"mask": fields["mask"].view(len(given), *read.shape), "confidence": fields["confidence"][:, 0]}
    if isinstance(labels, VoteLists):
        fields["annotators"] = tally_annotators(read.annotators or [], labels, found, rows.group)
    return ClassificationResult(
        **fields | {"transition": fields["transition"][0], "held_out": fields["held_out"][:, 0]},
        weight=found.weight.to(rows.dtype).contiguous(),
        bias=found.bias.to(rows.dtype),
        classes=read.classes,
        given_index=given[:, 0],
        suggested_index=answers.where(answers >= 0, suggested[:, 0]),
        relabelled=data.expand(verdicts.relabelled[:, 0], False),
        verified=answers >= 0,
        ignore_index=ignore_index,
        audit=found.audit,
        _alternative_index=data.expand(verdicts.alternative[:, 0], suggested[:, 0]),
        suggested_confidence=data.expand(verdicts.suggested_confidence[:, 0], 0.0).to(rows.dtype),
        _review_order=order,
        _recheck_order=recheck,
        _share_columns=read.share_columns,
    )
