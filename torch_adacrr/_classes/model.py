"""The label model, and its verdicts. The fit, `result.judge` and the callback all judge rows here."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.record import Record
from .answers.correction import AnswerModel, Beliefs
from .labels.forms import Labels, NoiseModel, chance_of, one_hot
from .linear.basis import SOFT_CLASSES, Basis, apply_head
from .linear.logistic import normalised, probabilities
from .prior.outliers import Outliers


class Verdicts(NamedTuple):
    """Each is `(rows, outputs)`, and the last two have a third dimension. Classes are held as 16-bit integers."""

    mask: Tensor
    confidence: Tensor
    suggested: Tensor
    alternative: Tensor
    suggested_confidence: Tensor
    relabelled: Tensor
    margin: Tensor  # between the two likeliest classes
    weight: Tensor  # in the fit of the head
    soft_classes: Tensor
    soft_masses: Tensor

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
    """All that it takes to judge a row.

    The posterior under `noise` gives the head's soft labels. The suspects and the suggested labels each take a flip to
    be some other number of times as likely, because a mistake costs each of them differently.
    """

    columns: Basis
    head: Tensor  # the prior of a new row, on the standardised columns
    noise: NoiseModel
    outliers: Outliers | None = None
    correction: AnswerModel | None = None
    flip_odds: Tensor | None = None  # for the suspects, by output or by cell
    suggestion_odds: Tensor | None = None  # the same for `suggested`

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
        return self.verdicts_from(posterior, outlier, labels)

    def verdicts_from(self, posterior: Tensor, outlier: Tensor, labels: Labels) -> Verdicts:
        """Return the verdicts that follow from the posterior, and from each row's probability of being an `outlier`."""
        unanswered = posterior
        posterior, outlier = labels.or_verified(posterior), outlier * (labels.verified < 0)
        masses, classes = posterior.topk(min(SOFT_CLASSES, labels.classes))
        doubting = self.with_odds(posterior, labels, self.flip_odds)
        likeliest = self.with_odds(posterior, labels, self.suggestion_odds)

        right = chance_of(doubting, labels.given).minimum(chance_of(likeliest, labels.given)) * (1 - outlier)
        chances, best = likeliest.max(-1)
        suggested = best.where(chances > chance_of(likeliest, labels.given), labels.given)
        # A label that an answer confirms leaves no chance to any other, so the model's own ranking decides.
        others = (unanswered + likeliest).sub_(one_hot(labels.given, labels.classes), alpha=3)
        alternative = suggested.where(suggested != labels.given, others.argmax(-1))
        relabelled = (labels.given >= 0) & (outlier < 0.5) & (suggested != labels.given)
        margin = doubting.topk(2).values.diff()[..., 0].neg_()
        # Where votes differ the row is hard, and annotators and features then err alike. Answers measure that.
        power = None if self.correction else labels.agreement()
        sure = chance_of(doubting if power is None else normalised(doubting**power), suggested) * (1 - outlier)
        return Verdicts(
            right > 0.5,
            right,
            suggested.short(),
            alternative.short(),
            sure.where(suggested != labels.given, sure.minimum(right)),
            relabelled,
            margin,
            1 - outlier,
            classes.short(),
            normalised(masses),
        )

    def with_odds(self, posterior: Tensor, labels: Labels, odds: Tensor | None) -> Tensor:
        """Return the posterior if flips were `odds` times as likely, short of a label's counting against itself."""
        assert odds is not None
        rates = Labels.likelihood(labels, NoiseModel(self.noise.transition))
        most = (chance_of(rates, labels.given)[..., None] / rates).nan_to_num_(1.0).clamp_(min=1)
        return normalised(torch.minimum(labels.flip_factors(odds), most).mul_(posterior))

    def posterior(self, standardised: Tensor, prior: Tensor, labels: Labels) -> tuple[Tensor, Tensor]:
        """Return the posterior before any answer is used, and the probability that a row belongs to no class at all."""
        evidence = self.noise.likelihood(labels)
        outlier = torch.zeros_like(prior[..., 0])
        if self.outliers is not None:
            # Where a label is never doubted, its row is no outlier either.
            doubted = self.noise.doubted(labels.given)
            outlier = self.outliers.posterior(standardised, prior[:, 0], evidence[:, 0])[:, None] * doubted
        return normalised(evidence.mul_(prior)).lerp_(prior, outlier[..., None]), outlier
