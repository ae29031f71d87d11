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
    floors: Tensor | None = None  # (groups, columns): a column counts as having at least this variance

    @classmethod
    def none(cls, X: Tensor, groups: int, outputs: int, intercept: bool, columns: Tensor | None = None) -> "KeptRows":
        """Return no rows yet, for features like `X`."""
        width = 1 + (X.shape[1] if columns is None else columns.shape[1]) + outputs // groups
        return cls(X.new_zeros(groups, 0, width), X.new_zeros(groups, 1), X.mean(0) * intercept, columns)

    def add(self, X: Tensor, y: Tensor, weights: Tensor, intercept: bool, earlier: float = math.inf) -> "KeptRows":
        """Add rows with these `(rows, groups)` weights, and fade those before them to at most `earlier` rows."""
        factor, count, (groups, _, width) = self.factor, self.count, self.factor.shape
        if earlier < math.inf:
            share = (earlier / count.clamp(min=1)).clamp(max=1)
            factor, count = factor * share.sqrt()[..., None], count * share
        size = max(4 * width, 2**22 // (groups * width))
        for own_X, own_y, own in zip(X.split(size), y.split(size), weights.T[..., None].split(size, 1), strict=True):
            features = pad(self._of_groups(own_X - self.origin), (1, 0), value=float(intercept))
            rows = torch.cat([features, own_y.unflatten(1, (groups, -1)).transpose(0, 1)], 2).to(factor)
            rows = rows.where(own, 0.0) if own.dtype == torch.bool else (rows * own.sqrt()).where(own > 0, 0.0)
            factor = torch.linalg.qr(torch.cat([factor, rows], 1), mode="r").R[:, : features.shape[2]]
        return replace(self, factor=factor, count=count + weights.sum(0)[:, None])

    def renewed(self, options: Options, penalty: Tensor | None = None) -> "KeptRows":
        """Return the same rows with a tuned `penalty`, and with a floor under the columns that hardly vary."""
        if options.l2 != "auto":
            return self
        centred, width = self.factor[:, int(options.fit_intercept) :, 1:], self._of_groups(self.origin[None]).shape[2]
        X, y = centred[..., :width], centred[..., width:]
        squares = X.square().sum(1)
        scales = (squares / self.count.clamp(min=1)).sqrt()
        signal = ((X.mT @ y).square().sum(2) / squares).nan_to_num(0.0, 0.0)
        floors = torch.stack([floored(*pair) for pair in zip(scales, signal, strict=True)])
        return replace(self, penalty=penalty, floors=floors.square().where(floors > scales, 0.0))

    def solve(self, head: Head, options: Options, damping: Tensor | None = None) -> Head:
        """Return the least-squares head. Where the rows do not settle it, it stays as near to `head` as it can.

        `damping` holds the weights where they are, as that many rows of uncorrelated features would.
        """
        groups, eps = len(self.factor), torch.finfo(self.factor.dtype).eps
        weight, bias = (part.to(self.factor) for part in head)
        own = weight if self.columns is None else weight.gather(1, self.columns)
        origin = self._of_groups(self.origin[None]).to(weight)
        own = own.unflatten(0, (groups, -1)).mT
        start = torch.cat([torch.baddbmm(bias.view(groups, 1, -1), origin, own), own], 1)
        A, b = self.factor.split([start.shape[1], start.shape[2]], 2)

        count = self.count.clamp(min=1)
        variances = A[:, int(options.fit_intercept) :, 1:].square().sum(1).div_(count)
        if self.floors is None:
            ridge = torch.full_like(variances, options.fixed_l2 or 0.0)
        else:
            own_variances, variances = variances, variances.maximum(self.floors)
            ridge = variances - own_variances
            ridge = ridge if self.penalty is None else ridge.addcmul_(self.penalty, variances)
        # A ridge the size of the rounding gives the system the full rank that CUDA's only driver needs.
        total = ridge.addcmul(count, variances.addcmul(origin[:, 0], origin[:, 0], value=eps), value=eps)
        total = total if damping is None else total.addcmul_(damping, variances)
        roots = pad(total.masked_fill_(total <= 0, 1.0), (1, 0), value=eps).sqrt_()
        pull = (pad(ridge, (1, 0)) / -roots)[..., None] * start
        A, b = torch.cat([A, roots.diag_embed()], 1), torch.cat([torch.baddbmm(b, A, start, alpha=-1), pull], 1)
        solved = start + torch.linalg.lstsq(A.squeeze(0), b.squeeze(0), driver="gels").solution

        own = solved[:, 1:].mT.flatten(0, 1)
        bias = torch.baddbmm(solved[:, :1], origin, solved[:, 1:], alpha=-1).flatten()
        return own if self.columns is None else torch.zeros_like(weight).scatter_(1, self.columns, own), bias

    def _of_groups(self, X: Tensor) -> Tensor:
        """Return `(groups, rows, columns)`."""
        return X.expand(len(self.factor), -1, -1) if self.columns is None else X[:, self.columns].transpose(0, 1)


def least_squares(X: Tensor, y: Tensor, mask: Tensor, head: Head, options: Options, columns: Tensor | None) -> Head:
    """Return least squares on the kept rows of one batch alone."""
    none = KeptRows.none(X, mask.shape[1], y.shape[1], options.fit_intercept, columns)
    return none.add(X, y, mask, options.fit_intercept).renewed(options).solve(head, options)
