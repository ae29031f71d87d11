"""Embeddings with clean labels, and ways to spoil those labels."""

from pathlib import Path

import numpy as np
import torch

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def load(folder, name):
    """The arrays of `<name>.npz` as tensors: float32 features and int64 labels."""
    with np.load(Path(folder) / f"{name}.npz") as file:
        arrays = {key: torch.from_numpy(file[key]) for key in file.files if key != "classes"}
    return {key: value.float() if value.is_floating_point() else value.long() for key, value in arrays.items()}


def spoil(y, kind, rate, seed):
    """Give a random share of the rows one of the other classes (`symmetric`), or the next one (`pair`)."""
    generator, classes = torch.Generator().manual_seed(seed), int(y.max()) + 1
    wrong = torch.randperm(len(y), generator=generator) < round(rate * len(y))
    step = torch.randint(1, classes, y.shape, generator=generator) if kind == "symmetric" else 1
    return torch.where(wrong, (y + step) % classes, y)


def given_labels(data, name, seed):
    """By name: `clean`, `symmetric 40`, `pair 20`, or `crowd worst` for the array `y_worst`."""
    kind, _, detail = name.partition(" ")
    if kind == "clean":
        return data["y"]
    return data[f"y_{detail}"] if kind == "crowd" else spoil(data["y"], kind, int(detail) / 100, seed)


def long_tail(y, ratio, seed):
    """The rows to keep so that class sizes fall geometrically, the largest `ratio` times the smallest."""
    sizes, ranked = y.bincount().sort(descending=True)
    wanted = sizes[0] * float(ratio) ** -torch.linspace(0, 1, len(sizes))
    shuffled = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    return torch.cat([shuffled[y[shuffled] == c][: round(float(size))] for c, size in zip(ranked, wanted, strict=True)])


def blobs(rows=1500, features=20, classes=5, separation=4.0, seed=0):
    """Unit Gaussian classes whose centres lie about `separation` from the origin."""
    generator = torch.Generator().manual_seed(seed)
    centres = torch.randn(classes, features, generator=generator) * separation / features**0.5
    y = torch.randperm(rows, generator=generator) % classes
    return torch.randn(rows, features, generator=generator).add_(centres[y]), y


def f1(mask, is_clean):
    """Of finding the wrong labels."""
    return float(2 * (~mask & ~is_clean).sum() / ((~mask).sum() + (~is_clean).sum()).clamp(min=1))
