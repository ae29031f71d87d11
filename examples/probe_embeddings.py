"""Spoil the labels of stored embeddings, and print plain, filtered and oracle accuracy.

python examples/probe_embeddings.py embeddings.npz --noise 0.4

The file holds `X`, `y`, `X_test` and `y_test`. Plain is a logistic head with a tuned penalty, and the oracle is plain
on the rows whose label is still right.
"""

import argparse

import numpy as np
import torch
from torch.nn.functional import cross_entropy

import torch_adacrr


def logistic_head(X, y, classes, l2):
    head = torch.nn.Linear(X.shape[1], classes)
    torch.nn.init.zeros_(head.weight)
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=80, history_size=10, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = cross_entropy(head(X), y) + l2 / len(y) * head.weight.square().sum() / 2
        loss.backward()
        return loss

    optimiser.step(closure)
    return head.requires_grad_(False)


def tuned_head(X, y, classes):
    held, best = torch.randperm(len(y)) % 5 == 0, (np.inf, None)
    for l2 in len(y) / 3.0 ** np.arange(1, 12):
        loss = cross_entropy(logistic_head(X[~held], y[~held], classes, l2)(X[held]), y[held])
        if loss > best[0]:
            break
        best = (loss, l2)
    return logistic_head(X, y, classes, best[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--noise", type=float, default=0.4, help="the share of labels to replace by another class")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if not 0 <= args.noise < 1:
        parser.error(f"--noise must be in [0, 1), got {args.noise}")
    torch.manual_seed(args.seed)

    with np.load(args.path) as file:
        centre, spread = file["X"].mean(0, dtype="f4"), file["X"].astype("f4").var(0).mean() ** 0.5
        X, X_test = (torch.tensor((file[name] - centre) / spread, dtype=torch.float32) for name in ("X", "X_test"))
        names, codes = np.unique(np.concatenate([file["y"], file["y_test"]]), return_inverse=True)
    (truth, y_test), classes = torch.tensor(codes).split([len(X), len(X_test)]), len(names)
    clean = torch.rand(len(X)) >= args.noise
    y = truth.where(clean, (truth + torch.randint(1, classes, truth.shape)) % classes)

    result = torch_adacrr.fit(X, y, seed=args.seed)
    print(result)
    predictions = {
        "plain": tuned_head(X, y, classes)(X_test).argmax(1),
        "filtered": result.predict(X_test),
        "oracle": tuned_head(X[clean], y[clean], classes)(X_test).argmax(1),
    }
    for name, predicted in predictions.items():
        print(f"{name + ' accuracy':18} {(predicted == y_test).float().mean():.1%}")


if __name__ == "__main__":
    main()
