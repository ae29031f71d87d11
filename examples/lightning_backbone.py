"""A probe on a frozen Hugging Face model inside the module. Needs the extra `backbone`, and downloads about 90 MB."""

import itertools

import lightning as L
import torch
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

from torch_adacrr.lightning import NoisyLabelFilter

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {
    "food": "pasta soup bread cheese salad curry rice pancakes noodles cake",
    "sport": "football tennis rugby cricket hockey golf boxing rowing cycling skiing",
    "music": "jazz opera violins guitars pianos drums choirs reggae symphonies trumpets",
}
OPENINGS = ["I love", "Tell me about", "We talked about", "She dislikes", "A book on"]
ENDINGS = ["today", "again", "at the weekend", "with friends"]


class Probe(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone = AutoModel.from_pretrained(MODEL).requires_grad_(False).eval()
        self.head = torch.nn.Linear(self.backbone.config.hidden_size, len(TOPICS))

    def training_step(self, batch, batch_idx):
        present = batch["attention_mask"][..., None]
        tokens = self.backbone(batch["input_ids"], batch["attention_mask"]).last_hidden_state
        return torch.nn.functional.cross_entropy(self.head((tokens * present).sum(1) / present.sum(1)), batch["labels"])

    def configure_optimizers(self):
        return torch.optim.AdamW(self.head.parameters(), lr=0.01)


def collate(rows):
    batch = tokenizer([texts[row] for row in rows], padding=True, return_tensors="pt")
    return {**batch, "labels": given[rows], "row": torch.tensor(rows)}


torch.manual_seed(0)
texts = [" ".join(parts) for words in TOPICS.values() for parts in itertools.product(OPENINGS, words.split(), ENDINGS)]
truth = torch.arange(len(texts)) * len(TOPICS) // len(texts)
given = truth.where(torch.rand(len(texts)) > 0.3, (truth + torch.randint(1, 3, truth.shape)) % 3)
tokenizer = AutoTokenizer.from_pretrained(MODEL)

label_filter = NoisyLabelFilter(indices="row")
trainer = L.Trainer(max_epochs=2, devices=1, callbacks=[label_filter], logger=False, enable_checkpointing=False)
trainer.fit(Probe(), DataLoader(range(len(texts)), batch_size=64, shuffle=True, collate_fn=collate))

suspects = label_filter.suspects()
print(f"{len(suspects)} suspects, of which {(given != truth)[suspects].float().mean():.0%} are truly wrong")
for row in suspects[:5].tolist():
    print(f"  {texts[row]!r} was labelled {list(TOPICS)[given[row]]}")
