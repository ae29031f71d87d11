"""Notices answers that belong to other rows. They agree with the labels and the features only by chance."""

import torch
from torch import Tensor

from ..._core.warnings import FitWarning
from ..labels.forms import one_hot
from ..linear.logistic import normalised
from .correction import Beliefs

# In log-likelihood: chance must beat "half of the answers are real" by this much, and no smaller share may beat chance.
DECISIVE = 3.0
REAL_SHARES = (0.5, 0.25, 0.1)


def warn_of_answers(rows: Beliefs, verified: Tensor) -> list[FitWarning]:
    """Return a warning if the answers fit any other row as well as their own, by every account of real answers.

    Real answers follow the posterior, or the given labels and the features, or are all corrections.
    """
    is_given, answered = one_hot(rows.given, rows.prior.shape[1]), (verified >= 0).nonzero()[:, 0]
    corrections, answers = normalised((rows.posterior + 1e-9) * (1 - is_given)), verified[answered]
    accounts = (rows.posterior, normalised(rows.prior + is_given), corrections)
    ratios = torch.stack([part[answered, answers] / part.mean(0)[answers].clamp(min=1e-9) for part in accounts])
    gains = (1 + ratios.new_tensor(REAL_SHARES)[:, None, None] * (ratios - 1)).log().sum(-1)
    if not (gains[0].max() < -DECISIVE) & (gains.max() < DECISIVE):
        return []
    return [
        FitWarning(
            f"The {len(answers):,} answers in `verified` agree with the labels and the features only by chance, so "
            "they may belong to other rows. Its keys must be positions in this `X`: not entries of a table's index, "
            "and not positions from before a shuffle or a split. A column of answers with gaps is split along with `X`."
        )
    ]
