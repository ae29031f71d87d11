"""A result, reduced to a head and a small table that judge a batch by one product, with no wait for the device.

A judge returns each label's suspicion, which is above zero for a suspect. If asked to `suggest`, it also returns the
class or tag to train under. Both have a column for each output, or one for classes.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import nll_loss, softplus

from .._classes.labels.forms import Labels, Shares
from .._classes.linear.logistic import LEAST_LOG
from .._classes.model import LabelModel
from .._regression.linear.design import FAR_OFFSET
from .._regression.target_model import ErrorTable, TargetModel
from .._results import AnyResult
from .._results.verdict import as_columns
from .._rows.rows import Rows

Judge = Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor | None]]


def judge_of(result: AnyResult, outputs: int, classes: Tensor | None) -> Judge:
    """Return a judge on the result's device. `classes` are the head's outputs that the result's classes stand for."""
    if result.task != "regression":
        return LabelJudge(result._model, max(outputs, 2), classes)
    if isinstance(model := result._model, TargetModel):
        return TargetJudge(model)
    return lambda X, y, _: (_signed(*result._judge_rows(Rows.of(X), y)), None)


def own_verdicts(result: AnyResult, classes: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the suspicion and the suggestions for the rows that were fitted. For labels they are out of sample."""
    verdict = result._verdict()
    mask, suspicion = as_columns(verdict.mask | ~verdict.labelled), as_columns(verdict.suspicion)
    if result.task == "regression":
        return _signed(mask, suspicion), mask[:, :0].long()
    if classes is None:
        suggested = as_columns(result.suggested).long()
    else:  # a row that resembles no class keeps its label, and is masked
        suggested = classes[result.suggested_index.where(result.relabelled, result.given_index), None]
    return _signed(mask, -(-2 * suspicion).log()), suggested


def hard_labels(y: Tensor, task: str) -> Tensor:
    """Return the labels in the form of a judge's suggestions. Real targets have no column."""
    if task == "classification":
        return y.argmax(1, keepdim=True) if y.is_floating_point() else y
    return _no_columns(y.device).expand(len(y), 0) if task == "regression" else (y > 0.5).long()


@functools.cache
def _no_columns(device: torch.device) -> Tensor:
    return torch.zeros(1, 0, dtype=torch.int64, device=device)


class LabelJudge:
    """A class's log posterior is its logit plus the log likelihood of the given label, which a table holds.

    A class that the fit has not met is never doubted: in sorted data it is just the next one. `classes` is `None` for
    tags, each of which has two.
    """

    def __init__(self, model: LabelModel, outputs: int, classes: Tensor | None) -> None:
        _, tags, count = model.head.shape
        self.model, self.tags = model, torch.arange(tags, device=model.head.device)
        self.task = "multilabel" if classes is None else "classification"
        each = torch.arange(count, device=model.head.device)
        self.classes, size = (each, 2) if classes is None else (classes, outputs)
        self.places = each.new_full((size,), -1).index_copy_(0, self.classes, each)
        head = model.head.new_zeros(len(model.head), tags, size).index_copy_(2, self.classes, model.head)
        self.weight = (head[:-1].flatten(1) * model.columns.inverse_scale[:, None]).to(model.columns.shift)
        # Centring costs a pass over the batch, so it goes into the bias unless that would cost digits.
        shift, bias = model.columns.shift, head[-1].clamp(min=100 * LEAST_LOG)
        self.shift = shift if (shift * model.columns.inverse_scale).abs().max() > FAR_OFFSET else None
        bias = bias if self.shift is not None else bias - (shift[:, None] * self.weight).sum(0).view_as(bias)

        labels = Labels(count, each[:, None].expand(-1, tags), each.new_full((count, tags), -1))
        evidence, self.tables = model.noise.likelihood(labels), []
        for odds in (model.flip_odds, model.suggestion_odds):
            table = torch.eye(size, dtype=head.dtype, device=head.device)[:, None].repeat(1, tags, 1)
            table[self.classes] = torch.zeros_like(table[:count]).index_copy_(
                2, self.classes, model.with_odds(evidence, labels, odds)
            )
            self.tables.append((table.log() + bias).to(self.weight))

    def __call__(self, X: Tensor, y: Tensor, suggest: bool) -> tuple[Tensor, Tensor | None]:
        given = hard_labels(y, self.task)
        shares = y.is_floating_point() and self.task == "classification"
        if shares or self.model.correction is not None:
            return self._by_model(X, y if shares else None, given)
        centred, doubting = X.to(self.weight.dtype), self.tables[0][given, self.tags]
        centred = centred if self.shift is None else centred - self.shift
        logits = torch.addmm(doubting.flatten(1), centred, self.weight).view_as(doubting)
        loss = nll_loss(logits.flatten(0, 1).log_softmax(1), given.flatten(), reduction="none").view_as(given)
        if not suggest:
            return loss.float() - math.log(2), None
        best = ((centred @ self.weight).view_as(logits) + self.tables[1][given, self.tags]).argmax(2)
        return loss.float() - math.log(2), best

    def _by_model(self, X: Tensor, shares: Tensor | None, given: Tensor) -> tuple[Tensor, Tensor]:
        """No table by label can hold shares of classes, or what answers have taught."""
        places, count = self.places[given], len(self.classes)
        columns = [] if shares is None else [shares[:, None, self.classes].float().nan_to_num(0.0)]
        found = self.model.judge(
            X, (Shares if columns else Labels)(count, places, torch.full_like(places, -1), *columns)
        )
        suspicion = -(2 * found.confidence).log().where(places >= 0, 0.0)
        return suspicion, self.classes[found.suggested.long()].where(found.relabelled, given)


class TargetJudge:
    """`TargetModel.judge`, without the parts that this fit has no use for. It works in float64, which TF32 spares."""

    def __init__(self, model: TargetModel) -> None:
        errors = model.errors
        self.has_errors, self.has_ties = torch.stack([errors.wrong.any(), model.tied_reach.any()]).tolist()
        self.errors = replace(errors, wrong=-(-errors.wrong).log1p() - math.log(2))
        lines: list[TargetModel | ErrorTable] = [model, errors] if self.has_errors else [model]
        self.weight = torch.cat([line.weight for line in lines]).double()
        self.bias = torch.cat([line.bias for line in lines]).double()[:, None]
        self.least, self.steepness = -model.certainty.double(), model.certainty.sqrt() / model.width.double()
        # A common value has a cut of its own, and a fill value is wrong wherever it lies.
        reach, self.tied = model.tied_reach, model.tied_values.float()[..., None]
        self.steeper = (model.width / reach.maximum(model.width)).where(reach >= 0, 1e12).sub(1)[..., None]
        self.steeper = self.steeper * self.steepness[..., None]

    def __call__(self, X: Tensor, y: Tensor, suggest: bool) -> tuple[Tensor, None]:
        lines, y, steepness = torch.addmm(self.bias, self.weight, X.double().T), y.T, self.steepness
        if self.has_ties:
            steepness = steepness + ((y.float()[:, None] == self.tied) * self.steeper).sum(1)
        sizes = (y - lines[: len(y)]).mul_(steepness)
        odds = torch.addcmul(self.least, sizes, sizes)
        if self.has_errors:
            odds = softplus(odds).add_(self.errors.look_up(lines[len(y) :], y))
        return odds.float().T, None


def _signed(mask: Tensor, suspicion: Tensor) -> Tensor:
    """Return the suspicion in the shape of the `mask`, and above zero exactly where that is `False`."""
    suspicion = suspicion.float().nan_to_num(math.inf, math.inf)
    return suspicion.clamp(max=0).where(mask, suspicion.clamp(min=1e-30))
