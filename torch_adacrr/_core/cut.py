"""Where to cut the residuals when the noise level is unknown.

Least squares on the rows with |r| ≤ τ is an M-estimator, and its sandwich variance V(τ) can be read off a histogram
of log |r|. The best cut is the τ of least V. Counts add up across chunks and processes, and need no sort.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

BINS_PER_OCTAVE = 8
# Bins span 2^-64 to 2^32 units: from below float64 rounding to far above any cut worth making.
LOWEST_OCTAVE = -64
BINS = 96 * BINS_PER_OCTAVE
# Rows within this many bins of a cut (about 25% each way) measure the density there.
EDGE_BINS = 3
EDGE_WIDTH = 2 ** (EDGE_BINS / BINS_PER_OCTAVE) - 2 ** (-EDGE_BINS / BINS_PER_OCTAVE)
# Standard deviations added to that count. With fewer, a narrow chance cluster often wins.
EDGE_MARGIN = 3.0
# A variance from d degrees of freedom can be small by luck, so log V is raised by this over d.
FEW_ROWS_PRICE = 24.0
# The kept rows must outnumber those just beyond them, within this many bins (a factor of 3), by more than an even
# spread could by luck: by this much log-likelihood, or half a unit per row when rows are scarce.
BEYOND_BINS = 13
LEAST_EVIDENCE = 15.0
# A valley holds at most this share of the rows at the peak before it. A Gaussian's begins at 2.5 σ.
VALLEY_DEPTH = 0.2
# A gap is an octave that lies so far below the peaks on both sides. Any tail has gaps between its last few rows, so
# before `k` rows it must also span this many octaves over `k`.
LONE_GAP_OCTAVES = 3
# No cut keeps less than this share of the rows.
LEAST_SHARE = 0.02


def typical_size(residuals: Tensor) -> Tensor:
    """Return the geometric mean of the finite, non-zero magnitudes, as `(..., 1)`. It is the unit for `histogram`."""
    logs = residuals.abs().log().nan_to_num(math.nan, math.nan, math.nan)
    return logs.nanmean(-1, keepdim=True).nan_to_num(0.0).exp()


def histogram(residuals: Tensor) -> Tensor:
    """Count `(..., n)` residuals into `(..., BINS)` bins by magnitude. NaN and infinity are not counted."""
    position = residuals.abs().float().log2_().sub_(LOWEST_OCTAVE).mul_(BINS_PER_OCTAVE)
    return count_buckets(position, BINS)


def count_buckets(position: Tensor, buckets: int) -> Tensor:
    """Count positions along the last dimension into unit buckets, leaving out NaN and those past the end."""
    index = position.nan_to_num(nan=buckets).clamp_(0, buckets).long()
    counts = index.new_zeros(*index.shape[:-1], buckets + 1)
    return counts.scatter_add_(-1, index, index.new_ones(()).expand_as(index))[..., :buckets]


def bin_edges(device: torch.device) -> Tensor:
    """The upper edge of each bin."""
    step, last = 1 / BINS_PER_OCTAVE, LOWEST_OCTAVE + BINS / BINS_PER_OCTAVE
    return torch.arange(LOWEST_OCTAVE + step, last + step, step, device=device, dtype=torch.float32).exp2_()


def fewest_rows(rows: Tensor, parameters: Tensor | float) -> Tensor:
    """The fewest rows a cut may keep: enough to pin the parameters down, or a bare majority when rows are scarce."""
    return ((rows + parameters + 1) / 2).clamp(max=2 * parameters + 10).maximum(LEAST_SHARE * rows)


def log_variances(counts: Tensor, parameters: Tensor | float = 0.0, floor: Tensor | float = 0.0) -> Tensor:
    """log V for a cut at each bin edge. It is infinite for cuts below `floor` or that keep too few rows."""
    edges = bin_edges(counts.device)
    kept, near, around = _running_counts(counts)
    rows, freedom = kept[..., -1:], kept - parameters
    support = freedom.sub(near.add(near.sqrt(), alpha=EDGE_MARGIN), alpha=1 / EDGE_WIDTH).clamp_(min=0)

    # The sum of squares is in logarithms, as float32 cannot hold the bins' range. A row counts at its bin's middle.
    log_squares = torch.xlogy(2, edges)
    log_mass = (counts.float() * 2 ** (-1 / BINS_PER_OCTAVE)).log_() + log_squares
    log_variance = torch.logaddexp(_running_logsumexp(log_mass), log_squares).sub(support.log_(), alpha=2)
    allowed = (kept >= fewest_rows(rows, parameters)) & (edges >= floor) & _is_a_group(kept, around, rows)
    return log_variance.add(freedom.reciprocal(), alpha=FEW_ROWS_PRICE).masked_fill(~allowed, math.inf)


def in_valley(counts: Tensor) -> Tensor:
    """Which cuts lie where the histogram has fallen well below its peak so far."""
    near = _running_counts(counts)[1]
    return near <= VALLEY_DEPTH * _scan(torch.maximum, near)


def gaps(counts: Tensor, most: int, least_rows: Tensor, floor: Tensor) -> Tensor:
    """The cuts in the `most` narrowest gaps above `floor` that keep `least_rows`, as `(problems, most)`."""
    octave, bins, inside = BINS_PER_OCTAVE, torch.arange(BINS, device=counts.device), counts.cumsum(1)
    beyond, octaves = inside[:, -1:] - inside, inside[:, (bins + octave).clamp(max=BINS - 1)] - inside
    ends = bins + (LONE_GAP_OCTAVES * octave // beyond.clamp(min=1)).clamp(min=octave)
    between = inside.gather(1, ends.clamp(max=BINS - 1)) - inside
    before, after = octaves.cummax(1).values.maximum(counts[:, :1]), octaves.flip(1).cummax(1).values.flip(1)
    is_gap = (between <= VALLEY_DEPTH * torch.minimum(before, after)) & (beyond > 0) & (inside >= least_rows)
    is_gap &= bin_edges(counts.device) >= floor
    # The emptiest place within an octave stands for its gap, and of equals the first.
    scores = (between * BINS + bins).double().where(is_gap, math.inf)
    least = torch.nn.functional.pad(scores, (octave, octave), value=math.inf).unfold(1, 2 * octave + 1, 1).amin(2)
    middles = (math.sqrt(2) * bin_edges(counts.device)).where(is_gap & (scores == least), math.inf)
    return middles.topk(most, largest=False).values


def best_cut(log_variance: Tensor) -> tuple[Tensor, Tensor]:
    """The cut of least variance and its log V, each `(..., 1)`. Where none is allowed, the widest one."""
    least, index = log_variance.min(-1, keepdim=True)
    return bin_edges(index.device)[index.masked_fill(least == math.inf, BINS - 1)], least


def cut_keeping(counts: Tensor, rows: Tensor) -> Tensor:
    """The narrowest cut that keeps at least `rows` rows."""
    index = (counts.cumsum(-1) < rows).sum(-1, keepdim=True)
    return bin_edges(counts.device)[index.clamp(max=BINS - 1)]


def _running_logsumexp(values: Tensor) -> Tensor:
    """Older versions of torch have no `logcumsumexp` on MPS."""
    return _scan(torch.logaddexp, values) if values.device.type == "mps" else values.logcumsumexp(-1)


def _scan(join: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
    """Return each bin's value joined with those of all the earlier bins, by doubling the reach."""
    for reach in (2**power for power in range(BINS.bit_length())):
        values = torch.cat([values[..., :reach], join(values[..., reach:], values[..., :-reach])], -1)
    return values


def _running_counts(counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a cut at each bin edge: the rows that it keeps, those near it, and those kept or just beyond it."""
    running = torch.nn.functional.pad(counts, (EDGE_BINS, BEYOND_BINS)).cumsum(-1).float()
    near = running.narrow(-1, 2 * EDGE_BINS, BINS) - running[..., :BINS]
    return running.narrow(-1, EDGE_BINS, BINS), near, running[..., -BINS:]


def _is_a_group(kept: Tensor, around: Tensor, rows: Tensor) -> Tensor:
    """Whether the kept rows are denser than an even spread, by the binomial log-likelihood ratio."""
    expected, beyond = 2 ** (-BEYOND_BINS / BINS_PER_OCTAVE) * around, around - kept
    evidence = torch.xlogy(kept, kept / expected) + torch.xlogy(beyond, beyond / (around - expected))
    return (kept > expected) & (evidence >= (rows / 2).clamp_(max=LEAST_EVIDENCE))
