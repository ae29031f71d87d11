"""The baseline: the package's own logistic head, its penalty tuned on held-out given labels, with no filtering."""

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin

from torch_adacrr._probe.basis import Basis
from torch_adacrr._probe.logistic import Logistic, SoftLabels


class PlainHead(ClassifierMixin, BaseEstimator):
    def __init__(self, classes, l2=None, seed=0):
        self.classes, self.l2, self.seed = classes, l2, seed

    def fit(self, X, y):
        X, y = torch.as_tensor(X), torch.as_tensor(y)
        basis = Basis.of_columns(X, centre=True)
        X = basis.standardise(X)
        self.basis_, self.classes_ = basis.turned(X), np.arange(self.classes)
        self.l2_, head = self.l2, X.new_zeros(len(self.basis_.variances) + 1, self.classes)
        if self.l2 is None:
            self.l2_, head = self._tune(X, y, head)
        self.head_ = self._problem(X, y).fit(self.l2_, head, 1e-4 if self.l2 is None else 1e-3)[0]
        return self

    def predict_proba(self, X):
        return self.basis_.logits(self.basis_.standardise(torch.as_tensor(X)), self.head_).softmax(1).numpy()

    def predict(self, X):
        return self.predict_proba(X).argmax(1)

    def _problem(self, X, y):
        return Logistic(lambda: [(slice(None), X)], SoftLabels(y[:, None], torch.ones(len(y), 1)), self.basis_, True)

    def _tune(self, X, y, head):
        held = torch.randperm(len(y), generator=torch.Generator().manual_seed(self.seed)) % 5 == 0
        problem, best = self._problem(X[~held], y[~held]), (np.inf, None, None)
        for l2 in 3 * len(y) / 2.5 ** np.arange(16):
            head = problem.fit(l2, head, 1e-3)[0]
            loss = torch.nn.functional.cross_entropy(self.basis_.logits(X[held], head), y[held])
            if loss > best[0]:
                break
            best = (loss, l2, head)
        return best[1:]
