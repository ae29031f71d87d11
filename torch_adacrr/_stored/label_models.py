"""The label models that results of older formats hold. No fit makes any of it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._classes.answers.correction import Beliefs
from .._classes.labels.forms import Labels, NoiseModel, one_hot
from .._classes.labels.tables import VoterTables
from .._classes.labels.votes import VoteLists
from .._classes.linear import basis
from .._classes.linear.logistic import normalised, probabilities
from .._classes.model import LabelModel
from .._classes.sample import FOLDS
from .._core.record import Record


def model_of_format_1(fields: dict[str, Any]) -> LabelModel:
    """Return a model that judges by the result's head. As then, the labels of a class with few rows are trusted."""
    weight, bias, transition, given = (fields[name] for name in ("weight", "bias", "transition", "given_index"))
    rare = given[given >= 0].bincount(minlength=len(weight)) < FOLDS
    transition = transition.float().where(~(rare | rare[:, None]), torch.eye(len(rare), device=rare.device).float())
    head = torch.cat([weight.T, bias[None]])[:, None].float()
    return LabelModel(basis.Basis.unchanged(torch.ones_like(weight[0])), head, NoiseModel(transition[None]))


def alternatives(given: Tensor, suggested: Tensor, transition: Tensor) -> Tensor:
    """Return each row's other class for a result before format 4, which kept only the likeliest.

    Where that is the given label, the other is the class that is most often mistaken for it.
    """
    mistaken = (transition - 2 * torch.eye(len(transition), device=given.device)).argmax(0)
    return suggested.where(suggested != given, mistaken[given])


@dataclass(frozen=True, eq=False)
class Noise(Record):
    """How labels go wrong, in format 2. The two tables for votes end with a row for unknown voters."""

    transition: Tensor  # (outputs, classes, classes)
    trust: Tensor  # (outputs,): the share of that matrix which is replaced by the identity
    log_likelihoods: Tensor | None = None  # (annotators + 1, labels, classes)
    sources: Tensor | None = None
    ambiguity: Tensor | None = None  # (outputs,): the odds of a flip are this many times as high

    def likelihood(self, labels: Labels) -> Tensor:
        noisy = labels.likelihood(NoiseModel(self.transition, self._voters()))
        noiseless = labels.shares().where(labels.given[..., None] >= 0, noisy)
        if isinstance(labels, VoteLists):  # votes that disagree cannot all be right
            dissent = (labels.choices != labels.given[labels.rows, 0]).long()
            noiseless *= (torch.zeros_like(labels.counts).index_add_(0, labels.rows, dissent) == 0)[:, None, None]
        if self.ambiguity is not None:
            noisy *= labels.flip_factors(self.ambiguity)
        return noisy.lerp_(noiseless, self.trust[:, None])

    def doubted(self, given: Tensor) -> Tensor:
        return NoiseModel(self.transition).doubted(given) * (1 - self.trust)

    def _voters(self) -> VoterTables | None:
        if self.log_likelihoods is None or self.sources is None:
            return None
        tables = self.log_likelihoods
        cells = torch.arange(tables[..., 0].numel(), device=tables.device)
        no_skill = tables.new_zeros(len(tables), 2)
        shared, powers = torch.zeros_like(tables[0]), torch.ones_like(no_skill[:, 0])
        return VoterTables(shared, no_skill, cells, tables.flatten(0, 1), self.sources, powers)


@dataclass(frozen=True, eq=False)
class Points(Record):
    directions: Tensor
    priors: Tensor  # their square roots
    given: Tensor


@dataclass(frozen=True, eq=False)
class Correction(Record):
    """What verified rows taught, in format 2: a kernel logistic model, with the log posterior as an offset."""

    verified: Points
    coefficients: Tensor  # (verified rows, classes)
    weights: Tensor  # of the log posterior, then of each kernel
    confirmations: Tensor  # the share of right labels that were reported as such

    def apply(self, rows: Beliefs) -> Tensor:
        verified, posterior, classes = self.verified, rows.posterior, rows.posterior.shape[1]
        same = (rows.given[:, None] == verified.given.T).float()
        cosine = normalize(rows.X, dim=1) @ verified.directions.T
        likeness = (rows.prior.sqrt() @ verified.priors.T) ** 4
        kernels = (same + 1, cosine, cosine * same, likeness * (same + 1))
        kernel = torch.tensordot(self.weights[1:], torch.stack(kernels), 1)
        offset = self.weights[0] * (0.99 * posterior + 0.01 / classes).log()
        corrected, label = probabilities(offset + kernel @ self.coefficients), one_hot(rows.given, classes)
        before = (posterior * label).sum(1, keepdim=True)
        as_often_right = normalised(corrected * (1 - label)) * (1 - before) + label * before
        return as_often_right.lerp(corrected, self.confirmations)
