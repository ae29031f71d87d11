"""What a user's type checker must accept. `make lint` checks it, and nothing runs it."""

from typing import assert_type

import torch

import torch_adacrr
from torch_adacrr import ClassificationResult, MultilabelResult, RegressionResult, Verdict


def main(X: torch.Tensor, y: torch.Tensor) -> None:
    assert_type(torch_adacrr.fit(X, y, task="regression"), RegressionResult)
    assert_type(torch_adacrr.fit(X, y, task="multilabel"), MultilabelResult)
    assert_type(torch_adacrr.fit(X, torch_adacrr.Votes(y), task="classification", seed=1), ClassificationResult)

    result = torch_adacrr.fit(X, y, verified={0: 1})
    assert_type(result.to_verify(10), torch.Tensor)
    assert_type(result.judge(X, y), Verdict)
    assert_type(torch_adacrr.load("result.pt").confidence, torch.Tensor)
    assert_type(torch_adacrr.RobustLinearTrainer(update="gd").fit(X, y).residuals, torch.Tensor)
    assert_type(torch_adacrr.lightning.NoisyLabelFilter().result.mask, torch.Tensor)

    # Each of these must be an error: an unused ignore fails the check.
    torch_adacrr.fit(X, y, update="sgd")  # type: ignore[call-overload]
    torch_adacrr.fit(X, y, task="regression").to_verify(10)  # type: ignore[attr-defined]
