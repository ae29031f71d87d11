"""The plain head, the oracle, the discriminant and cleanlab on one set of labels. They get only the labelled rows."""

import time

import numpy as np
import torch
from cleanlab.classification import CleanLearning
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import average_precision_score
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import labels
from .plain_head import PlainHead
from .report import timed


def detection(mask, quality, clean):
    precision = average_precision_score(~clean, -np.asarray(quality)) if not clean.all() else np.nan
    return {"f1": labels.f1(mask, clean), "ap": precision, "dropped": 100 * float((~mask).float().mean())}


def held_out_probabilities(X, y, plain):
    """From five folds, at the penalty that `plain` was tuned to."""
    folds = StratifiedKFold(5, shuffle=True, random_state=plain.seed)
    chances = np.zeros((len(y), plain.classes), "f4")
    for training, held in folds.split(X, y):
        chances[held] = PlainHead(plain.classes, plain.l2_).fit(X[training], y[training]).predict_proba(X[held])
    return chances


def cleanlab(X, y, plain):
    learner = CleanLearning(
        PlainHead(plain.classes, seed=plain.seed), seed=plain.seed, find_label_issues_kwargs={"n_jobs": 1}
    )
    return learner.fit(X.numpy(), y.numpy(), pred_probs=held_out_probabilities(X, y, plain))


def discriminant(X, y):
    return make_pipeline(StandardScaler(), LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.5)).fit(X, y)


def peers(data, y, seed):
    labelled, classes = y != labels.NO_LABEL, int(data["y"].max()) + 1
    X, y, clean = data["X"][labelled], y[labelled], (y == data["y"])[labelled]
    plain, plain_time = timed(lambda: PlainHead(classes, seed=seed).fit(X, y), time.process_time)
    oracle = plain if clean.all() else PlainHead(classes, seed=seed).fit(X[clean], y[clean])
    learner, cleanlab_time = timed(lambda: cleanlab(X, y, plain), time.process_time)
    issues = learner.get_label_issues()
    found = detection(~torch.tensor(issues["is_label_issue"].to_numpy()), issues["label_quality"], clean)
    return {
        "plain": labels.accuracy(plain, data),
        "oracle": labels.accuracy(oracle, data),
        "discriminant": labels.accuracy(discriminant(X.numpy(), y.numpy()), data),
        "cleanlab": labels.accuracy(learner, data),
        "plain time": plain_time,
        "cleanlab time": plain_time + cleanlab_time,  # it needs the tuned penalty
        **{f"cleanlab {name}": value for name, value in found.items()},
    }
