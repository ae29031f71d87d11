"""A plain PyTorch loop whose only change is `AdaHTMask`."""

import torch

from torch_adacrr import AdaHTMask

torch.manual_seed(0)
X, truth = torch.randn(8000, 20), torch.randn(20)
y = X @ truth + 0.1 * torch.randn(8000) + 100 * torch.rand(8000) * (torch.rand(8000) < 0.4)

for name, mask in (("plain", lambda residuals: residuals.isfinite()), ("masked", AdaHTMask())):
    head = torch.nn.Linear(20, 1)
    optimiser = torch.optim.SGD(head.parameters(), lr=0.05)
    for rows in torch.randint(8000, (300, 256)):
        residuals = y[rows] - head(X[rows])[:, 0]
        optimiser.zero_grad()
        residuals[mask(residuals)].square().mean().backward()
        optimiser.step()
    print(f"{name} weight error: {(head.weight - truth).norm():.3f}")
