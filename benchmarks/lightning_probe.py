"""A linear probe as a user would write it, and a quiet trainer."""

import lightning as L
import torch
from torch.utils.data import DataLoader, TensorDataset


class Probe(L.LightningModule):
    def __init__(self, features: int, outputs: int, lr: float = 0.01, seed: int = 0):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            self.head = torch.nn.Linear(features, outputs)
        self.lr = lr

    def forward(self, X):
        return self.head(X)

    def training_step(self, batch, _):
        outputs, y = self(batch[0]), batch[1]
        if y.is_floating_point():
            return torch.nn.functional.mse_loss(outputs.view_as(y), y)
        return torch.nn.functional.cross_entropy(outputs, y)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.lr)


class Sweep(L.LightningModule):
    """One head for each learning rate, all on the same features."""

    def __init__(self, features: int, outputs: int, rates: list[float]):
        super().__init__()
        self.rates = rates
        self.heads = torch.nn.ModuleList(Probe(features, outputs, seed=seed).head for seed in range(len(rates)))

    def training_step(self, batch, _):
        return sum(torch.nn.functional.cross_entropy(head(batch[0]), batch[1]) for head in self.heads)

    def configure_optimizers(self):
        pairs = zip(self.heads, self.rates, strict=True)
        return torch.optim.SGD([{"params": head.parameters(), "lr": rate} for head, rate in pairs])


def loader(X, y, batch_size=256, shuffle=True, seed=0):
    """Batches of features, labels and row numbers."""
    rows = TensorDataset(X, y, torch.arange(len(y)))
    return DataLoader(rows, batch_size, shuffle, generator=torch.Generator().manual_seed(seed))


def trainer(*callbacks, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(callbacks=list(callbacks), **{"accelerator": "cpu", **quiet, **options})
