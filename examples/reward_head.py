"""Fit a reward head on a small pretrained model, when three pairs in ten are the wrong way round.

It needs the extras `backbone` and `sklearn`, and downloads about 90 MB. A made-up rater prefers the shorter text.
"""

import torch
from docstrings import embed, summaries
from sklearn.linear_model import LogisticRegressionCV

import torch_adacrr

torch.manual_seed(0)
texts = summaries()[:1000]
X, lengths = embed(texts, "sentence-transformers/all-MiniLM-L6-v2"), torch.tensor([len(text) for text in texts])


def ordered_pairs(rows, count):
    """Return the positions of the better and of the worse text in each pair."""
    pairs = rows[torch.randint(len(rows), (count, 2))]
    pairs = pairs[lengths[pairs].diff()[:, 0].abs() > 10]
    return pairs.gather(1, lengths[pairs].argsort(1)).T


order = torch.randperm(len(texts))
training, (better, worse) = ordered_pairs(order[200:], 5000), ordered_pairs(order[:200], 2000)
flipped = torch.rand(training.shape[1]) < 0.3
chosen, rejected = X[training.where(~flipped, training.flip(0))]

result = torch_adacrr.fit_preferences(chosen, rejected)
print(result)
print(f"{flipped[result.suspects()].float().mean():.0%} of the suspects were flipped")

signs = torch.arange(len(chosen)) % 2 * 2 - 1
plain = LogisticRegressionCV(fit_intercept=False, scoring="neg_log_loss").fit(
    (chosen - rejected) * signs[:, None], signs
)
for name, rewards in (("plain", X @ torch.tensor(plain.coef_[0]).float()), ("filtered", result.predict(X))):
    margins = rewards[better] - rewards[worse]
    loss = -torch.nn.functional.logsigmoid(margins).mean()
    print(f"{name} log loss {loss:.3f}, accuracy {(margins > 0).float().mean():.1%}")
