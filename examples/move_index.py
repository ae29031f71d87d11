"""Move an index of texts from one encoder to another, when 40% of the ids in the new one were mixed up.

python examples/move_index.py [TEXTS]

The texts are the first lines of NumPy's and PyTorch's docstrings. It needs the extras `backbone` and `sklearn`, and
downloads about 220 MB.
"""

import sys

import numpy as np
import torch
from docstrings import embed, summaries
from sklearn.linear_model import RidgeCV

import torch_adacrr

random = np.random.default_rng(0)
texts = random.permutation(summaries())[: int(sys.argv[1]) if len(sys.argv) > 1 else 2500].tolist()
known = len(texts) * 4 // 5
old, old_test = embed(texts, "sentence-transformers/all-MiniLM-L6-v2").split(known)
new, new_test = embed(texts, "intfloat/e5-small-v2").split(known)

mixed_up = random.permutation(known)[: int(0.4 * known)]
new[mixed_up] = new[np.roll(mixed_up, 1)]

result = torch_adacrr.fit(old, new)
print(result)
print(f"found {np.isin(mixed_up, result.suspects()).mean():.1%} of the {len(mixed_up)} ids that were mixed up")

plain = RidgeCV(np.logspace(-2, 2, 9)).fit(old, new)
for name, mapped in (
    ("plain ridge", torch.tensor(plain.predict(old_test))),
    ("torch_adacrr", result.predict(old_test)),
):
    r2 = 1 - (mapped - new_test).square().sum() / (new_test - new_test.mean(0)).square().sum()
    own = torch.cdist(mapped.float(), new_test).argmin(1) == torch.arange(len(mapped))
    print(f"{name:<13} R² {r2:.3f}, and the nearest neighbour is its own target for {own.float().mean():.1%}")
