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
# No cut keeps less than this share of the rows.
LEAST_SHARE = 0.02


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
    return torch.exp2(torch.arange(1, BINS + 1, device=device, dtype=torch.float32) / BINS_PER_OCTAVE + LOWEST_OCTAVE)


def fewest_rows(rows: Tensor, parameters: Tensor | float) -> Tensor:
    """The fewest rows a cut may keep: enough to pin the parameters down, or a bare majority when rows are scarce."""
    return torch.maximum(((rows + parameters + 1) / 2).clamp(max=2 * parameters + 10), LEAST_SHARE * rows)


def log_variances(counts: Tensor, parameters: Tensor | float = 0.0, floor: Tensor | float = 0.0) -> Tensor:
    """log V for a cut at each bin edge. It is infinite for cuts below `floor` or that keep too few rows."""
    edges = bin_edges(counts.device)
    log_squares = 2 * edges.log()
    kept = counts.cumsum(-1)
    rows = kept[..., -1:]
    near, around, kept = _near_edges(kept).float(), _look_ahead(kept, BEYOND_BINS).float(), kept.float()

    log_mass = counts.float().log() + log_squares - math.log(2) / BINS_PER_OCTAVE
    log_spread = torch.logaddexp(_running_logsumexp(log_mass), log_squares)
    freedom = kept - parameters
    support = freedom - (near + EDGE_MARGIN * near.sqrt()) / EDGE_WIDTH
    allowed = (support > 0) & (kept >= fewest_rows(rows.float(), parameters)) & (edges >= floor)
    allowed &= _evidence_of_a_group(kept, around) >= (rows / 2).clamp(max=LEAST_EVIDENCE)
    return torch.where(allowed, log_spread - 2 * support.log() + FEW_ROWS_PRICE / freedom, math.inf)


def in_valley(counts: Tensor) -> Tensor:
    """Which cuts lie where the histogram has fallen well below its peak so far."""
    near = _near_edges(counts.cumsum(-1))
    return near <= VALLEY_DEPTH * _scan(torch.maximum, near)


def best_cut(log_variance: Tensor) -> tuple[Tensor, Tensor]:
    """The cut of least variance and its log V, each `(..., 1)`. Where none is allowed, the widest one."""
    least, index = log_variance.min(-1, keepdim=True)
    return bin_edges(index.device)[torch.where(least < math.inf, index, BINS - 1)], least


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


def _near_edges(kept: Tensor) -> Tensor:
    return _look_ahead(kept, EDGE_BINS) - torch.nn.functional.pad(kept[..., :-EDGE_BINS], (EDGE_BINS, 0))


def _look_ahead(kept: Tensor, bins: int) -> Tensor:
    return torch.cat([kept[..., bins:], kept[..., -1:].expand(*kept.shape[:-1], bins)], -1)


def _evidence_of_a_group(kept: Tensor, around: Tensor) -> Tensor:
    """The binomial log-likelihood ratio against an even spread, or zero where the kept rows are the sparser."""
    even, beyond = 2 ** (-BEYOND_BINS / BINS_PER_OCTAVE), around - kept
    ratio = torch.xlogy(kept, kept / (even * around)) + torch.xlogy(beyond, beyond / ((1 - even) * around))
    return torch.where(kept > even * around, ratio, 0.0)
