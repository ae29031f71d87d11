"""Two quick ways to score a row's class from the other rows' labels: a discriminant, and its neighbours' votes."""

import torch
from torch import Tensor

from .sample import Sample

# The pooled covariance is shrunk this far towards a sphere, as its small axes are poorly known.
SHRINKAGE = 0.3
# One vote among few neighbours for fine classes, and one among many for heavy noise.
NEIGHBOURS = (10, 40)
# Votes spread evenly over the classes, per neighbour, so that no class is ruled out.
EXTRA_VOTES = 0.1
SEARCH_ROWS = 512


class Discriminant:
    """Shrunk linear discriminant analysis on soft labels, with equal priors."""

    def __init__(self, sample: Sample) -> None:
        self.Z, self.squares, self.gram = sample.Z, sample.Z**2, sample.Z.T @ sample.Z

    def fit(self, beliefs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, the biases, and the pooled variance along each axis."""
        sums = self.Z.T @ beliefs
        means = sums / (beliefs.sum(0) + 1)
        pooled = (self.gram - means @ sums.T).double() / beliefs.sum().clamp(min=1)
        sphere = pooled.diagonal().mean().clamp(min=1e-6)
        pooled.mul_(1 - SHRINKAGE).diagonal().add_(SHRINKAGE * sphere)
        weights = torch.cholesky_solve(means.double(), torch.linalg.cholesky_ex(pooled).L).float()
        return weights, -(weights * means).sum(0) / 2, pooled.diagonal().float()

    def scores(self, beliefs: Tensor) -> Tensor:
        """Log-likelihoods, with each row taken back out of the class means that it joined."""
        weights, biases, variances = self.fit(beliefs)
        scores = torch.addmm(biases, self.Z, weights)
        distances = (self.squares @ (1 / variances))[:, None] / 2 - scores
        sizes = beliefs.sum(0) + 1
        scores -= distances.mul_((sizes / (sizes - beliefs)).square_().sub_(1))
        return scores.sub_(scores.amax(1, keepdim=True))


class Neighbours:
    """The nearest rows by cosine, never a row's own twins."""

    def __init__(self, sample: Sample) -> None:
        directions, rows = torch.nn.functional.normalize(sample.Z, dim=1), len(sample.y)
        has_twins = len(sample.twins.unique()) < rows
        nearest = []
        for start in range(0, rows, SEARCH_ROWS):
            similarity = directions[start : start + SEARCH_ROWS] @ directions.T
            similarity.diagonal(start).fill_(-2)
            if has_twins:
                similarity.masked_fill_(sample.twins[start : start + SEARCH_ROWS, None] == sample.twins, -2)
            nearest.append(similarity.topk(max(1, min(max(NEIGHBOURS), rows - 1))).indices)
        self.nearest = [torch.cat(nearest)[:, :count].contiguous() for count in NEIGHBOURS]

    def scores(self, beliefs: Tensor) -> list[Tensor]:
        votes = [torch.nn.functional.embedding_bag(rows, beliefs, mode="sum") for rows in self.nearest]
        extra = EXTRA_VOTES / beliefs.shape[1]
        return [tally.add_(extra * rows.shape[1]).log_() for tally, rows in zip(votes, self.nearest, strict=True)]
