"""The label model, and its verdicts. The fit, `result.judge` and the callback all judge rows here."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.record import Record
from .._loop.iteration import mask_at
from .basis import Basis, apply_head
from .evidence import Labels, Noise
from .logistic import normalised, probabilities
from .outliers import Outliers
from .prior import RELABELLED_WEIGHT
from .review import Correction, Points
from .rounds import EVEN_ODDS, confidence, drop_masked
from .sample import FOLDS

# A soft label keeps this many classes, so that it costs a few numbers per row however many there are.
SOFT_CLASSES = 4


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
    def join(cls, parts: list["Verdicts"]) -> "Verdicts":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def take(self, rows: Tensor | slice) -> "Verdicts":
        return Verdicts(*(field[rows] for field in self))

    def soft_labels(self, rows: slice, classes: int) -> Tensor:
        masses = self.soft_masses[rows]
        return masses.new_zeros(*masses.shape[:2], classes).scatter_(-1, self.soft_classes[rows].long(), masses)


@dataclass(frozen=True, eq=False)
class LabelModel(Record):
    columns: Basis
    head: Tensor  # the prior of a new row, on the standardised columns
    noise: Noise
    outliers: Outliers | None = None
    correction: Correction | None = None

    @classmethod
    def of_head(cls, weight: Tensor, bias: Tensor, transition: Tensor, given: Tensor) -> "LabelModel":
        """From what a result of format 1 holds. As there, the labels of a class with few rows are trusted."""
        rare = given[given >= 0].bincount(minlength=len(weight)) < FOLDS
        transition = transition.float().where(~(rare | rare[:, None]), torch.eye(len(rare), device=rare.device).float())
        head = torch.cat([weight.T, bias[None]])[:, None].float()
        return cls(Basis.unchanged(torch.ones_like(weight[0])), head, Noise(transition[None], transition.new_zeros(1)))

    @property
    def width(self) -> int:
        """The most numbers per row that a verdict holds in any one tensor."""
        return max(
            self.head[0].numel(), len(self.head), 0 if self.correction is None else len(self.correction.coefficients)
        )

    def judge(self, X: Tensor, labels: Labels) -> Verdicts:
        """Verdicts on rows that the model did not see."""
        standardised = self.columns.standardise(X)
        return self.verdicts(standardised, apply_head(standardised, self.head), labels)

    def posterior(self, standardised: Tensor, prior: Tensor, labels: Labels) -> tuple[Tensor, Tensor]:
        """Before any row is verified: the posterior, and the probability that a row belongs to no class at all."""
        evidence = labels.likelihood(self.noise)
        outlier = torch.zeros_like(prior[..., 0])
        if self.outliers is not None:
            # As far as labels are trusted, no row is an outlier either.
            doubted = (self.noise.transition[0].diagonal()[labels.given] < 1) * (1 - self.noise.trust)
            outlier = self.outliers.posterior(standardised, prior[:, 0], evidence[:, 0])[:, None] * doubted
        posterior = normalised(evidence.mul_(prior))
        return posterior.lerp_(prior, outlier[..., None]), outlier

    def verdicts(self, standardised: Tensor, logits: Tensor, labels: Labels) -> Verdicts:
        """From the rows' out-of-sample `logits`."""
        prior = probabilities(logits)
        posterior, outlier = self.posterior(standardised, prior, labels)
        if self.correction is not None:
            posterior = self.correction.apply(Points.of(standardised, prior[:, 0], labels.given), posterior[:, 0])[
                :, None
            ]
        posterior, outlier = labels.or_verified(posterior), outlier * (labels.verified < 0)

        right = confidence(posterior, labels.given) * (1 - outlier)
        # The paper's jitter lets the loop escape a fixed point. A last verdict needs none.
        mask = mask_at(1 - right.T, EVEN_ODDS).T
        likeliest, ranked = posterior.topk(2)
        relabelled = ~mask & (labels.given >= 0) & (outlier < EVEN_ODDS) & (ranked[..., 0] != labels.given)
        weight = (1 - outlier) * (RELABELLED_WEIGHT + (1 - RELABELLED_WEIGHT) * (mask | (labels.verified >= 0)).float())
        masses, classes = drop_masked(posterior, labels.given, mask).topk(min(SOFT_CLASSES, labels.classes))
        margin = likeliest[..., 0] - likeliest[..., 1]
        return Verdicts(mask, right, ranked[..., 0], relabelled, margin, weight, classes.short(), normalised(masses))
