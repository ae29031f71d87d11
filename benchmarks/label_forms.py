"""Votes and tags, beside majority vote, Dawid-Skene and cleanlab.

python -m benchmarks.label_forms [--data FOLDER] [--only votes annotators tags] [--seeds 3] [--keep FOLDER]
"""

import time

import numpy as np
import pandas as pd
import torch
from cleanlab.multiannotator import get_label_quality_multiannotator
from cleanlab.multilabel_classification.filter import find_multilabel_issues_per_class
from scipy.stats import spearmanr
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import KFold

import torch_adacrr

from . import labels, peers
from .plain_head import PlainHead
from .report import means, parser_for, remembered, run_parts, table, timed

VOTED = ("music_crowd", "cifar10n", "sms_rules", "trec_rules")
METHODS = ("majority", "majority, then fit", "Dawid-Skene", "CROWDLAB", "ours")


def load_votes(folder, name):
    data = labels.load(folder, name)
    return data | labels.load(folder, "cifar10n_votes") if name == "cifar10n" else data


def fit_votes(X, votes, seed):
    return torch_adacrr.fit(X, torch_adacrr.Votes(votes), ignore_index=labels.NO_LABEL, seed=seed, progress=False)


def dawid_skene(ballots):
    """The posterior, and each annotator's accuracy, from `(rows, annotators, classes)` one-hot votes."""
    posterior = ballots.sum(1) / ballots.sum((1, 2))[:, None]
    for _ in range(50):
        counts = torch.einsum("ri,raj->aij", posterior, ballots) + 0.01
        logs = torch.einsum("raj,aij->ri", ballots, (counts / counts.sum(2, keepdim=True)).log())
        posterior = (logs + posterior.mean(0).log()).softmax(1)
    return posterior, counts.diagonal(dim1=1, dim2=2).sum(1) / counts.sum((1, 2))


def voted_figures(data, seed):
    voted, classes = (data["votes"] >= 0).any(1), int(data["y"].max()) + 1
    X, votes, truth = data["X"][voted], data["votes"][voted], data["y"][voted]
    ballots = (votes[..., None] == torch.arange(classes)).float()
    tie_breaks = torch.rand(len(X), classes, generator=torch.Generator().manual_seed(seed)) / 2
    majority = (ballots.sum(1) + tie_breaks).argmax(1)
    plain = PlainHead(classes, seed=seed).fit(X, majority)
    frame = pd.DataFrame(votes.numpy()).where(votes.numpy() >= 0).dropna(axis=1, how="all")
    found = get_label_quality_multiannotator(frame, peers.held_out_probabilities(X, majority, plain), verbose=False)
    crowdlab = torch.tensor(found["label_quality"]["consensus_label"].to_numpy(int))
    skene = dawid_skene(ballots)[0].argmax(1)
    single = torch_adacrr.fit(
        data["X"], torch.full_like(data["y"], -1).masked_scatter(voted, majority), ignore_index=-1, seed=seed
    )
    result = fit_votes(data["X"], data["votes"], seed)
    heads = [plain, single, *(PlainHead(classes, seed=seed).fit(X, y) for y in (skene, crowdlab)), result]
    consensus = [majority, single.suggested[voted], skene, crowdlab, result.suggested[voted]]
    figures = {method: labels.accuracy(head, data) for method, head in zip(METHODS, heads, strict=True)}
    return figures | {
        f"{method} right": 100 * float((y == truth).float().mean())
        for method, y in zip(METHODS, consensus, strict=True)
    }


def votes_table(args):
    def row(name):
        data = load_votes(args.data, name)
        mean = means(
            [remembered(args.keep, f"votes-{name}-{seed}", voted_figures, data, seed) for seed in range(args.seeds)]
        )
        return [name, *(f"{mean[method]:.1f}, {mean[f'{method} right']:.1f}" for method in METHODS)]

    table(["test accuracy, consensus right", *METHODS], map(row, VOTED))


def annotator_figures(data, seed):
    X, votes, truth = data["X"], data["votes"], data["y"]
    counts, classes = (votes >= 0).sum(0), int(truth.max()) + 1
    accuracy, busy = (votes == truth[:, None]).sum(0) / counts, counts >= 20
    random = torch.randint(classes, (len(X), 20), generator=torch.Generator().manual_seed(seed))
    tables = {"as given": votes, "20 random more": torch.cat([votes, random], 1)}
    tables["the busiest five times"] = torch.cat([votes, votes[:, counts.argmax(), None].expand(-1, 4)], 1)
    results = {name: fit_votes(X, ballots, seed) for name, ballots in tables.items()}
    figures = {name: 100 * float((result.suggested == truth).float().mean()) for name, result in results.items()}
    estimates = (
        results["as given"].annotators.accuracy,
        dawid_skene((votes[..., None] == torch.arange(classes)).float())[1],
    )
    ours, skene = (spearmanr(estimate[busy], accuracy[busy]).statistic for estimate in estimates)
    return figures | {"rank correlation, ours": ours, "Dawid-Skene": skene}


def annotators_table(args):
    mean = means([annotator_figures(labels.load(args.data, "music_crowd"), seed) for seed in range(args.seeds)])
    table(list(mean), [[f"{value:.2f}" for value in mean.values()]])


def summed_images(data, seed):
    """Each row is the sum of one to three embeddings, and has their classes as tags."""
    generator, made = torch.Generator().manual_seed(seed), {}
    for suffix, rows in (("", 6000), ("_test", 3000)):
        picks = torch.randint(len(data["y" + suffix]), (rows, 3), generator=generator)
        used = (torch.arange(3) <= torch.randint(3, (rows, 1), generator=generator))[..., None]
        made["X" + suffix] = (data["X" + suffix][picks] * used).sum(1)
        made["y" + suffix] = (torch.nn.functional.one_hot(data["y" + suffix][picks]) * used).amax(1)
    return made


def commonest_tags(data, count=6, rows=6000):
    tags = data["y"].sum(0).topk(count).indices
    return data | {"X": data["X"][:rows], "y": data["y"][:rows, tags], "y_test": data["y_test"][:, tags]}


def tag_figures(data, seed):
    X, truth, tags = data["X"], data["y"], data["y"].shape[1]
    draws = torch.rand(truth.shape, generator=torch.Generator().manual_seed(seed))
    y = torch.where(truth > 0, draws > 0.3, draws < 0.01).long()
    plain, result = PlainHead(tags, seed=seed).fit(X, y), torch_adacrr.fit(X, y, task="multilabel", seed=seed)
    chances = np.zeros(y.shape)
    for training, held in KFold(5, shuffle=True, random_state=seed).split(X):
        chances[held] = PlainHead(tags, plain.l2_).fit(X[training], y[training]).predict_proba(X[held])
    issues = find_multilabel_issues_per_class([row.nonzero()[:, 0].tolist() for row in y], chances, n_jobs=1)
    heads = {"plain": plain, "ours": result, "clean": PlainHead(tags, seed=seed).fit(X, truth)}
    figures = {
        name: f1_score(data["y_test"], np.asarray(head.predict(data["X_test"])), average="micro")
        for name, head in heads.items()
    }
    return figures | {
        "found, cleanlab": labels.f1(~torch.tensor(issues), y == truth),
        "found, ours": labels.f1(result.mask, y == truth),
    }


def tags_table(args):
    emotions, images = labels.load(args.data, "goemotions"), labels.load(args.data, "cifar10n")
    rows = []
    for name, make in (
        ("GoEmotions, 6 tags", lambda _: commonest_tags(emotions)),
        ("CIFAR sums", lambda seed: summed_images(images, seed)),
    ):
        mean = means([tag_figures(make(seed), seed) for seed in range(args.seeds)])
        won = (mean["ours"] - mean["plain"]) / (mean["clean"] - mean["plain"])
        rows.append([name, *(f"{value:.3f}" for value in mean.values()), f"{won:.0%}"])
    table(["micro-F1", *mean, "won back"], rows)

    X, y = emotions["X"], emotions["y"]
    (result, all_tags), (_, one_tag) = (
        timed(lambda part=part: torch_adacrr.fit(X, part > 0, task="multilabel"), time.process_time)
        for part in (y, y[:, :1])
    )
    heads = PlainHead(y.shape[1]).fit(X, y), result
    precisions = (
        average_precision_score(emotions["y_test"], np.asarray(head.predict_proba(emotions["X_test"])))
        for head in heads
    )
    table(
        ["28 clean tags: mean AP, plain", "ours", "time / one tag's"],
        [[*(f"{value:.3f}" for value in precisions), f"{all_tags / one_tag:.1f}"]],
    )


def main():
    parts = {"votes": votes_table, "annotators": annotators_table, "tags": tags_table}
    run_parts(parser_for(__doc__, parts), parts)


if __name__ == "__main__":
    main()
