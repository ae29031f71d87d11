"""The label model, and its verdicts. The fit, `result.judge` and the callback all judge rows here."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.record import Record
from .._loop.iteration import mask_at
from .answers.correction import AnswerModel, Beliefs
from .format_2 import Correction, Noise
from .labels.forms import Labels, NoiseModel, confidence
from .linear.basis import SOFT_CLASSES, Basis, apply_head
from .linear.logistic import normalised, probabilities
from .prior.outliers import Outliers
from .prior.rounds import EVEN_ODDS
from .prior.scorers import RELABELLED_WEIGHT
from .sample import FOLDS


class Verdicts(NamedTuple):
    """Each is `(rows, outputs)`, and the last two have a third dimension."""

    mask: Tensor
    confidence: Tensor
    suggested: Tensor
    relabelled: Tensor
    margin: Tensor  # between the two likeliest classes
    weight: Tensor  # in the fit of the head
    soft_classes: Tensor
    soft_masses: Tensor

    @classmethod
    def of(cls, posterior: Tensor, outlier: Tensor, labels: Labels, flip_factors: Tensor | None) -> "Verdicts":
        """Return the verdicts that follow from the posterior, and from each row's probability of being an `outlier`.

        The soft labels are the posterior itself. The rest take each flip to be `flip_factors` times as likely.
        """
        posterior, outlier = labels.or_verified(posterior), outlier * (labels.verified < 0)
        masses, classes = posterior.topk(min(SOFT_CLASSES, labels.classes))
        unverified = (labels.verified < 0) * (1 - confidence(posterior, labels.given))
        weight = (1 - outlier) * (1 - (1 - RELABELLED_WEIGHT) * unverified)

        doubting = posterior if flip_factors is None else normalised(flip_factors * posterior)
        right = confidence(doubting, labels.given) * (1 - outlier)
        # The paper's jitter lets the loop escape a fixed point. A last verdict needs none.
        mask = mask_at(1 - right.T, EVEN_ODDS).T
        likeliest, ranked = doubting.topk(2)
        suggested, margin = ranked[..., 0], likeliest[..., 0] - likeliest[..., 1]
        relabelled = ~mask & (labels.given >= 0) & (outlier < EVEN_ODDS) & (suggested != labels.given)
        return cls(mask, right, suggested, relabelled, margin, weight, classes.short(), normalised(masses))

    @classmethod
    def join(cls, parts: list["Verdicts"]) -> "Verdicts":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def take(self, rows: Tensor | slice) -> "Verdicts":
        return Verdicts(*(field[rows] for field in self))

    def write(self, rows: Tensor, found: "Verdicts") -> None:
        for field, values in zip(self, found, strict=True):
            field[rows] = values

    def soft_labels(self, rows: slice, classes: int) -> Tensor:
        """Return the soft labels of these rows in full, as `(rows, outputs, classes)`."""
        masses = self.soft_masses[rows]
        return masses.new_zeros(*masses.shape[:2], classes).scatter_(-1, self.soft_classes[rows].long(), masses)


@dataclass(frozen=True, eq=False)
class LabelModel(Record):
    """All that it takes to judge a row."""

    columns: Basis
    head: Tensor  # the prior of a new row, on the standardised columns
    noise: NoiseModel | Noise
    outliers: Outliers | None = None
    correction: AnswerModel | Correction | None = None
    flip_odds: Tensor | None = None  # (outputs,): see `Verdicts.of`

    @classmethod
    def of_head(cls, weight: Tensor, bias: Tensor, transition: Tensor, given: Tensor) -> "LabelModel":
        """Return the model of a result of format 1. As there, the labels of a class with few rows are trusted."""
        rare = given[given >= 0].bincount(minlength=len(weight)) < FOLDS
        transition = transition.float().where(~(rare | rare[:, None]), torch.eye(len(rare), device=rare.device).float())
        head = torch.cat([weight.T, bias[None]])[:, None].float()
        return cls(Basis.unchanged(torch.ones_like(weight[0])), head, NoiseModel(transition[None]))

    @property
    def width(self) -> int:
        """The most numbers per row that a verdict holds in any one tensor."""
        answers = 0 if self.correction is None else len(self.correction.coefficients)
        return max(self.head[0].numel(), len(self.head), answers)

    def judge(self, X: Tensor, labels: Labels) -> Verdicts:
        """Return the verdicts on rows that the model did not see."""
        standardised = self.columns.standardise(X)
        return self.verdicts(standardised, apply_head(standardised, self.head), labels)

    def verdicts(self, standardised: Tensor, logits: Tensor, labels: Labels) -> Verdicts:
        """Return the verdicts on rows, given their out-of-sample `logits`."""
        prior = probabilities(logits)
        posterior, outlier = self.posterior(standardised, prior, labels)
        if self.correction is not None:
            beliefs = Beliefs(standardised, prior[:, 0], posterior[:, 0], labels.given[:, 0])
            posterior = self.correction.apply(beliefs)[:, None]
        return Verdicts.of(posterior, outlier, labels, self.flip_factors(labels))

    def flip_factors(self, labels: Labels) -> Tensor | None:
        """Return `flip_odds` for each row and class, but never so high that a label would count against itself."""
        if self.flip_odds is None:
            return None
        rates = Labels.likelihood(labels, NoiseModel(self.noise.transition))
        most = (confidence(rates, labels.given)[..., None] / rates).nan_to_num_(1.0).clamp_(min=1)
        return torch.minimum(labels.flip_factors(self.flip_odds), most)

    def posterior(self, standardised: Tensor, prior: Tensor, labels: Labels) -> tuple[Tensor, Tensor]:
        """Return the posterior before any answer is used, and the probability that a row belongs to no class at all."""
        evidence = self.noise.likelihood(labels)
        outlier = torch.zeros_like(prior[..., 0])
        if self.outliers is not None:
            # Where a label is never doubted, its row is no outlier either.
            doubted = (self.noise.transition[0].diagonal()[labels.given] < 1) * (1 - getattr(self.noise, "trust", 0))
            outlier = self.outliers.posterior(standardised, prior[:, 0], evidence[:, 0])[:, None] * doubted
        return normalised(evidence.mul_(prior)).lerp_(prior, outlier[..., None]), outlier
