"""Tell which of two encoders gives the better probe, when a quarter of all the labels are wrong.

It needs the extras `backbone` and `sklearn`, and downloads about 190 MB. The digits come with scikit-learn.
"""

import torch
from sklearn.datasets import load_digits
from transformers import AutoModel

import torch_adacrr

torch.manual_seed(0)
images, truth = (torch.tensor(part[:1000]) for part in load_digits(return_X_y=True))
y = truth.where(torch.rand(len(truth)) > 0.25, (truth + 1) % 10)
pixels = torch.nn.functional.interpolate(images.view(-1, 1, 8, 8).float() / 8 - 1, 56, mode="bilinear").expand(
    -1, 3, -1, -1
)
training, validation = slice(500), slice(500, None)

predictions = {}
for name in ("facebook/dinov2-small", "microsoft/resnet-50"):
    encoder = AutoModel.from_pretrained(name).eval().requires_grad_(False)
    X = torch.cat([encoder(part).pooler_output.flatten(1) for part in pixels.split(200)])
    predictions[name] = torch_adacrr.fit(X[training], y[training]).predict_proba(X[validation])

evaluation = torch_adacrr.evaluate(predictions, y[validation])
print(evaluation)

# A person would look at these rows. Here the true labels stand in for one.
checked = {row: truth[validation][row] for row in evaluation.to_verify(100).tolist()}
print(torch_adacrr.evaluate(predictions, y[validation], verified=checked))
for name, probabilities in predictions.items():
    print(f"{name} is truly {(probabilities.argmax(1) == truth[validation]).float().mean():.1%} right")
