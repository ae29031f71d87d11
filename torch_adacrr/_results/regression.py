"""The result for real targets."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import held_out
from .._core.numerics import plain_numerics, to_device
from .._inputs.arrays import Array, in_column_order
from .._inputs.dataset import Dataset
from .._inputs.task import read_values
from .._regression.rowwise.pairs import PairModel
from .._regression.rowwise.solve import RowwiseSolution
from .._regression.summary.estimates import Solution
from .._regression.target_model import TargetModel
from .._rows.rows import Rows, row_slices
from .base import Result
from .verdict import Verdict, as_columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionResult(Result):
    """A `Result` for real-valued targets.

    Attributes:
        targets: `y` as it was given, with NaN for `ignore_index`.
        fitted: The prediction for each training row, shaped like `y`.
        scale: The noise level of the kept rows, per output.
        standard_errors: Shaped like `weight`. They allow for a penalty, and for noise whose level varies. In a sparse
            fit they take the support as known, and are zero off it.
        outliers: `"rowwise"` if a row's outputs were kept or dropped together, and `"cellwise"` if each was judged
            alone. A missing target is `False` in `mask`, but is no suspect.
        target_names: The columns of `y`, if it was a table. `judge` matches them by name.
    """

    task: ClassVar[str] = "regression"
    TARGET_FIELDS = ("targets", "fitted")
    targets: Tensor
    fitted: Tensor
    scale: Tensor
    standard_errors: Tensor
    outliers: str = "cellwise"
    target_names: list[str] | None = None
    _model: TargetModel | None = None
    _pairs: PairModel | None = None
    _odds: Tensor  # the log odds of being wrong: of each target, or in a rowwise fit of each row
    _penalty: Tensor | None = None

    @property
    def confidence(self) -> Tensor:
        """The probability that each target is right, shaped like `y`. It is over a half where `mask` is `True`.

        It is NaN where there was no target to judge.
        """
        return self._verdict().confidence

    @property
    def fill_values(self) -> list[list[float]]:
        """For each output, the common values that the fit dropped wherever they stood, as standing for no value."""
        if not isinstance(model := self._model, TargetModel):
            return [[] for _ in self.weight]
        pairs = zip(model.tied_values, model.tied_reach, strict=True)
        return [values[(reach < 0) & ~values.isnan()].tolist() for values, reach in pairs]

    @property
    def residuals(self) -> Tensor:
        """`y` minus the prediction, shaped like `y`. NaN where `y` is."""
        self._need_targets("`residuals`")
        return (self.targets - self.fitted).to(self.weight.dtype)

    def predict(self, X: Any) -> Tensor:
        outputs = self._linear(X)
        return outputs.view(len(outputs), *self.mask.shape[1:])

    @plain_numerics()
    def judge(self, X: Any, y: Any) -> Verdict:
        data = self._read(X, in_column_order(y, self.target_names, "y"))
        targets, shape = read_values(data.y, data.rows.device, data.rows.group, self.ignore_index)
        if targets.shape[1] != len(self.weight):
            raise ValueError(f"`y` must have {len(self.weight)} outputs, as in the fit, got {targets.shape[1]}.")
        own = self.to(targets.device)
        residuals = (targets.double() - data.rows.linear(own.weight, own.bias)).to(self.weight.dtype)
        mask, suspicion = own._judge_rows(data.rows, targets)
        mask, labelled, residuals = (
            to_device(part.reshape(-1, *shape), data.device) for part in (mask, ~targets.isnan(), residuals)
        )
        suspicion = to_device(suspicion.reshape(mask.shape) if self._pairs is None else suspicion[:, 0], data.device)
        return self._verdict_of(mask, labelled, suspicion, residuals)

    def _judge_rows(self, rows: Rows, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mask and the suspicion of checked `(rows, outputs)` targets on this device, with no host sync."""
        if self._pairs is not None:
            odds = self._pairs.judge(rows, y)[:, None]
            return (odds < 0).expand_as(y), odds
        assert self._model is not None
        odds = self._model.judge(rows, y.double().T).T.to(self.weight.dtype)
        return odds < 0, odds

    def _verdict(self) -> Verdict:
        if (labelled := self._labelled) is None:
            labelled = (self.present[:, None] & ~as_columns(self.targets).isnan()).view_as(self.mask)
        return self._verdict_of(self.mask, labelled, self._odds)

    def _verdict_of(self, mask: Tensor, labelled: Tensor, odds: Tensor, residuals: Tensor | None = None) -> Verdict:
        confidence = as_columns(odds.neg().sigmoid()).where(as_columns(labelled), torch.nan).view_as(mask)
        return Verdict(
            mask=mask & labelled, labelled=labelled, suspicion=odds, confidence=confidence, residuals=residuals
        )

    def _findings(self, suspects: int) -> dict[str, str]:
        if self._pairs is not None:
            rows = len(self._verdict().suspects())
            found = f"{rows:,} rows hold targets that do not go with their features"
            if self._pairs.log_shares[1].isinf():
                found = f"{rows:,} rows are wild. The features cannot show which pairs are mismatched"
            return {"suspects": found, "outliers": "rowwise: a row's outputs are kept or dropped together"}
        found = f"{suspects:,} targets are more likely wrong than right"
        noise = f"about {self.noise_fraction:.1%} are wrong, counting each by its probability"
        several = {"outliers": "cellwise: each output is judged alone"} if len(self.scale) > 1 else {}
        return {"suspects": found, "noise": noise} | several

    def _table(self) -> dict[str, Array]:
        if self._pairs is not None:
            missing = self.targets.isnan()
            scores = self._odds.where(self.present & ~missing.all(1), torch.nan)
            kept, confidence = self.mask.any(1), (-scores).sigmoid()
            return {"score": scores, "missing": missing.sum(1), "kept": kept, "confidence": confidence}
        scores = as_columns(self.residuals).abs() / self.scale.clamp(min=torch.finfo(self.scale.dtype).tiny)
        columns = {"given": self.targets, "predicted": self.fitted, "score": scores, "kept": self.mask}
        return {**columns, "confidence": self.confidence}

    def _outputs(self) -> str:
        levels = ", ".join(f"{level:.3g}" for level in self.scale[:3].tolist()) + ", …" * (len(self.scale) > 3)
        return f"{len(self.scale)} output{'s' * (len(self.scale) > 1)}, noise level {levels}"


def _shared_fields(data: Dataset, given: Tensor) -> dict[str, Any]:
    names = data.target_names and [str(name) for name in data.target_names]
    return {"present": data.present & ~given.isnan().all(1), "target_names": names} | data.described()


def _held_out_fields(data: Dataset, given: Tensor, rows: Tensor, predicted: Tensor, shape: Any) -> dict[str, Any]:
    """`predicted` is `(rows, outputs)` for these of the present `rows`."""
    rows, predicted, some = data.positions(rows), predicted.to(data.rows.dtype), held_out.scored(given.shape[1])
    score = held_out.rank_correlation(
        *(data.rows.group.concat(part.double()) for part in (predicted[:, some], given[:, some][rows]))
    )
    predicted = predicted.reshape(len(rows), *shape).contiguous()
    return {"held_out": predicted, "held_out_rows": rows, "held_out_score": score}


def regression_result(
    data: Dataset, given: Tensor, shape: tuple[int, ...], solution: Solution, converged: bool, history: list[Any]
) -> RegressionResult:
    rows = data.rows
    weight, bias = solution.weight.to(rows.dtype), solution.bias.to(rows.dtype)
    odds, labelled = solution.odds.T, ~data.select(given).isnan()
    sums = rows.group.sum(
        torch.stack([odds.sigmoid().mul_(labelled).sum(dtype=torch.float64), labelled.count_nonzero()])
    )
    noise_fraction, finite = torch.stack([sums[0] / sums[1], weight.isfinite().all() & bias.isfinite().all()]).tolist()
    if not finite:
        raise OverflowError(
            f"The weights must fit in {rows.dtype}, got larger ones. Rescale `X` or `y`, or use float64."
        )

    fields = _shared_fields(data, given)
    if any(rows.group.gather(solution.held_out.shape[1])):
        fields |= _held_out_fields(data, given, rows.pick(held_out.MOST_ROWS), solution.held_out.T, shape)

    def like_y(values: Tensor) -> Tensor:
        return values.reshape(len(values), *shape).contiguous()

    return RegressionResult(
        weight=weight,
        bias=bias,
        mask=like_y(data.expand(odds < 0, False)),
        noise_fraction=noise_fraction,
        converged=converged,
        history=history,
        targets=like_y(given.to(torch.promote_types(given.dtype, rows.dtype), copy=True)),
        fitted=like_y(
            solution.fitted.T.to(rows.dtype) if rows.present is None else data.every_row.linear(weight, bias)
        ),
        scale=solution.scale.to(rows.dtype),
        standard_errors=solution.standard_errors.to(rows.dtype),
        _model=solution.model,
        _odds=like_y(data.expand(odds.to(rows.dtype), torch.inf)),
        _penalty=solution.penalty.to(rows.dtype),
        **fields,
    )


def rowwise_result(data: Dataset, given: Tensor, solution: RowwiseSolution, history: list[Any]) -> RegressionResult:
    rows = data.rows
    weight, bias = solution.weight.to(rows.dtype).contiguous(), solution.bias.to(rows.dtype)
    odds, fitted = data.expand(solution.odds, torch.inf), data.every_row.linear(weight, bias)
    mask = given.isnan().logical_not_().logical_and_((odds < 0)[:, None])
    sums = fitted.new_zeros(2, len(bias), dtype=torch.float64)
    for place in row_slices(len(given), len(bias), rows.device):
        squares = (given[place] - fitted[place]).masked_fill_(~mask[place], 0.0).square_()
        sums += torch.stack([squares.sum(0), mask[place].sum(0, dtype=squares.dtype)])
    squares, counts = rows.group.sum(sums)
    picked, shares = data.positions(solution.picked), solution.shares.to(fitted)[:, None]
    own, mean = fitted[picked], rows.group.sum(solution.weights.to(fitted) @ data.select(fitted))
    residuals = (given[picked] - own).where(mask[picked], 0.0)
    predicted = held_out.left_out(own, residuals, solution.leverages[:, None], mean, shares)
    scale = (squares / (counts - solution.freedom).clamp(min=1)).sqrt()
    return RegressionResult(
        weight=weight,
        bias=bias,
        mask=mask,
        noise_fraction=int(rows.group.sum((solution.odds >= 0).sum())) / rows.total,
        converged=solution.converged,
        history=history,
        targets=given.to(torch.promote_types(given.dtype, rows.dtype), copy=True),
        fitted=fitted,
        scale=scale.to(rows.dtype),
        standard_errors=torch.outer(scale, solution.unit_errors).to(rows.dtype),
        outliers="rowwise",
        _pairs=solution.model,
        _odds=odds,
        _penalty=solution.penalty.to(rows.dtype)[None],
        **_shared_fields(data, given),
        **_held_out_fields(data, given, solution.picked, predicted, given.shape[1:]),
    )
