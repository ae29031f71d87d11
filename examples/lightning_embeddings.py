"""A Lightning probe on stored embeddings. The callback is the only change.

python examples/lightning_embeddings.py [embeddings.npz]

The file holds `X` and class numbers `y`, of which 30% are then spoilt. Without one, embeddings are made up.
"""

import sys

import lightning as L
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_adacrr.lightning import NoisyLabelFilter


class Probe(L.LightningModule):
    def __init__(self, features, classes):
        super().__init__()
        self.head = torch.nn.Linear(features, classes)

    def training_step(self, batch, batch_idx):
        X, y, _ = batch
        return torch.nn.functional.cross_entropy(self.head(X), y)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


torch.manual_seed(0)
if len(sys.argv) > 1:
    stored = np.load(sys.argv[1])
    X, truth = torch.tensor(stored["X"]).float(), torch.tensor(stored["y"]).long()
else:
    truth = torch.randint(10, (3000,))
    X = torch.randn(10, 64)[truth] / 2 + torch.randn(3000, 64)
classes = int(truth.max()) + 1
y = truth.where(torch.rand(len(X)) > 0.3, torch.randint(classes, truth.shape))

label_filter = NoisyLabelFilter(indices=2)  # batch[2] holds the row numbers
trainer = L.Trainer(max_epochs=5, devices=1, callbacks=[label_filter], logger=False, enable_checkpointing=False)
trainer.fit(Probe(X.shape[1], classes), DataLoader(TensorDataset(X, y, torch.arange(len(y))), 256, shuffle=True))

suspects = label_filter.suspects()
print(label_filter.result)
print(f"{len(suspects)} suspects, of which {(y != truth)[suspects].float().mean():.0%} are truly wrong")
