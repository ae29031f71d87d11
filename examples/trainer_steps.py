"""Train a probe by `trainer.step`, on DINOv2's embeddings of handwritten digits with 40% of the labels spoilt.

It needs the extras `backbone` and `sklearn`, and downloads about 90 MB. The digits come with scikit-learn.
"""

import torch
from sklearn.datasets import load_digits
from transformers import AutoModel

from torch_adacrr import RobustLinearTrainer, fit

torch.manual_seed(0)
digits, backbone = load_digits(), AutoModel.from_pretrained("facebook/dinov2-small").eval().requires_grad_(False)
pixels = torch.nn.functional.interpolate(torch.tensor(digits.images).float()[:, None] / 8 - 1, 42, mode="bilinear")
features = torch.cat([backbone(part.expand(-1, 3, -1, -1)).pooler_output for part in pixels.split(256)])
(X, X_test), (truth, y_test) = features.split(1300), torch.tensor(digits.target).split(1300)
y = truth.where(torch.rand(len(truth)) > 0.4, (truth + 1) % 10)


def report(name, weight, bias):
    print(f"{name:<18} accuracy {((X_test @ weight.T + bias).argmax(1) == y_test).float().mean():.1%}")


def keep_all(losses):
    return torch.ones_like(losses, dtype=torch.bool)


ways = {"FC steps": {}, "GD steps": {"update": "gd"}, "GD steps, no mask": {"update": "gd", "mask_fn": keep_all}}
for name, options in ways.items():
    trainer = RobustLinearTrainer(torch.nn.Linear(X.shape[1], 10), **options)
    for _ in range(3):
        for rows in torch.randperm(len(X)).split(256):
            trainer.step(X[rows], y[rows], rows)
    report(name, trainer.weight, trainer.bias)

result = fit(X, y)
report("fit", result.weight, result.bias)
