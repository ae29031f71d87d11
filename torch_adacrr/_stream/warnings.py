"""What one fit of the stored rows, held against the last, shows of the way that the rows come."""

import torch
from torch import Tensor

from .._core.warnings import FitWarning
from .._rows.fingerprint import row_hashes
from .sample import StoredRows

# The newest rows count as rejected if the share of them that is kept falls this far, beyond what luck would give.
KEPT_SHARE_FALL = 0.2
# Views are sought for this many suspects, and are found if this share of them have their label on their nearest row.
SOUGHT_ROWS, VIEWED_SHARE = 32, 0.8
SAME_NUMBERS = (
    "Most row numbers came with several different labels, so they do not seem to name one row each, and the verdicts "
    "mean little. Pass each row's position in the whole data set, and not in its batch."
)
CHANGED = (
    "The newest rows keep being masked far more often than the earlier ones. If the data have changed, set `memory` to "
    "the number of the latest rows that should count. If those rows are simply wrong, memory=math.inf silences this."
)
VIEWS = (
    "Rows seem to come back with slightly different features, as under dropout or augmentation. Each view then counts "
    "as a new row and confirms its own label, so wrong labels stop being masked. Pass their numbers as `rows`."
)


def rejects_newest_rows(suspicion: Tensor, old: Tensor) -> bool:
    kept, fewest = (suspicion <= 0).float().mean(1), int(old.sum().minimum((~old).sum()))
    return bool(fewest and kept[old].mean() - kept[~old].mean() > KEPT_SHARE_FALL + fewest**-0.5)


def of_stream(rows: StoredRows, rejections: int) -> list[FitWarning]:
    """`rows` hold the previous fit's verdicts. One fit that rejects the newest may have met one bad batch."""
    has_views = _suspects_came_again(rows.to(rows.X.device))
    return [FitWarning(CHANGED)] * (rejections >= 2) + [FitWarning(VIEWS)] * has_views


def _suspects_came_again(rows: StoredRows) -> bool:
    """A suspect disagrees with its neighbours, so its nearest row seldom has its label unless it is another view."""
    masked = (rows.suspicion > 0).any(1) & rows.y.isfinite().all(1) & (rows.numbers < 0)
    if len(suspects := masked.nonzero()[:SOUGHT_ROWS, 0]) < SOUGHT_ROWS:
        return False
    X, hashes = rows.X.float() - rows.X[suspects].float().mean(0), row_hashes(rows.X)
    nearest = torch.cdist(X[suspects], X).masked_fill_(hashes[suspects, None] == hashes, torch.inf).argmin(1)
    # A fill value is shared by many rows that are no views of each other.
    distinct = not rows.y.is_floating_point() or bool(rows.y[suspects].diff(dim=0).any())
    return distinct and bool((rows.y[nearest] == rows.y[suspects]).all(1).float().mean() > VIEWED_SHARE)
