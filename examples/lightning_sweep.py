"""Linear evaluation in the manner of DINOv2: a frozen backbone, augmentation, and a head for each learning rate.

python examples/lightning_sweep.py [FOLDER]

FOLDER has a folder of pictures for each class. Without it, some of scikit-learn's handwritten digits are written to a
temporary one, with a fifth of them misfiled. It needs the extras `backbone` and `sklearn`, and downloads about 90 MB.
"""

import sys
import tempfile
from pathlib import Path

import lightning as L
import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, Dataset
from transformers import AutoModel

from torch_adacrr.lightning import NoisyLabelFilter

RATES = (1e-4, 3e-4, 1e-3, 3e-3)
SIDE = 224 if len(sys.argv) > 1 else 42  # the digits are tiny


class Pictures(Dataset):
    """Each picture as a random crop, with its class and its row number."""

    def __init__(self, folder):
        self.files = sorted(path for path in folder.glob("*/*") if path.suffix.lower() in Image.registered_extensions())
        self.classes = sorted({path.parent.name for path in self.files})

    def __len__(self):
        return len(self.files)

    def __getitem__(self, row):
        margin = SIDE // 8
        picture = Image.open(self.files[row]).convert("RGB").resize((SIDE + margin, SIDE + margin))
        top, left = torch.randint(margin + 1, (2,)).tolist()
        pixels = torch.tensor(np.array(picture))[top : top + SIDE, left : left + SIDE].permute(2, 0, 1) / 255
        return (pixels - 0.45) / 0.225, self.classes.index(self.files[row].parent.name), row


class Sweep(L.LightningModule):
    def __init__(self, classes):
        super().__init__()
        self.backbone = AutoModel.from_pretrained("facebook/dinov2-small").requires_grad_(False).eval()
        self.heads = torch.nn.ModuleList(torch.nn.Linear(self.backbone.config.hidden_size, classes) for _ in RATES)

    def training_step(self, batch, batch_idx):
        features = self.backbone(batch[0]).pooler_output
        return sum(torch.nn.functional.cross_entropy(head(features), batch[1]) for head in self.heads)

    def configure_optimizers(self):
        groups = [{"params": head.parameters(), "lr": rate} for head, rate in zip(self.heads, RATES, strict=True)]
        return torch.optim.SGD(groups, momentum=0.9)


def write_digits(folder):
    images, digits = load_digits(n_class=4, return_X_y=True)
    for row, (image, digit) in enumerate(zip(images[:400], digits, strict=False)):
        path = folder / str((digit + (row % 5 == 0)) % 4) / f"a_{digit}_number_{row}.png"
        path.parent.mkdir(exist_ok=True)
        Image.fromarray((image.reshape(8, 8) * 15).astype("u1")).save(path)
    return folder


with tempfile.TemporaryDirectory() as scratch:
    torch.manual_seed(0)
    pictures = Pictures(Path(sys.argv[1]) if len(sys.argv) > 1 else write_digits(Path(scratch)))
    label_filter = NoisyLabelFilter("heads", indices=2)
    trainer = L.Trainer(max_epochs=2, devices=1, callbacks=[label_filter], logger=False, enable_checkpointing=False)
    trainer.fit(Sweep(len(pictures.classes)), DataLoader(pictures, batch_size=64, shuffle=True))

suspects = label_filter.suspects().tolist()
print(f"{len(suspects)} of {len(pictures)} files may be misfiled, worst first:")
for row in suspects:
    print(f"  {pictures.files[row].parent.name}/{pictures.files[row].name}")
