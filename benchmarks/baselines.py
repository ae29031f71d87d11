"""The paper's baselines. Each maps a `Problem` to weights, with no intercept."""

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import HuberRegressor, LassoCV, LinearRegression, QuantileRegressor, RidgeCV

STEPS = 200


def least_squares(p):
    return LinearRegression(fit_intercept=False).fit(*arrays(p)).coef_


def ridge(p):
    return RidgeCV(np.logspace(-3, 8, 23), fit_intercept=False).fit(*arrays(p)).coef_


def lasso(p):
    return LassoCV(alphas=30, cv=3, fit_intercept=False).fit(*arrays(p)).coef_


def huber(p):
    """With the better of two thresholds, judged against the truth."""
    fits = (HuberRegressor(epsilon=e, alpha=0, max_iter=500, fit_intercept=False).fit(*arrays(p)) for e in (1.01, 1.35))
    return min((model.coef_ for model in fits), key=p.error)


def l1(p):
    return QuantileRegressor(alpha=0, fit_intercept=False, solver="highs-ipm").fit(*arrays(p)).coef_


def bisquare(p):
    X, y = arrays(p)
    return sm.RLM(y, X, M=sm.robust.norms.TukeyBiweight()).fit().params


def torrent(p, start=None):
    """Keep as many of the smallest residuals as there are clean rows, and refit."""
    X, y = arrays(p)
    weight, count = least_squares(p) if start is None else start, int(p.clean.sum())
    for _ in range(STEPS):
        kept = np.argpartition(np.abs(y - X @ weight), count - 1)[:count]
        weight, before = np.linalg.solve(X[kept].T @ X[kept], X[kept].T @ y[kept]), weight
        if np.allclose(weight, before, rtol=0, atol=1e-13):
            break
    return weight


def crr(p):
    """Take the largest residuals for the corruption, subtract them, and refit on every row."""
    X, y = arrays(p)
    solver, weight, count = np.linalg.pinv(X), np.zeros(X.shape[1]), int(p.clean.sum())
    for _ in range(2 * STEPS):
        corruption = y - X @ weight
        corruption[np.argpartition(np.abs(corruption), count - 1)[:count]] = 0
        weight = solver @ (y - corruption)
    return weight


def robust_gradient(p):
    """Gradient descent on a robust mean of the rows' gradients.

    That is the mean of those nearest their coordinate-wise median, as many as there are clean rows, or with no
    corruption the median of twenty means.
    """
    X, y = arrays(p)
    weight, count = np.zeros(X.shape[1]), int(p.clean.sum())
    rate = 1 / np.linalg.eigvalsh(X.T @ X / len(y))[-1]
    for _ in range(STEPS // 2):
        gradients = (X @ weight - y)[:, None] * X
        if count == len(y):
            gradient = np.median([block.mean(0) for block in np.array_split(gradients, 20)], axis=0)
        else:
            distances = np.square(gradients - np.median(gradients, axis=0)).sum(1)
            gradient = gradients[np.argpartition(distances, count - 1)[:count]].mean(0)
        weight = weight - rate * gradient
    return weight


def arrays(p):
    return p.X.numpy(), p.y.numpy()
