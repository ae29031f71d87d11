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


def doubt_answers(answered: Beliefs, answers: Tensor, class_shares: Tensor) -> list[FitWarning]:
    """Return a warning if draws from the `class_shares` explain the answers better than any account of real ones.

    Real answers follow the posterior, or the given labels and the features, or are all corrections.
    """
    is_given = one_hot(answered.given, len(class_shares))
    corrections = normalised((answered.posterior + 1e-9) * (1 - is_given))
    accounts = torch.stack([answered.posterior, normalised(answered.prior + is_given), corrections])
    rows = torch.arange(len(answers), device=answers.device)
    ratios = accounts[:, rows, answers] / class_shares[answers].clamp(min=1e-9)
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
