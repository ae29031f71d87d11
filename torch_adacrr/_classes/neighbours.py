"""Each row's nearest rows: their votes on its class, and which of them are copies of it."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

from .._rows.rows import row_slices

# One vote among few neighbours for fine classes, and one among many for heavy noise.
VOTERS = (10, 40)
# Neighbours are sought along this many principal axes.
SEARCH_AXES = 128
# The rows are clustered into cells of about this many, and a cell's neighbours sought among this many more.
CELL_ROWS = 400
CANDIDATES = 2000
# This share of a vote is spread evenly over the classes, so that none is ruled out.
EVEN_SHARE = 0.1
# Rows are copies if their squared distance is under this share of that to the next nearest row.
COPY_GAP = 0.2


def search(Z: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's nearest rows by angle, nearest first, and which of them lie before a gap, as copies do."""
    # A constant coordinate keeps rows apart that differ only in length, as all do when there is one feature.
    directions = normalize(torch.cat([Z, Z.norm(dim=1).mean().div(2).expand(len(Z), 1)], 1), dim=1)
    count, cells = min(max(VOTERS), len(Z)), -(-len(Z) // CELL_ROWS)
    centres = directions[:: -(-len(Z) // cells)]
    for _ in range(3):
        cell = (directions @ centres.T).argmax(1)
        centres = normalize(torch.zeros_like(centres).index_add_(0, cell, directions), dim=1)
    # A cell's own rows come first among its candidates, and then the rows nearest its centre.
    closeness = (directions @ centres.T).scatter_(1, cell[:, None], 2.0)
    ranked = closeness.T.argsort(dim=1, descending=True, stable=True)
    sizes = cell.bincount(minlength=len(centres)).tolist()
    similarity, nearest = Z.new_empty(len(Z), count), ranked.new_empty(len(Z), count)
    for candidates, size in zip(ranked, sizes, strict=True):
        candidates = candidates[: size + CANDIDATES]
        near = directions[candidates]
        for place in row_slices(size, len(near) // 2, Z.device):
            products = near[place] @ near.T
            products.diagonal(place.start).fill_(-2)
            found = products.topk(count)
            similarity[candidates[place]], nearest[candidates[place]] = found.values, candidates[found.indices]
    distances = (1 - similarity).clamp_(min=16 * torch.finfo(Z.dtype).eps)
    gaps = pad(distances[:, :-1] < COPY_GAP * distances[:, 1:], (0, 1))
    return nearest, gaps.flip(1).cumsum(1).flip(1) > 0


class Neighbours:
    """The votes of each row's nearest rows. Rows of one group never vote for each other."""

    def __init__(self, nearest: Tensor, groups: Tensor) -> None:
        own, order = (groups[nearest] == groups[:, None]).sort(dim=1, stable=True)
        self.nearest = [nearest.gather(1, order[:, :count]) for count in VOTERS]
        self.weights = [(~own[:, :count]).float() / count for count in VOTERS]

    def log_votes(self, shares: Tensor) -> list[Tensor]:
        """Return, for each number of voters, the log of their votes. `shares` is `(rows, outputs, classes)`."""
        pairs = zip(self.nearest, self.weights, strict=True)
        votes = (embedding_bag(rows, shares.flatten(1), mode="sum", per_sample_weights=own) for rows, own in pairs)
        return [part.add_(EVEN_SHARE / shares.shape[-1]).log_().view_as(shares) for part in votes]
