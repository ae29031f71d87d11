"""A linear segmentation probe on DINOv2, with made-up pictures in whose masks 35% of the objects have the wrong class.

python examples/segmentation_probe.py [PICTURES]

It needs the extra `backbone`, and downloads about 90 MB.
"""

import sys

import lightning as L
import torch
from torch.nn.functional import cross_entropy, interpolate
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel

from torch_adacrr.lightning import NoisyLabelFilter

SIDE, CLASSES, VOID = 112, 6, 255


def draw(count, noise, seed=0):
    """Return pictures of two patterned discs, their true masks, and their noisy masks. Class 0 is the background."""
    torch.manual_seed(seed)
    down, across = torch.meshgrid(torch.arange(SIDE), torch.arange(SIDE), indexing="ij")
    patterns = [down // 4, across // 4, (down + across) // 5, down // 5 + across // 5, (down // 3) * (across // 3)]
    pictures = torch.rand(count, 3, 1, 1) + 0.1 * torch.randn(count, 3, SIDE, SIDE)
    truth, noisy = torch.zeros(2, count, SIDE, SIDE, dtype=torch.long)
    for picture in list(range(count)) * 2:
        top, left, radius = (torch.rand(3) * torch.tensor([72, 72, 14]) + 20).tolist()
        distance, kind = ((down - top) ** 2 + (across - left) ** 2).sqrt(), int(torch.randint(1, CLASSES, ()))
        disc, colours = distance < radius, torch.rand(3, 2) * 0.4 + torch.tensor([0.0, 0.6])
        pictures[picture][:, disc] = colours[:, patterns[kind - 1][disc] % 2]
        truth[picture][disc], noisy[picture][disc] = kind, kind % (CLASSES - 1) + 1 if torch.rand(()) < noise else kind
        noisy[picture][(distance - radius).abs() < 1] = VOID  # nobody labelled the outlines
    return pictures, truth, noisy


@torch.no_grad()
def patch_features(pictures):
    backbone = AutoModel.from_pretrained("facebook/dinov2-small").eval()
    tokens = torch.cat([backbone((part - 0.45) / 0.225).last_hidden_state[:, 1:] for part in pictures.split(32)])
    return tokens.mT.unflatten(2, (SIDE // 14, SIDE // 14)).contiguous()


class Segmenter(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Conv2d(384, CLASSES, 1)

    def forward(self, features):
        return interpolate(self.head(features), SIDE, mode="bilinear")

    def training_step(self, batch, batch_idx):
        return cross_entropy(self(batch[0]), batch[1], ignore_index=VOID)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def train(features, masks, *callbacks, epochs=20):
    torch.manual_seed(0)
    model, rows = Segmenter(), TensorDataset(features, masks, torch.arange(len(masks)))
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    L.Trainer(max_epochs=epochs, devices=1, callbacks=list(callbacks), **quiet).fit(model, DataLoader(rows, 16, True))
    return model


def mean_iou(model, features, truth):
    predicted = model(features).argmax(1)
    pairs = [(predicted == kind, truth == kind) for kind in range(CLASSES)]
    return 100 * float(sum((ours & true).sum() / (ours | true).sum() for ours, true in pairs)) / CLASSES


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    pictures, truth, noisy = draw(count + count // 3, noise=0.35)
    features, test = patch_features(pictures).split(count)
    label_filter = NoisyLabelFilter(indices=2, ignore_index=VOID)
    for name, callbacks in (("unfiltered", []), ("with the callback", [label_filter])):
        print(f"{name}: mean IoU {mean_iou(train(features, noisy[:count], *callbacks), test, truth[count:]):.1f}")
    worst = label_filter.suspects(5).tolist()
    print(f"The most doubtful pictures are {worst}. The first one's mask:\n{label_filter.mask_of(worst[0]).int()}")
