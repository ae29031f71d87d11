"""The FC update of real targets: `torch.linalg.lstsq` on the kept rows, of which earlier ones are held as a factor."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.record import Record
from .._core.scales import floored
from .._loop.options import Options
from .head import Head


@dataclass(frozen=True, eq=False)
class KeptRows(Record):
    """The triangular factor of the kept rows of `[1, X − origin, y]`, which has the same least-squares solution.

    Outputs that share a mask form a group, and share a factor.
    """

    factor: Tensor  # (groups, at most 1 + columns, 1 + columns + outputs of a group)
    count: Tensor  # (groups, 1): how many rows it stands for
    origin: Tensor  # (features,). Centred columns keep their digits in float32
    columns: Tensor | None = None  # (groups, columns): those of a sparse head
    penalty: Tensor | None = None  # (groups, 1 or columns): the tuned one, on the weights of standardised columns

    @classmethod
    def none(cls, X: Tensor, groups: int, outputs: int, intercept: bool, columns: Tensor | None = None) -> "KeptRows":
        """Return no rows yet, for features like `X`."""
        width = 1 + (X.shape[1] if columns is None else columns.shape[1]) + outputs // groups
        return cls(X.new_zeros(groups, 0, width), X.new_zeros(groups, 1), X.mean(0) * intercept, columns)

    def add(self, X: Tensor, y: Tensor, mask: Tensor, intercept: bool, earlier: float = math.inf) -> "KeptRows":
        """Add the rows that the `(rows, groups)` mask keeps, and fade those before them to at most `earlier` rows."""
        share = (earlier / self.count.clamp(min=1)).clamp(max=1)
        factor, (groups, _, width) = self.factor * share.sqrt()[..., None], self.factor.shape
        for chunk in zip(
            *(part.split(max(4 * width, 2**22 // (groups * width))) for part in (X, y, mask)), strict=True
        ):
            features = pad(self._of_groups(chunk[0] - self.origin), (1, 0), value=float(intercept))
            rows = torch.cat([features, chunk[1].unflatten(1, (groups, -1)).transpose(0, 1)], 2).to(factor)
            stacked = torch.cat([factor, rows.where(chunk[2].T[..., None], 0.0)], 1)
            factor = torch.linalg.qr(stacked, mode="r").R[:, : features.shape[2]]
        return replace(self, factor=factor, count=share * self.count + mask.sum(0)[:, None])

    def solve(self, head: Head, options: Options, damping: Tensor | float = 0.0) -> Head:
        """Return the least-squares head. Where the rows do not settle it, it stays as near to `head` as it can.

        `damping` holds the weights where they are, as that many rows of uncorrelated features would.
        """
        groups, eps = len(self.factor), torch.finfo(self.factor.dtype).eps
        weight, bias = (part.to(self.factor) for part in head)
        own = weight if self.columns is None else weight.gather(1, self.columns)
        origin = self._of_groups(self.origin[None]).to(weight)
        own = own.unflatten(0, (groups, -1)).mT
        start = torch.cat([bias.view(groups, 1, -1) + origin @ own, own], 1)
        A, b = self.factor.split([start.shape[1], start.shape[2]], 2)

        centred, centred_y = A[:, int(options.fit_intercept) :, 1:], b[:, int(options.fit_intercept) :]
        squares, count = centred.square().sum(1), self.count.clamp(min=1)
        variances, ridge = squares / count, torch.full_like(squares, options.fixed_l2 or 0.0)
        if options.l2 == "auto":
            signal = ((centred.mT @ centred_y).square().sum(2) / squares).nan_to_num(0.0, 0.0)
            floors = torch.stack([floored(*pair) for pair in zip(variances.sqrt(), signal, strict=True)]).square()
            ridge = (floors - variances).clamp(min=0) + (0.0 if self.penalty is None else self.penalty) * floors
            variances = floors
        # A ridge the size of the rounding gives the system the full rank that CUDA's only driver needs.
        total = ridge + (damping + eps * count) * variances + count * (eps * origin[:, 0]).square()
        roots = pad(total.where(total > 0, 1.0), (1, 0), value=eps).sqrt()
        pull = pad(ridge, (1, 0))[..., None] * start / roots[..., None]
        A, b = torch.cat([A, roots.diag_embed()], 1), torch.cat([b - A @ start, -pull], 1)
        solved = start + torch.linalg.lstsq(A.squeeze(0), b.squeeze(0), driver="gels").solution

        own, bias = solved[:, 1:].mT.flatten(0, 1), (solved[:, :1] - origin @ solved[:, 1:]).flatten()
        return own if self.columns is None else torch.zeros_like(weight).scatter_(1, self.columns, own), bias

    def _of_groups(self, X: Tensor) -> Tensor:
        """Return `(groups, rows, columns)`."""
        return X.expand(len(self.factor), -1, -1) if self.columns is None else X[:, self.columns].transpose(0, 1)


def least_squares(X: Tensor, y: Tensor, mask: Tensor, head: Head, options: Options, columns: Tensor | None) -> Head:
    """Return least squares on the kept rows of one batch alone."""
    none = KeptRows.none(X, mask.shape[1], y.shape[1], options.fit_intercept, columns)
    return none.add(X, y, mask, options.fit_intercept).solve(head, options)
