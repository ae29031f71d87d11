"""What a batch's shares of classes are: smoothed labels, the labels of rows that were mixed, or truly soft labels."""

from typing import Literal

import torch
from torch import Tensor

Kind = Literal["smoothed", "mixed", "soft"]
# A share is taken for equal to another within this.
ROUNDING = 1e-6
# Shares of votes are fractions with at most this denominator. Those of mixup are arbitrary numbers.
MOST_VOTES = 20


def kind_of(shares: Tensor) -> Kind:
    """Return which kind these `(rows, classes)` shares are. One-hot rows count as smoothed by nothing."""
    classes = shares.shape[1]
    top, ranked = shares.topk(min(3, classes))
    uneven = classes == 2 and not shares.min() > 0 and top[:, 1].any()  # some rows are whole, and others are not
    if (
        not uneven
        and _all_equal(top[:, 0])
        and (top[:, 1] <= shares.amin(1) * (1 + ROUNDING)).all()
        and top[0, 0] > top[0, 1]
    ):
        return "smoothed"
    # Mixing leaves two classes in each row above the floor that smoothing gives to all.
    floor = shares.min()
    if classes > 2 and not (top[:, 2] - floor < ROUNDING).all():
        return "soft"
    blended = top[:, 1] > floor * (1 + ROUNDING)  # mixup's lesser share can be tiny
    minor = ((top[:, 1] - floor) / (top[:, 0] + top[:, 1] - 2 * floor))[blended].double()
    if not len(minor):
        return "soft"
    multiples = minor[:, None] * torch.arange(1, MOST_VOTES + 1, device=shares.device)
    like_votes = ((multiples - multiples.round()).abs() < 1e-3).any(1).all() and minor.min() > 1e-3
    # Mixup pairs the rows by a permutation, so with one share for all, a class is the lesser as often as the greater.
    greater, lesser = (ranked[blended, place].bincount(minlength=classes) for place in (0, 1))
    paired = _all_equal(minor) and torch.equal(greater, lesser)
    return "mixed" if paired or (classes > 2 and not like_votes) else "soft"


def _all_equal(values: Tensor) -> bool:
    return bool(values.max() - values.min() < ROUNDING)
