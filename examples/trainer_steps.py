"""Train a probe by `trainer.step`, on DINOv2's embeddings of handwritten digits with 40% of the labels spoilt.

It needs the extras `backbone` and `sklearn`, and downloads about 90 MB. The digits come with scikit-learn.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from transformers import AutoModel

from torch_adacrr import RobustLinearTrainer

torch.manual_seed(0)
digits, backbone = load_digits(), AutoModel.from_pretrained("facebook/dinov2-small").eval().requires_grad_(False)
pixels = torch.nn.functional.interpolate(torch.tensor(digits.images).float()[:, None] / 8 - 1, 42, mode="bilinear")
features = torch.cat([backbone(part.expand(-1, 3, -1, -1)).pooler_output for part in pixels.split(256)])
(X, X_test), (truth, y_test) = features.split(1300), torch.tensor(digits.target).split(1300)
y = truth.where(torch.rand(len(truth)) > 0.4, (truth + 1) % 10)

head = torch.nn.Linear(X.shape[1], 10)
trainer = RobustLinearTrainer(head)
for epoch in range(3):
    steps = [trainer.step(X[rows], y[rows]) for rows in torch.randperm(len(X)).split(256)]
    print(f"epoch {epoch}: kept {torch.cat([step.mask for step in steps]).float().mean():.0%} of the labels")

plain = GridSearchCV(LogisticRegression(max_iter=1000), {"C": [0.0003, 0.003, 0.03]}, cv=3).fit(X.numpy(), y.numpy())
print(f"plain accuracy   {plain.score(X_test.numpy(), y_test.numpy()):.1%}")
print(f"trainer accuracy {(head(X_test).argmax(1) == y_test).float().mean():.1%}")
