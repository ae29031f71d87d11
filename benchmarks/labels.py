"""Embeddings with clean labels, and ways to spoil those labels."""

import gzip
from pathlib import Path

import numpy as np
import torch

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
FASHION = Path("/usr/share/datasets/fashion-mnist")
NO_LABEL = -1
REAL_NOISE = {
    "cifar10n": ["real aggregate", "real random", "real worst"],
    "noisyag": ["real noisy"],
    "trec_rules": ["real noisy"],
    "semeval_llm": ["real noisy", "real rules"],
    "sms_rules": ["real noisy"],
    "music_crowd": ["real noisy", "real single"],
    "yoruba": ["real noisy"],
    "banking_llm": ["real gpt4", "real gpt35", "real qwen", "real noisy", "real single"],
    "babe_llm": ["real gpt4", "real gpt35", "real noisy", "real single"],
    "labelme_crowd": ["real noisy", "real single"],
    "polarity_crowd": ["real noisy", "real single"],
}


def load(folder, name):
    """The arrays of `<name>.npz` as tensors: float32 features and int64 labels."""
    with np.load(Path(folder) / f"{name}.npz") as file:
        arrays = {key: torch.from_numpy(file[key]) for key in file.files if file[key].dtype.kind != "U"}
    return {key: value.float() if value.is_floating_point() else value.long() for key, value in arrays.items()}


def fashion(part):
    """The images and labels of Fashion-MNIST's `train` or `t10k`, from Debian's `dataset-fashion-mnist`."""
    images, garments = (
        torch.tensor(
            np.frombuffer(gzip.decompress((FASHION / f"{part}-{name}-ubyte.gz").read_bytes()), "u1", offset=header)
        )
        for name, header in (("images-idx3", 16), ("labels-idx1", 8))
    )
    return images.view(-1, 28, 28), garments.long()


def spoil(y, kind, rate, seed):
    """Give a random share of the rows one of the other classes (`symmetric`), or the next one (`pair`)."""
    generator, classes = torch.Generator().manual_seed(seed), int(y.max()) + 1
    wrong = torch.randperm(len(y), generator=generator) < round(rate * len(y))
    step = torch.randint(1, classes, y.shape, generator=generator) if kind == "symmetric" else 1
    return torch.where(wrong, (y + step) % classes, y)


def spoil_by_features(X, y, kind, rate, seed):
    """Flip random rows to the class whose mean is `nearest` their class's, or `ambiguous` rows to their runner-up."""
    generator, own = torch.Generator().manual_seed(seed), torch.nn.functional.one_hot(y).bool()
    means = own.T.float() @ X / own.sum(0)[:, None]
    distances = torch.cdist(means[y] if kind == "nearest" else X, means)
    to_other, other = distances.masked_fill(own, torch.inf).min(1)
    # A row's chance of a flip grows with the rank of its ambiguity.
    chances = torch.ones(len(y)) if kind == "nearest" else (distances[own] - to_other).argsort().argsort() + 1.0
    wrong = torch.multinomial(chances, round(rate * len(y)), generator=generator)
    return y.index_put((wrong,), other[wrong])


def given_labels(data, name, seed):
    """By name: `clean`, `symmetric 40`, `nearest 30` and so on, or `real worst` for the array `y_worst`."""
    kind, _, detail = name.partition(" ")
    if kind == "clean":
        return data["y"]
    if kind == "real":
        return data[f"y_{detail}"]
    if kind in ("nearest", "ambiguous"):
        return spoil_by_features(data["X"], data["y"], kind, int(detail) / 100, seed)
    return spoil(data["y"], kind, int(detail) / 100, seed)


def similar_classes(classes, per_class, seed=0, X=None):
    """Families of ten similar classes, with 30% of the labels wrong within the family. `X` is filled if given."""
    generator, rows = torch.Generator().manual_seed(seed), classes * per_class if X is None else len(X)
    means = 0.25 * torch.randn(classes // 10, 384, generator=generator).repeat_interleave(10, 0)
    means += 0.16 * torch.randn(classes, 384, generator=generator)
    y, y_test = torch.randint(classes, (rows + 5000,), generator=generator).split([rows, 5000])
    X, X_test = torch.empty(rows, 384) if X is None else X, torch.empty(5000, 384)
    for features, truth in [*zip(X.split(20_000), y.split(20_000), strict=True), (X_test, y_test)]:
        features.copy_(torch.randn(len(truth), 384, generator=generator).add_(means[truth]))
    sibling = y // 10 * 10 + (y + torch.randint(1, 10, y.shape, generator=generator)) % 10
    y_noisy = sibling.where(torch.rand(rows, generator=generator) < 0.3, y)
    return {"X": X, "y": y, "y_noisy": y_noisy, "X_test": X_test, "y_test": y_test}


def accuracy(model, data):
    return 100 * float((torch.as_tensor(model.predict(data["X_test"])) == data["y_test"]).float().mean())


def class_means_accuracy(data):
    """Of the nearest mean of the noisy labels' classes."""
    y, count = data["y_noisy"], int(data["y"].max()) + 1
    sums = torch.zeros(count, data["X"].shape[1])
    for features, given in zip(data["X"].split(20_000), y.split(20_000), strict=True):
        sums.index_add_(0, given, features.float())
    nearest = torch.cdist(data["X_test"], sums / y.bincount(minlength=count)[:, None].clamp(min=1)).argmin(1)
    return 100 * float((nearest == data["y_test"]).float().mean())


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
