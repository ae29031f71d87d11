"""What a batch's shares of classes are: smoothed labels, the labels of rows that were mixed, or truly soft labels."""

from typing import Literal

import numpy as np
import torch

Kind = Literal["smoothed", "mixed", "soft"]
# A share is taken for equal to another within this.
ROUNDING = 1e-6
# Shares of votes are fractions with at most this denominator. Those of mixup are arbitrary numbers.
MOST_VOTES = 20


def kind_of(shares: np.ndarray) -> Kind:
    """Return which kind these `(rows, classes)` shares are. One-hot rows count as smoothed by nothing."""
    classes, floor = shares.shape[1], shares.min()
    top, ranked = (part.numpy() for part in torch.from_numpy(shares).topk(min(3, classes)))
    uneven = classes == 2 and not floor > 0 and top[:, 1].any()  # some rows are whole, and others are not
    level = np.ptp(top[:, 0]) < ROUNDING and (top[:, 1] <= shares.min(1) * (1 + ROUNDING)).all()
    if level and not uneven and top[0, 0] > top[0, 1]:
        return "smoothed"
    # Mixing leaves two classes in each row above the floor that smoothing gives to all.
    blended = top[:, 1] > floor * (1 + ROUNDING)  # mixup's lesser share can be tiny
    if (classes > 2 and not (top[:, 2] - floor < ROUNDING).all()) or not blended.any():
        return "soft"
    minor = ((top[blended, 1] - floor) / (top[blended, 0] + top[blended, 1] - 2 * floor)).astype(float)
    multiples = minor[:, None] * np.arange(1, MOST_VOTES + 1)
    like_votes = (np.abs(multiples - multiples.round()) < 1e-3).any(1).all() and minor.min() > 1e-3
    # Mixup pairs the rows by a permutation, so with one share for all, a class is the lesser as often as the greater.
    paired = np.ptp(minor) < ROUNDING and np.array_equal(*np.sort(ranked[blended, :2].T))
    return "mixed" if paired or (classes > 2 and not like_votes) else "soft"
