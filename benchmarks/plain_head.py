"""The baseline: a logistic head on standardised features, with no filtering. It shares no code with the package."""

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy


class PlainHead(ClassifierMixin, BaseEstimator):
    """With `l2=None` the penalty is tuned on a held-out fifth of the given labels. A 0/1 matrix `y` holds tags."""

    def __init__(self, classes, l2=None, seed=0):
        self.classes, self.l2, self.seed = classes, l2, seed

    def fit(self, X, y):
        X, y = torch.as_tensor(X), torch.as_tensor(y)
        self.classes_, self.tags_ = np.arange(self.classes), y.ndim == 2
        self.mean_, spread = X.mean(0), X.std(0).clamp(min=1e-12)
        scaled = (X - self.mean_) / spread
        variances, axes = torch.linalg.eigh((scaled.T @ scaled).double() / len(X))
        self.axes_, self.variances_ = axes.float() / spread[:, None], variances.float().clamp(min=0)
        Z, y = scaled @ axes.float(), y.float() if self.tags_ else y
        self.l2_, head = self.l2, Z.new_zeros(Z.shape[1] + 1, self.classes)
        if self.l2 is None:
            self.l2_, head = self._tune(Z, y, head)
        self.head_ = self._solve(Z, y, self.l2_, head, 1e-4 if self.l2 is None else 1e-3)
        return self

    def predict_proba(self, X):
        logits = (torch.as_tensor(X) - self.mean_) @ (self.axes_ @ self.head_[:-1]) + self.head_[-1]
        return (logits.sigmoid() if self.tags_ else logits.softmax(1)).numpy()

    def predict(self, X):
        return self.predict_proba(X) > 0.5 if self.tags_ else self.predict_proba(X).argmax(1)

    def _loss(self, Z, y, head):
        logits = torch.addmm(head[-1], Z, head[:-1])
        return binary_cross_entropy_with_logits(logits, y) * self.classes if self.tags_ else cross_entropy(logits, y)

    def _solve(self, Z, y, l2, start, tolerance):
        """L-BFGS, in coordinates where the loss curves about equally in every direction."""
        variances = torch.cat([self.variances_, torch.ones(1)])[:, None]
        scale = (0.3 * variances / self.classes + l2 / len(y)).rsqrt()
        move = torch.zeros_like(start, requires_grad=True)
        optimiser = torch.optim.LBFGS(
            [move], max_iter=500, tolerance_change=tolerance / 2, history_size=10, line_search_fn="strong_wolfe"
        )

        def objective():
            optimiser.zero_grad()
            head = start + move * scale
            loss = self._loss(Z, y, head) + l2 / len(y) / 2 * head[:-1].square().sum()
            loss.backward()
            return loss

        optimiser.step(objective)
        return start + move.detach() * scale

    def _tune(self, Z, y, head):
        held = torch.randperm(len(y), generator=torch.Generator().manual_seed(self.seed)) % 5 == 0
        training, best = (Z[~held], y[~held]), (np.inf, None, None)
        for l2 in 3 * len(y) / 2.5 ** np.arange(16):
            head = self._solve(*training, l2, head, 1e-3)
            loss = self._loss(Z[held], y[held], head)
            if loss > best[0]:
                break
            best = (loss, l2, head)
        return best[1:]
