"""What one fit of the stored rows, held against the last, shows of the way that the rows come."""

import numpy as np
import torch

from .._core.warnings import FitWarning
from .reservoir import Seen
from .stored_fit import StoredFit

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


def rejects_newest_rows(previous: StoredFit, fit: StoredFit) -> bool:
    kept, old = fit.kept(fit.keys.numpy()).mean(1), previous.knows(fit.keys.numpy())
    fewest = min(old.sum(), (~old).sum())
    return bool(fewest and kept[old].mean() - kept[~old].mean() > KEPT_SHARE_FALL + fewest**-0.5)


def of_stream(previous: StoredFit, rows: Seen, rejections: int) -> list[FitWarning]:
    """One fit that rejects the newest rows may have met one bad batch, so it takes two."""
    return [FitWarning(CHANGED)] * (rejections >= 2) + [FitWarning(VIEWS)] * _suspects_came_again(previous, rows)


def _suspects_came_again(previous: StoredFit, rows: Seen) -> bool:
    """A suspect disagrees with its neighbours, so its nearest row seldom has its label unless it is another view."""
    keys = rows.keys.numpy()
    masked = previous.knows(keys) & ~previous.kept(keys).all(1) & np.isfinite(rows.y.numpy()).all(1)
    suspects = torch.from_numpy((masked & (rows.numbers.numpy() < 0)).nonzero()[0][:SOUGHT_ROWS])
    if len(suspects) < SOUGHT_ROWS:
        return False
    X = rows.X.float() - rows.X[suspects].float().mean(0)
    nearest = torch.cdist(X[suspects], X).scatter_(1, suspects[:, None], torch.inf).argmin(1)
    # A fill value is shared by many rows that are no views of each other.
    distinct = not rows.y.is_floating_point() or len(rows.y[suspects].unique(dim=0)) > 1
    return distinct and bool((rows.y[nearest] == rows.y[suspects]).all(1).float().mean() > VIEWED_SHARE)
