"""Residuals to mask: the adaptive hard thresholding operator (AdaHT), as a pure tensor function."""

from ._core.adaht import adaht_mask

__all__ = ["adaht_mask"]
