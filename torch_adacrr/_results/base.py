"""What every fit returns."""

import copyreg
import os
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor, nn

from .._core.checks import check_integer, missing_extra
from .._core.intervals import Interval
from .._core.numerics import CPU, plain_numerics
from .._core.record import Record
from .._inputs.arrays import Array, in_column_order
from .._inputs.dataset import Dataset, read_dataset
from .._inputs.sources import check_finite, feature_source
from .._loop.iteration import Entry
from .._rows.rows import Rows
from .._stored import format as storage
from .verdict import Verdict, as_columns

if TYPE_CHECKING:
    import pandas

NO_NUMBERS = (
    "`indices` is needed to name rows, as the loader shuffles or its rows changed between epochs, got None. Have the "
    "dataset return each row's number, and set indices= to its key or position in the batch."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Record, ABC):
    """A fitted linear head and its verdict on each row. In a distributed fit, per-row fields cover this rank's rows.

    Attributes:
        weight: `(outputs, features)`, as in `nn.Linear`, in the units of the `X` that was given.
        bias: `(outputs,)`.
        mask: Shaped like `y`, and `True` for the rows that were kept.
        present: One per row, and `False` where there was no label or target, or `sample_weight` was zero. Such rows are
            neither kept nor suspected.
        noise_fraction: With an audit, its estimate of the share of wrong labels. Otherwise the share that disagree
            with the features by more than the model can explain. That counts some hard rows and misses errors that
            follow the features, so on real noise it can be far from the share that is wrong. For real targets it is
            one less the mean `confidence`, and in a rowwise fit the share of the rows that were dropped.
        converged: Whether the fit ended by itself, and was not cut short by `max_iter`, which also warns. The class
            model runs a fixed number of rounds, so there it does not mean that more would change nothing.
        history: One dict per iteration, with its `stage`, `kept_fraction` and `loss`.
        feature_names: The columns of `X`, if it was a table.
        index: The index of `X` or `y`, if either was a pandas object with one other than 0, 1, 2, ….
        held_out: For the `held_out_rows`, predictions by heads that did not see their labels: shaped as those of
            `predict_proba`, or for real targets of `predict`. It is `None` after a sparse regression.
        held_out_rows: The positions of all the rows that have a weight, in order, or of the sample of a large fit.
        held_out_score: How well `held_out` agrees with the given labels: accuracy, for several tags the mean AUC,
            and for real targets Spearman's correlation. Use it to rank layers and encoders on the same rows.
    """

    task: ClassVar[str]
    weight: Tensor
    bias: Tensor
    mask: Tensor
    present: Tensor
    noise_fraction: float
    converged: bool
    history: list[Entry]
    feature_names: list[str] | None = None
    index: list[Any] | None = None
    ignore_index: Any = None
    held_out: Tensor = None  # type: ignore[assignment]
    held_out_rows: Tensor = None  # type: ignore[assignment]
    held_out_score: Interval = None  # type: ignore[assignment]
    _constant_score: float = 0.0  # that of predicting the same for every row
    _numbers: Tensor | None = None  # only in the callback's result: the user's row numbers, or -1 if they are unknown
    _labelled: Tensor | None = None  # only in a result without targets: where they were

    # The fields from which the training targets could be read.
    TARGET_FIELDS: ClassVar[tuple[str, ...]]

    @property
    def n_iter(self) -> int:
        """The number of iterations of the loop."""
        return len(self.history)

    @abstractmethod
    def predict(self, X: Any) -> Any:
        """Predictions shaped like `y`, on the result's device. A table's columns are matched by name."""

    @abstractmethod
    def judge(self, X: Any, y: Any) -> Verdict:
        """Verdicts on rows that the fit did not see, with no refit. `y` may take any form that it could in the fit."""

    def suspects(self, k: int | None = None) -> Tensor:
        """The positions of the rows judged wrong, worst first, and at most `k` of them.

        The callback's result gives your own row numbers instead, here and in `to_verify` and `to_recheck`.
        """
        return self._first(self._verdict().suspects(), k)

    def _first(self, rows: Tensor, k: int | None) -> Tensor:
        """Return the first `k` of these rows, in the user's numbers."""
        if k is not None:
            check_integer("k", k, 0)
        if (numbers := self._row_numbers()) is not None:  # a sequence's tokens share a number
            rows = numbers.new_tensor(list(dict.fromkeys(numbers[rows].tolist())))
        return rows[:k].long()

    def _row_numbers(self) -> Tensor | None:
        if self._numbers is not None and (self._numbers < 0).any():
            raise ValueError(NO_NUMBERS)
        return self._numbers

    def to_linear(self) -> nn.Linear:
        """A new, trainable `nn.Linear` that holds a copy of the head."""
        with plain_numerics():
            head = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")  # draws no random numbers
            head.weight, head.bias = nn.Parameter(self.weight.clone()), nn.Parameter(self.bias.clone())
        return head

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result for `torch_adacrr.load`. An existing file is replaced whole, or not at all."""
        storage.write(storage.encode_result(self.task, vars(self)), path)

    def without_targets(self) -> Self:
        """A copy to pass on, which holds none of the training targets, labels or answers.

        It still predicts, judges new rows and lists its suspects. The fields that would show the targets are `None`.
        """
        labelled = self._verdict().labelled
        return replace(self, _labelled=labelled, **dict.fromkeys((*self.TARGET_FIELDS, "held_out", "held_out_rows")))  # type: ignore[arg-type]

    def _need_targets(self, what: str) -> None:
        if self._labelled is not None:
            raise RuntimeError(
                f"{what} needs the training targets, which a checkpoint or a pickled estimator leaves out. Save the "
                "whole result with its `save`, or pass keep_rows=True to the callback."
            )

    def to_frame(self) -> "pandas.DataFrame":
        """One row per sample: `given`, `suggested`, `score` and `kept`. With several outputs or tags, one set each.

        For classes and tags the score is `confidence`. Real targets have `predicted` in place of `suggested`, their
        score is the residual in noise levels, and `confidence` has a column of its own. A rowwise fit gives each row
        only `score`, the log odds that it is wrong, `kept`, `confidence` and its count of `missing` outputs.
        """
        self._need_targets("to_frame()")
        table: dict[str, Any] = {}
        (own := self._table()).setdefault("kept", self.mask)
        for name, values in own.items():
            columns = as_columns(values.to(CPU).numpy() if isinstance(values, Tensor) else values).T
            outputs = zip(getattr(self, "tag_names", None) or range(len(columns)), columns, strict=True)
            table |= {name if len(columns) == 1 else f"{name}_{output}": column for output, column in outputs}
        return data_frame(table, self.index if (numbers := self._row_numbers()) is None else numbers.tolist())

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the saved form. Only an index may be more than plain values, as dates are."""
        state = storage.encode_result(self.task, vars(self), keep_device=True)
        state["fields"]["index"] = self.index
        return copyreg._reconstructor, (Record.kinds[f"{self.task.title()}Result"], object, None), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .._stored import results  # which imports every kind of result

        own = results.decode_result(state, "The pickle") if "kind" in state else results.upgraded(self.task, state)
        vars(self).update(vars(own))
        object.__setattr__(self, "__class__", type(own))

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        labelled = self._verdict().labelled
        rows, labels, kept = (int(part.count_nonzero()) for part in (self.present, labelled, self.mask & labelled))
        findings = self._findings(labels - kept)
        if self.held_out_score is not None:
            measure = {"regression": "rank correlation", "multilabel": "AUC"}.get(self.task, "agreement")
            measure = "agreement" if measure == "AUC" and len(self.weight) == 1 else measure
            scored = f"{self.held_out_score} {measure} with the given labels. A constant has {self._constant_score:.1%}"
            findings = {"held out": scored} | findings
        return "\n".join(
            [
                f"torch_adacrr {self.task}: {rows:,} rows, {self.weight.shape[1]:,} features, {self._outputs()}",
                f"  kept       {kept:,} of {labels:,} labels ({kept / max(labels, 1):.1%})",
                *(_summary_line(name, text) for name, text in findings.items()),
                f"  converged  {'yes' if self.converged else 'NO'}, after {self.n_iter} iterations",
            ]
        )

    @abstractmethod
    def _findings(self, suspects: int) -> dict[str, str]:
        """What the summary says of the labels, by heading."""

    @abstractmethod
    def _verdict(self) -> Verdict:
        """On the fit's own rows."""

    @abstractmethod
    def _table(self) -> dict[str, Array]: ...

    @abstractmethod
    def _outputs(self) -> str: ...

    def _read(self, X: Any, y: Any, tags: tuple[Array, list[str]] | None = None) -> Dataset:
        data = read_dataset(in_column_order(X, self.feature_names), y, device=self.weight.device, tags=tags)
        self._check_features(data.rows)
        return data

    @plain_numerics()
    def _linear(self, X: Any) -> Tensor:
        rows = Rows(feature_source(in_column_order(X, self.feature_names)), device=self.weight.device)
        self._check_features(rows)
        check_finite(rows)
        return rows.linear(self.weight, self.bias)

    def _check_features(self, rows: Rows) -> None:
        if rows.features != self.weight.shape[1]:
            raise ValueError(f"`X` must have {self.weight.shape[1]} features, as in the fit, got {rows.features}.")


def _summary_line(heading: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=f"  {heading:<11}", subsequent_indent=" " * 13)


def data_frame(columns: dict[str, Any], index: list[Any] | None) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError as error:
        raise missing_extra("to_frame()", "pandas", "pandas") from error
    return pandas.DataFrame(columns, index=None if index is None else pandas.Index(index))
