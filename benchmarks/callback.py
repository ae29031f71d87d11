"""The same Lightning probe with and without `NoisyLabelFilter`, and on the clean rows only.

python -m benchmarks.callback [--data FOLDER] [--only real accuracy relabel regression cost backbone] [--keep FOLDER]

`backbone` downloads `facebook/dinov2-small`, and reads the images of Debian's `dataset-fashion-mnist`.
"""

import functools
import logging
import tempfile
import warnings
from pathlib import Path

import torch
from transformers import AutoModel

import torch_adacrr
from examples import segmentation_probe as dense
from torch_adacrr.lightning import NoisyLabelFilter

from . import labels
from .lightning_probe import Probe, Sweep, loader, trainer
from .report import means, median_times, parser_for, remembered, table
from .synthetic import regression

CASES = {"banking77": ["symmetric 40", "pair 40"]}
RELABELLED = {
    "noisyag": "real noisy",
    "trec_rules": "real noisy",
    "semeval_llm": "real noisy",
    "banking_llm": "real qwen",
}


def train(X, y, *callbacks, epochs=20, seed=0):
    probe = Probe(X.shape[1], 1 if y.is_floating_point() else int(y.max()) + 1, seed=seed)
    trainer(*callbacks, max_epochs=epochs).fit(probe, loader(X, y, seed=seed))
    return probe.requires_grad_(False)


def found(callback, clean):
    return labels.f1(torch.ones_like(clean).index_fill_(0, callback.suspects(), False), clean)


def accuracies(data, noise, verified_share, seed):
    X, y = data["X"], labels.given_labels(data, noise, seed)
    checked = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))[: round(verified_share * len(y))]
    callback = NoisyLabelFilter(indices=2, verified=dict(zip(checked, data["y"][checked], strict=True)), seed=seed)
    clean = y == data["y"]
    probes = {"plain": train(X, y, seed=seed), "filtered": train(X, y, callback, seed=seed)}
    probes["oracle"] = probes["plain"] if clean.all() else train(X[clean], y[clean], seed=seed)
    right = {name: probe(data["X_test"]).argmax(1) == data["y_test"] for name, probe in probes.items()}
    return {name: 100 * float(hits.float().mean()) for name, hits in right.items()} | {"f1": found(callback, clean)}


def accuracy_table(args):
    def cells(name, noise, share=0.0):
        data, key = labels.load(args.data, name), f"callback-{name}-{noise}-{share}"
        runs = [remembered(args.keep, f"{key}-{s}", accuracies, data, noise, share, s) for s in range(args.seeds)]
        plain, ours, oracle, f1 = means(runs).values()
        gains = [f"{oracle:.1f}", f"{(ours - plain) / (oracle - plain):.0%}", f"{f1:.2f}"]
        return [name, noise + bool(share) * f", {share:.0%} verified", f"{plain:.1f}", f"{ours:.1f}", *gains]

    rows = [(name, noise) for name, noises in CASES.items() for noise in noises] + [("noisyag", "real noisy", 0.05)]
    table(["data", "labels", "unfiltered", "filtered", "clean rows", "won back", "F1"], (cells(*row) for row in rows))


def with_and_without(data, noise, seed):
    y, classes = labels.given_labels(data, noise, seed), int(data["y"].max()) + 1
    X, y, found = data["X"][y >= 0], y[y >= 0], {}
    for name, callbacks in (("unfiltered", []), ("filtered", [NoisyLabelFilter(indices=2, seed=seed)])):
        trainer(*callbacks, max_epochs=20).fit(probe := Probe(X.shape[1], classes, seed=seed), loader(X, y, seed=seed))
        found[name] = 100 * float((probe(data["X_test"]).argmax(1) == data["y_test"]).float().mean())
    return found


def real_table(args):
    def cells(title, columns):
        found = {}
        for name, noise in columns:
            data, key = labels.load(args.data, name), f"filter-{name}-{noise}"
            runs = [remembered(args.keep, f"{key}-{s}", with_and_without, data, noise, s) for s in range(args.seeds)]
            found[name] = [*found.get(name, []), means(runs)]
        rows = [(row["filtered"] - row["unfiltered"], name, row) for name, own in found.items() for row in own]
        mean, (worst, where, _) = means([row for *_, row in rows]), min(rows, key=lambda row: row[0])
        return [title, *(f"{value:.1f}" for value in mean.values()), f"{worst:+.1f} ({where})"]

    kinds = {
        "real noise, 24 columns": [(name, noise) for name, noises in labels.REAL_NOISE.items() for noise in noises],
        "their true labels, 11 sets": [(name, "clean") for name in labels.REAL_NOISE],
    }
    table(["labels", "unfiltered", "filtered", "worst change"], (cells(*kind) for kind in kinds.items()))


def relabel_gains(data, noise, seed, verified=200):
    """Accuracy with masking and with `relabel=True`: with rows from `to_verify` verified, and on clean labels."""
    X, y = data["X"], labels.given_labels(data, noise, seed)
    rows = torch_adacrr.fit(X, y, ignore_index=labels.NO_LABEL, seed=seed, progress=False).to_verify(verified)
    answers, figures = dict(zip(rows, data["y"][rows], strict=True)), {}
    for name, given, checked in (
        ("noisy", y.masked_fill(y == labels.NO_LABEL, -100), answers),
        ("clean", data["y"], None),
    ):
        for relabel in (False, True):
            probe = Probe(X.shape[1], int(data["y"].max()) + 1, seed=seed)
            callback = NoisyLabelFilter(indices=2, verified=checked, seed=seed, relabel=relabel)
            trainer(callback, max_epochs=20).fit(probe, loader(X, given, seed=seed))
            right = probe(data["X_test"]).argmax(1) == data["y_test"]
            figures[f"{name}, {'relabelled' if relabel else 'masked'}"] = 100 * float(right.float().mean())
    return figures


def relabel_table(args):
    def mean_of(name, noise):
        data = labels.load(args.data, name)
        return means(
            [remembered(args.keep, f"relabel-{name}-{s}", relabel_gains, data, noise, s) for s in range(args.seeds)]
        )

    rows = {name: mean_of(name, noise) for name, noise in RELABELLED.items()}
    rows["mean"] = means(list(rows.values()))
    table(["data", *rows["mean"]], ([name, *(f"{value:.1f}" for value in row.values())] for name, row in rows.items()))


def regression_table(_):
    p = regression(10_000, rate=0.4)
    X, y = p.X.float(), p.y.float()
    probes = [train(*run, epochs=40) for run in ((X, y), (X, y, NoisyLabelFilter()), (X[p.clean], y[p.clean]))]
    table(["weight error: unfiltered", "filtered", "clean rows"], [[f"{p.error(q.head.weight):.4f}" for q in probes]])


def cost_table(args):
    """What the filter adds to 20 epochs on Banking77, which is 10,003 × 384, in time and to a checkpoint."""
    data = labels.load(args.data, "banking77")
    X, y = data["X"], labels.given_labels(data, "symmetric 40", seed=0)
    sizes = {}

    def job(heads, filtering):
        runner = trainer(*[NoisyLabelFilter(indices=2)] * filtering, max_epochs=20)
        runner.fit(Sweep(384, 77, [0.1 * (n + 1) for n in range(heads)]), loader(X, y))
        with tempfile.TemporaryDirectory() as folder:
            runner.save_checkpoint(path := Path(folder) / "last.ckpt")
            sizes[heads, filtering] = path.stat().st_size / 1e6

    jobs = [(heads, filtering) for heads in (1, 8) for filtering in (False, True)]
    seconds = dict(zip(jobs, median_times([functools.partial(job, *parts) for parts in jobs], 3), strict=True))
    table(
        ["heads", "unfiltered, s", "the filter adds, s", "checkpoint, MB", "the filter adds, MB"],
        (
            [
                heads,
                *(
                    f"{x:.1f}"
                    for own in (seconds, sizes)
                    for x in (own[heads, False], own[heads, True] - own[heads, False])
                ),
            ]
            for heads in (1, 8)
        ),
    )


def dense_table(args):
    """The example's segmentation probe on 400 pictures, from cached features, for 20 epochs."""

    def cells(name, features, masks, test):
        models = {}

        def job(filtering):
            models[filtering] = dense.train(
                features, masks, *[NoisyLabelFilter(indices=2, ignore_index=dense.VOID)] * filtering
            )

        plain, filtered = median_times([functools.partial(job, filtering) for filtering in (0, 1)], 1)
        return [
            name,
            *(f"{dense.mean_iou(models[own], *test):.1f}" for own in (0, 1)),
            f"{plain:.1f}",
            f"{filtered / plain:.1f}",
        ]

    (pictures, truth, noisy), clean = dense.draw(500, 0.35), dense.draw(500, 0.0)[2]
    features, test = dense.patch_features(pictures).split(400)
    rows = (
        cells(name, features, masks[:400], (test, truth[400:])) for name, masks in (("noisy", noisy), ("clean", clean))
    )
    table(["masks", "mean IoU, unfiltered", "filtered", "unfiltered, s", "filtered / unfiltered"], rows)


class ImageProbe(Probe):
    """A frozen backbone, with a random crop and flip of each image."""

    def __init__(self):
        super().__init__(384, 10, lr=0.003)
        self.backbone = AutoModel.from_pretrained("facebook/dinov2-small").requires_grad_(False).eval()
        self.generator = torch.Generator().manual_seed(0)

    def embed(self, images):
        pixels = torch.nn.functional.interpolate(images[:, None], 56, mode="bilinear").expand(-1, 3, -1, -1)
        return self.backbone((pixels - 0.45) / 0.225).pooler_output

    def forward(self, images):
        draws, views = torch.randint(5, (len(images), 3), generator=self.generator).tolist(), []
        for image, (top, left, flip) in zip(torch.nn.functional.pad(images, (2,) * 4), draws, strict=True):
            views.append(image[top : top + 28, left : left + 28].flip([1] * (flip % 2)))
        return self.head(self.embed(torch.stack(views)))


def backbone_table(_, rows=3000):
    images, truth = (part[:rows] for part in labels.fashion("train"))
    images = images / 255
    y, probe = labels.spoil(truth, "symmetric", 0.3, seed=0), ImageProbe()
    result = torch_adacrr.fit(torch.cat([probe.embed(part) for part in images.split(256)]), y, progress=False)
    callback = NoisyLabelFilter(indices=2)
    trainer(callback, max_epochs=2).fit(probe, loader(images, y, 64))
    scores = labels.f1(result.mask, y == truth), found(callback, y == truth)
    table(["F1: fit, unaugmented", "callback, augmented"], [[f"{score:.3f}" for score in scores]])


def main():
    parts = {
        "real": real_table,
        "accuracy": accuracy_table,
        "regression": regression_table,
        "cost": cost_table,
        "dense": dense_table,
        "relabel": relabel_table,
        "backbone": backbone_table,
    }
    args = parser_for(__doc__, parts).parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
