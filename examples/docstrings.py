"""Real texts for the examples, with no download: the first lines of NumPy's and PyTorch's docstrings."""

import sys

import torch
from transformers import AutoModel, AutoTokenizer


def summaries():
    modules = [module for name, module in list(sys.modules.items()) if name.split(".")[0] in ("numpy", "torch")]
    members = (member for module in modules for member in vars(module).values() if type(member) in (type, type(embed)))
    lines = {member.__doc__.strip().split("\n")[0] for member in members if isinstance(member.__doc__, str)}
    return sorted(line for line in lines if 30 < len(line) < 80)


@torch.no_grad()
def embed(texts, name):
    tokenizer, encoder, parts = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name), []
    for start in range(0, len(texts), 64):
        batch = tokenizer(texts[start : start + 64], padding=True, return_tensors="pt")
        parts.append((encoder(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(parts))
