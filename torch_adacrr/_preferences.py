"""Reward heads from preferences, as two classes: whether a difference of two rows points the right way."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._core.numerics import plain_numerics
from ._core.warnings import FitWarning, warn
from ._fit import AboutRows, Device, run
from ._inputs.annotations import read_verified
from ._inputs.arrays import is_pandas, text_names
from ._inputs.dataset import check_row_order, read_dataset
from ._inputs.gaps import IGNORED_LABEL
from ._inputs.pairs import read_differences
from ._loop.iteration import Progress
from ._loop.options import Options, Penalty, UpdateName
from ._results import PreferenceResult
from ._rows.fingerprint import row_hashes, uniform_hash
from ._rows.group import Group, group_of


def fit_preferences(
    chosen: Any,
    rejected: Any,
    *,
    update: UpdateName = "fc",
    sparsity: int | None = None,
    l2: Penalty = "auto",
    sample_weight: Any = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: Progress = "auto",
    distributed: bool = False,
    process_group: Any = None,
    groups: Any = None,
    verified: Any = None,
    device: Device = None,
    row_ids: Any = None,
) -> PreferenceResult:
    """Fit a Bradley-Terry reward head to pairs of which many may be the wrong way round, and say which.

    Args:
        chosen: `(pairs, features)`: the row that was preferred in each pair, in any form of `X` but a loader.
        rejected: The other row of each pair.
        verified: `{position: bool}`, or a column with gaps. `True` means that a pair is the right way round.

    The other arguments are those of `fit`, with one entry for each pair.
    """
    group = group_of(distributed, process_group)
    with group.failing_together(), plain_numerics():
        differences = read_differences(chosen, rejected, device)
        index = chosen.index if is_pandas(chosen) else None
        check_row_order(index, sample_weight, "sample_weight")
        check_row_order(index, groups, "groups")
        data = read_dataset(differences, differences[:, :1], group=group)
        data = replace(data, feature_names=text_names(chosen), index=index)
        (codes, labels, _), unsure = read_verified(verified, data, None)
        if not set(labels) <= {False, True}:
            raise ValueError(f"`verified` must hold True, False or None, got {labels[:5]}.")
        answers = {row: bool(labels[code]) for row, code in enumerate(codes.tolist()) if code >= 0}
        about = AboutRows(sample_weight, groups=groups, verified=answers | dict.fromkeys(unsure), row_ids=row_ids)
        options = Options(update, sparsity=sparsity, l2=l2, max_iter=max_iter, seed=seed)
        result, warnings = fit_differences(differences, options, about, progress, group)
    warn(*warnings)
    return replace(result, **data.described())


def fit_differences(
    differences: Tensor, options: Options, about: AboutRows, progress: Progress, group: Group
) -> tuple[PreferenceResult, list[FitWarning]]:
    """Return the result and its warnings. `about.verified` is a mapping.

    Each row gets a sign that is as good as random, but makes a pair's repeats and its mirror one and the same row.
    Those then share a fold, and swapping the two sides changes nothing but the labels.
    """
    leading = differences.gather(1, (differences != 0).byte().argmax(1, keepdim=True)).sign()
    X, differ = (differences * leading).add_(0.0), leading[:, 0] != 0  # which turns -0.0 into 0.0
    signs = torch.where(uniform_hash(row_hashes(X).cpu()) < 0.5, -1, 1).to(X.device)
    X, y = X.mul_(signs[:, None]), leading[:, 0] * signs > 0
    # The first pair is always of class 1, so that swapping the sides negates the head exactly.
    first = [own for part in group.gather(y[differ][:1].tolist()) for own in part]
    sign = 1 if first[:1] == [True] else -1
    y = (y == (sign > 0)).long()
    if len({own for part in group.gather(y[differ].unique().tolist()) for own in part}) < 2:
        raise ValueError("`chosen` and `rejected` must differ in more than a few distinct pairs, got too few to fit.")
    answers = {row: None if own is None else int(y[row] == own) for row, own in (about.verified or {}).items()}
    about, options = replace(about, verified=answers or None, of_pairs=True), replace(options, fit_intercept=False)
    labels = y.where(differ, IGNORED_LABEL)
    found, warnings, _ = run(X, labels, options, about, task="classification", progress=progress, group=group)

    columns, transition, rows = found._model.columns, found.transition, found.held_out_rows
    # Negating the model's inputs is what lets it judge a plain difference, under the label 1.
    columns = replace(columns, shift=sign * columns.shift, inverse_scale=sign * columns.inverse_scale)
    fields: dict[str, Any] = {
        "weight": sign * found.weight.diff(dim=0),
        "bias": found.bias.new_zeros(1),
        "classes": torch.tensor([False, True], device=X.device),
        "given_index": found.given_index.where(~found.present, 1),
        "suggested_index": ((found.suggested_index == y) | ~differ).long(),
        "transition": (transition + transition.flip(0, 1)) / 2,
        "held_out": found.held_out.where(y[rows, None] == 1, found.held_out.flip(1)),
        "_constant_score": 0.5,
        "_alternative_index": torch.zeros_like(found._alternative_index),
        "_review_order": found._review_order[differ[found._review_order]],
        "_model": replace(found._model, columns=columns),
    }
    return PreferenceResult(**vars(found) | fields), warnings
