"""Spoil 40% of the labels of scikit-learn's digits, then fit plainly and with torch_adacrr."""

import warnings

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import train_test_split

import torch_adacrr

X, y = load_digits(return_X_y=True)
X, X_test, truth, y_test = train_test_split(X / 16, y, test_size=0.3, random_state=0)
random = np.random.default_rng(0)
given = np.where(random.random(len(X)) < 0.4, (truth + random.integers(1, 10, len(X))) % 10, truth)

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    plain = LogisticRegressionCV(Cs=np.logspace(-3, 1, 9), scoring="neg_log_loss", max_iter=1000).fit(X, given)
result = torch_adacrr.fit(X, given)

print(result)
print(f"\nplain accuracy     {(plain.predict(X_test) == y_test).mean():.1%}")
print(f"filtered accuracy  {(result.predict(X_test).numpy() == y_test).mean():.1%}")
print("\nworst suspects\n  row  given  suggested  truth")
for row in result.suspects(10).tolist():
    print(f"{row:5}  {given[row]:5}  {int(result.suggested[row]):9}  {truth[row]:5}")
