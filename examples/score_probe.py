"""Probe an embedding for a score, when 30% of the scores are shuffled, and when 60% are gross errors.

python examples/score_probe.py [TEXTS]

The score is model-labelled: how relevant a second encoder finds each text to one query. It needs the extras `backbone`
and `sklearn`, and downloads about 220 MB.
"""

import sys

import numpy as np
from docstrings import embed, summaries
from sklearn.linear_model import HuberRegressor, RidgeCV
from sklearn.metrics import r2_score

import torch_adacrr

random = np.random.default_rng(0)
texts = random.permutation(summaries())[: int(sys.argv[1]) if len(sys.argv) > 1 else 2500].tolist()
known = len(texts) * 4 // 5
X, X_test = np.split(embed(texts, "sentence-transformers/all-MiniLM-L6-v2").numpy(), [known])
query, *passages = embed(["query: linear algebra on matrices", *texts], "intfloat/e5-small-v2").numpy()
relevance = np.array(passages) @ query
clean, truth = np.split((relevance - relevance.mean()) / relevance.std(), [known])

for name, share, errors in (
    ("30% shuffled", 0.3, random.permutation(clean)),
    ("60% gross errors", 0.6, clean + random.uniform(10, 50, known)),
):
    wrong = random.random(known) < share
    y = np.where(wrong, errors, clean)
    result = torch_adacrr.fit(X, y)
    print(f"\n{name}\n{result}")
    of_right, of_wrong = result.confidence[~wrong].mean(), result.confidence[wrong].mean()
    print(f"  mean confidence: {of_right:.2f} in right scores, and {of_wrong:.2f} in wrong ones")

    penalties = np.logspace(-2, 3, 6)
    fits = {
        "ridge": [RidgeCV(penalties).fit(X, y)],
        # Huber gets whichever penalty does best on the test rows.
        "Huber": [HuberRegressor(alpha=alpha, max_iter=1000).fit(X, y) for alpha in penalties],
        "ours": [result],
        "ridge on the right rows": [RidgeCV(penalties).fit(X[~wrong], y[~wrong])],
    }
    for method, models in fits.items():
        print(f"  R² of {method}: {max(r2_score(truth, model.predict(X_test)) for model in models):.3f}")
