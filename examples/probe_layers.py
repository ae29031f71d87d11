"""Probe every layer of a small pretrained model with noisy labels, and plot which is best in layers.png.

It needs the extras `backbone` and `plot`, and downloads about 90 MB. The label is whether a text holds the word "of".
"""

import torch
from docstrings import summaries
from matplotlib.figure import Figure
from transformers import AutoModel, AutoTokenizer

import torch_adacrr

torch.manual_seed(0)
name, texts = "sentence-transformers/all-MiniLM-L6-v2", summaries()[:1000]
truth = torch.tensor(["of" in text.split() for text in texts])
y, training = truth ^ (torch.rand(len(texts)) < 0.15), torch.rand(len(texts)) < 0.7

batch = AutoTokenizer.from_pretrained(name)(texts, padding=True, return_tensors="pt")
with torch.no_grad():
    states = AutoModel.from_pretrained(name)(**batch, output_hidden_states=True).hidden_states
tokens = batch["attention_mask"][..., None]

scores, accuracies = [], []
for layer, state in enumerate(states):
    X = (state * tokens).sum(1) / tokens.sum(1)
    result = torch_adacrr.fit(X[training], y[training])
    scores.append(result.held_out_score)
    accuracies.append(float((result.predict(X[~training]) == truth[~training]).float().mean()))
    print(f"layer {layer}: held out {scores[-1]}, truly {accuracies[-1]:.1%} right")
best = max(range(len(scores)), key=lambda layer: scores[layer].estimate)
print(f"layer {best} is chosen. Points behind the truly best: {100 * (max(accuracies) - accuracies[best]):.1f}")

axes = Figure(figsize=(6, 4), layout="constrained").subplots()
axes.plot([score.estimate for score in scores], "o-", label="held_out_score, on noisy labels")
axes.fill_between(range(len(scores)), [score.low for score in scores], [score.high for score in scores], alpha=0.2)
axes.plot(accuracies, "o--", label="true accuracy on new rows")
axes.set(xlabel="layer", ylabel="share right")
axes.legend()
axes.figure.savefig("layers.png")
