"""The one test that every cut must pass: corruption does not depend on the features.

The search takes the tightest group of rows, and real targets have many that are not the clean ones: a floor, a precise
sensor, the short side of a skew. Mostly the features give those away, as they predict which rows were dropped. Where
they cannot, the dropped rows must at least not be a mere tail of the kept ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import cut
from ..special.targets import SUMMARY_ROWS
from .descent import Regression, State

# The cuts that are tried: these multiples of the search's own, which leave room for uneven noise, and this many gaps.
MULTIPLES, GAPS = (1.0, 2.0, 4.0), 4
# Chance passes the bound on what the features explain less often than e to the minus this.
SURPRISE = 6.0
# Beyond chance, the features may explain this share of which rows are dropped. Gross errors ruin a fit unless the
# features mostly explain them, so they are allowed the second share, which falls to nothing as they near half the rows.
ALLOWED, ALLOWED_IF_GROSS = 0.03, 0.75
# In deviations of the kept targets: rows beyond a gap are distant at the first, and those apart gross at the second.
DISTANT, GROSS = 6.0, 12.0
# A cut that is this many times as wide as the predictions' spread only picks the commonest targets.
FLAT = 3.0
# A share of the rows, or of the noise level, under this is slight.
SLIGHT = 0.05
# Tails are heavy if their root mean square is this many cuts.
HEAVY = 3.0
# Rows have bad features if this share of them lie two deviations from the kept rows in one column.
FAR_SHARE = 0.75


class Dropped(NamedTuple):
    """What the rows that each of the `(outputs, cuts)` drops are like."""

    minority: Tensor
    one_sided: Tensor  # enough to move every prediction
    apart: Tensor  # from the kept rows: beyond a gap, or beyond a dip in their number
    trimming_pays: Tensor  # as they are few, or hold most of the variance
    deviations: Tensor  # their typical distance, in the kept targets' deviations
    bluntness: Tensor  # the search's cut, or its multiple, over the spread of the predictions


class CutTest:
    """Tests cuts on a sample of the rows, which is the same on every process."""

    def __init__(self, problem: Regression, state: State, rows: int = SUMMARY_ROWS) -> None:
        design, self.problem, self.state = problem.design, problem, state
        used = state.theta[:, :-1].any(0) if problem.options.is_sparse(design.features) else slice(None)
        self.picked = design.rows.pick(min(rows, max(512, 2**19 // max(len(design.median[used]), 1))))
        self.X = design.transform(design.rows.gather(self.picked))
        self.in_gap = torch.arange(len(MULTIPLES) + GAPS, device=design.device) >= len(MULTIPLES)
        Z = _standardised((self.X - design.median.to(self.X))[:, used].T)
        Z = Z if len(Z) <= len(self.X) else torch.linalg.qr(Z, mode="r").R
        # Times its own transpose, the basis is the hat matrix of a light ridge.
        ridge = SLIGHT * len(self.X) * torch.eye(len(Z), dtype=Z.dtype, device=Z.device)
        self.basis = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(Z @ Z.T + ridge).L, Z, upper=False).T

    def narrowest_passing(self, fitted: Tensor, own: bool) -> Tensor:
        """Return the narrowest cut round these predictions that passes, as the gaps beyond it do. It may be infinite.

        Only gaps are tried, unless the predictions are the state's `own`.
        """
        problem, state, targets, multiples = self.problem, self.state, self.problem.targets, len(MULTIPLES)
        counts = problem.group.sum(cut.histogram(targets.y - fitted))
        gaps = cut.gaps(counts, GAPS, 0.9 * state.kept, state.cut / 2).to(state.cut).maximum(state.cut)
        cuts = torch.cat([(state.cut * state.cut.new_tensor(MULTIPLES)).minimum(gaps[:, :1]), gaps], 1)
        # A cut answers for the rows up to the next gap, so that gross errors cannot hide a lost regime.
        ends = pad(torch.cat([gaps[:, :1].expand(-1, multiples), gaps[:, 1:]], 1), (0, 1), value=math.inf)
        settled = (state.mask & own) | targets.censored.isfinite()
        fitted, y, settled = (self._sample(part)[:, None] for part in (fitted, targets.uncensored(), settled))
        kept, within = (((y - fitted).abs() < widths[..., None]) | settled for widths in (cuts, ends))
        passes = self._passes(y, fitted, kept, within & ~kept, cuts, own)

        last_failed = (~passes[:, multiples:] * torch.arange(1, GAPS + 1, device=y.device)).amax(1, keepdim=True)
        widest = pad(gaps, (0, 1), value=math.inf).gather(1, last_failed)
        return cuts[:, :multiples].where(passes[:, :multiples] & (last_failed == 0) & own, widest).amin(1, keepdim=True)

    def follows_features(self, rows: Tensor) -> Tensor:
        """Return whether the features tell each of these `(outputs, sets, rows)`, maybe soft, from the kept rows."""
        kept, fitted = (self._sample(part)[:, None] for part in (self.state.mask, self.problem.fitted(self.state)))
        rows = self._sample(rows).to(self.basis)
        return self._explained(kept * (1 - rows), rows, fitted) > ALLOWED

    def _passes(self, y: Tensor, fitted: Tensor, kept: Tensor, dropped: Tensor, cuts: Tensor, own: bool) -> Tensor:
        """Return which of the `(outputs, cuts)` pass. The rows that each keeps and drops are along a last dimension."""
        rows, count = self._describe(y, fitted, kept, dropped, cuts), dropped.sum(2)
        gross, sharp = rows.apart & (rows.deviations > GROSS), rows.bluntness < 1
        distant = gross | (self.in_gap & (rows.deviations > DISTANT))
        harmless = gross | (rows.minority & (self.in_gap | ~rows.one_sided))
        allowed = torch.maximum(ALLOWED * harmless, ALLOWED_IF_GROSS * own * gross * (1 - count / kept.sum(2)))
        # A wide cut may keep bad features, and the narrowest only one regime. Errors are like the rows of either.
        follows = torch.minimum(*(self._explained(rest, dropped, fitted) for rest in (kept, kept[:, :1]))) > allowed

        # Rows with bad features do follow the features. They are a minority that stands apart, and lies far out.
        if (doubtful := follows & rows.apart & (distant | sharp)).any():
            far = self._far_rows(kept[:, :1], dropped)
            bad, others_follow = (far & dropped).sum(2), self._explained(kept & ~far, dropped & ~far, fitted) > allowed
            excused = (rows.minority & (bad > FAR_SHARE * count)) | ((gross | ~rows.minority) & ~others_follow)
            follows &= ~(doubtful & excused & (bad < kept.sum(2)))

        # A flat line through a tight group misses the signal, if the features predict which side of it the others lie.
        sides = self._explained(dropped & (y < fitted), dropped & (y > fitted), fitted) > ALLOWED
        follows |= sides & (rows.bluntness > FLAT)

        # Cutting off one tail moves every prediction. Round a weak line, even two tails are where the signal is.
        two_tails = rows.trimming_pays | sharp | (rows.minority & (2 * rows.bluntness < FLAT))
        no_tail = (rows.apart & (rows.bluntness < FLAT)).where(rows.one_sided, two_tails)
        # There a multiple of the cut would also pass, but only for want of rows to test.
        return ~follows & (distant | no_tail) & (sharp | self.in_gap | (cuts == cuts[:, :1]))

    def _describe(self, y: Tensor, fitted: Tensor, kept: Tensor, dropped: Tensor, cuts: Tensor) -> Dropped:
        count, size, residuals = dropped.sum(2), kept.sum(2), (y - fitted) / cuts[..., None]
        outer, octaves = residuals.where(dropped, 0.0), residuals.abs().log2_()
        excess = outer.sign().sum(2).abs()
        bluntness = cuts.where(~self.in_gap, cuts[:, :1]) / _spread(fitted, kept[:, :1])
        one_sided = (3 * excess > count) & (excess > 2 * count.sqrt())
        # By half octaves, a tail thins out from the cut onwards. The sharper the line, the less proof a rise needs.
        before = cut.count_buckets(-2 * octaves.where(kept & (octaves < 0), math.nan), 8).amax(2)
        beyond = cut.count_buckets(2 * octaves.where(dropped, math.nan), 32).double()
        first, later = beyond[..., 0], beyond[..., 1:].amax(2)
        dips = (1.5 * first < before) & (later - first > 2 * bluntness.clamp(max=1) * (later + first).sqrt())
        distance = octaves.where(dropped, math.nan).nanmean(2).exp2() * cuts
        return Dropped(
            minority=count < size,
            one_sided=one_sided & (outer.sum(2).abs() > SLIGHT * size * _spread(residuals, kept)),
            apart=self.in_gap | dips,
            trimming_pays=(count <= SLIGHT * size + 3) | ((count < size) & (outer.square().sum(2) > HEAVY**2 * count)),
            deviations=distance / _spread(y, kept).maximum(self.problem.targets.floor(self.state.theta)),
            bluntness=bluntness,
        )

    def _explained(self, kept: Tensor, dropped: Tensor, fitted: Tensor) -> Tensor:
        """Return a lower bound on the R² with which the features, or the predictions alone, tell dropped from kept."""
        rows, size = (kept + dropped).sum(2, keepdim=True).clamp(min=1).to(self.basis), len(self.basis)
        rate = dropped.sum(2, keepdim=True) / rows
        marks = (dropped * (1 - rate) - kept * rate) * (rate * (1 - rate)).clamp(min=1e-9).rsqrt()
        bounds = []
        for basis in (self.basis, _standardised(fitted - fitted.mean(2, keepdim=True)).mT.to(marks) / size**0.5):
            leverages = basis.square().sum(-1, keepdim=True)
            # Without each row's product with itself, this is a χ² less its mean. The bound is Laurent and Massart's.
            score = ((marks @ basis).square().sum(2, keepdim=True) - marks.square() @ leverages) * size / rows
            bounds.append(score - 2 * (SURPRISE * leverages.sum(-2, keepdim=True)).sqrt() - 2 * SURPRISE)
        return (torch.maximum(*bounds) / rows)[..., 0]

    def _far_rows(self, kept: Tensor, dropped: Tensor) -> Tensor:
        """Return the rows that are far out in the column where most dropped rows are. No category is far out."""
        design = self.problem.design
        columns = torch.cat([self.X * (design.inverse_spread > 0), design.distances(self.X).sqrt()[:, None]], 1)
        shares = (kept / kept.sum(2, keepdim=True)).to(columns)
        squares = (columns - shares @ columns).square_()
        far = (squares > 4 * shares @ squares).to(squares)
        return far.gather(2, (dropped.to(far) @ far).argmax(2)[:, None].expand(-1, len(columns), -1)).mT > 0

    def _sample(self, values: Tensor) -> Tensor:
        return self.problem.group.concat(values[..., self.picked], dim=-1)


def _spread(values: Tensor, kept: Tensor) -> Tensor:
    """Return the standard deviation of the kept values, along the last dimension."""
    values = values.where(kept, math.nan)
    return (values - values.nanmean(2, keepdim=True)).square_().nanmean(2).sqrt()


def _standardised(centred: Tensor) -> Tensor:
    """Along the last dimension, and clipped, so that a few far values do not drown the rest."""
    clipped = (centred / centred.abs().mean(-1, keepdim=True)).nan_to_num_(0.0).clamp_(-4, 4)
    clipped -= clipped.mean(-1, keepdim=True)
    return clipped.div_(clipped.square().mean(-1, keepdim=True).sqrt().clamp(min=1e-3))
