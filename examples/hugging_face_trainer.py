"""Masking inside Hugging Face's `Trainer`. Needs the extra `backbone`, and downloads about 90 MB."""

import itertools
import tempfile

import torch
from transformers import AutoModel, AutoTokenizer, Trainer, TrainingArguments

from torch_adacrr import RobustLinearTrainer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = [
    "pasta soup bread cheese salad curry",
    "tennis rugby cricket hockey golf boxing",
    "jazz opera violins pianos drums choirs",
]
FORMS = ["I love {} today", "Tell me about {}", "We talked about {} again", "She dislikes {}", "A book on {}"]


class Probe(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone = AutoModel.from_pretrained(MODEL).requires_grad_(False)
        self.head = torch.nn.Linear(self.backbone.config.hidden_size, len(TOPICS))
        self.label_filter = RobustLinearTrainer(self.head)

    def forward(self, input_ids, attention_mask, labels, row):
        tokens, present = self.backbone.eval()(input_ids, attention_mask).last_hidden_state, attention_mask[..., None]
        features = (tokens * present).sum(1) / present.sum(1)
        logits = self.head(features)
        if self.training:
            labels = labels.where(self.label_filter.mask(features, labels, row), -100)
        loss = torch.nn.functional.cross_entropy(logits, labels, reduction="sum") / (labels >= 0).sum().clamp(min=1)
        return {"loss": loss, "logits": logits}


torch.manual_seed(0)
texts = [
    f"{form.format(word)}{end}"
    for words in TOPICS
    for word, form, end in itertools.product(words.split(), FORMS, [".", "!", ", I think."])
]
truth = torch.arange(len(texts)) * len(TOPICS) // len(texts)
given = truth.where(torch.rand(len(texts)) > 0.3, (truth + torch.randint(1, 3, truth.shape)) % 3)
encoded = AutoTokenizer.from_pretrained(MODEL)(texts, padding=True)
rows = [
    {"input_ids": ids, "attention_mask": mask, "labels": int(given[row]), "row": row}
    for row, (ids, mask) in enumerate(zip(encoded["input_ids"], encoded["attention_mask"], strict=True))
]

with tempfile.TemporaryDirectory() as folder:
    settings = {"per_device_train_batch_size": 32, "learning_rate": 0.01, "save_strategy": "no", "report_to": []}
    Trainer(probe := Probe(), TrainingArguments(folder, num_train_epochs=2, **settings), train_dataset=rows).train()

suspects = probe.label_filter.suspects()
print(f"{len(suspects)} suspects, of which {(given != truth)[suspects].float().mean():.0%} are truly wrong")
