"""Class labels, votes, shares and tags, as the evidence that a fit works on."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._classes.labels.forms import COULD_NOT_TELL, Labels, Shares
from .._classes.labels.votes import VoteLists
from .._classes.sample import sample_size
from .._core.warnings import FitWarning
from .._rows.fingerprint import uniform_hash
from .._rows.group import Group
from .annotations import VerifiedLabels
from .arrays import Array, is_text, to_tensor
from .coding import Coded, encode_labels
from .dataset import Dataset
from .gaps import IGNORED_LABEL, lookalikes, refuse_markers
from .limits import MOST_SINGLE_ROW_CLASSES, check_classes, check_tags, check_votes, refuse_id_voter, refuse_ids
from .task import SHARE_SLACK, read_values, row_shape, unsmoothed
from .votes import Votes


class ReadLabels(NamedTuple):
    labels: Labels  # of every row, absent or not
    classes: Array
    shape: tuple[int, ...]  # of one row's verdict
    annotators: list[Any] | None = None
    share_columns: list[Any] | None = None  # the class of each column of shares


def read_labels(
    data: Dataset, ignore_index: Any, answers: VerifiedLabels, most_ids: int, warnings: list[FitWarning]
) -> ReadLabels:
    """For a fit: the classes are those of the present rows and of the verified labels, on all ranks.

    Text labels that are nearly all distinct are refused if there are more than `most_ids`.
    """
    y, rows, verified = data.y, data.every_row, answers.labels
    shape = () if isinstance(y, Votes) else row_shape(y, rows.group)
    columns = None
    if isinstance(y, Votes):
        given = y.labels._replace(codes=y.labels.codes.to(rows.device)).without_gaps(ignore_index)
        given = given.within(None if data.rows.present is None else data.present[y.rows.to(rows.device)])
        refuse_id_voter(y.voters.to(rows.device)[given.codes >= 0], given.codes[given.codes >= 0], y.names)
    elif shape in ((), (1,)):
        given = encode_labels(_column(y), "y", rows.device, ignore_index).within(data.rows.present)
    else:
        given = _columns_as_classes(data, shape[0])
        columns = given.names

    verified = verified.without_gaps(ignore_index, classes=set().union(*rows.group.gather(given.names)))
    shards = rows.group.gather((given.names, given.dtype, verified.names, getattr(y, "names", [])))
    names, dtype = _merge_classes(shards)
    labelled = int(rows.group.sum((given.codes >= 0).sum()))
    if columns is None and not isinstance(y, Votes):
        refuse_ids(len(names), labelled, names[0], most_ids if dtype is None else MOST_SINGLE_ROW_CLASSES)
    check_classes(len(names), rows.features)
    if isinstance(y, Votes):
        check_votes(labelled, len(y.names), len(names), rows.total, sample_size(len(names), rows.features))
    refuse_markers(names if columns is None else [], ignore_index)
    if alike := lookalikes(names):  # the user has said that these are classes, but may not know of them
        warnings.append(FitWarning(f"These classes differ only by case, surrounding spaces or .0: {alike}."))
    classes = np.array(names) if dtype is None else torch.tensor(names, dtype=dtype, device=rows.device)
    annotators = list(dict.fromkeys(name for *_, own in shards for name in own)) if isinstance(y, Votes) else None
    labels = as_evidence(data, given, names, annotators, ignore_index)
    codes = verified.recoded(names)
    codes[codes.new_tensor(answers.could_not_tell)] = COULD_NOT_TELL
    labels = replace(labels, verified=codes[:, None])
    return ReadLabels(labels, classes, shape if shape == (1,) else (), annotators, columns)


def read_new_labels(
    data: Dataset, ignore_index: Any, names: list[Any], annotators: list[Any], share_columns: list[Any] | None
) -> tuple[Labels, Tensor]:
    """For `judge`: the evidence in terms of the fit's classes, and which rows have only a label that it never saw."""
    y, device = data.y, data.rows.device
    if isinstance(y, Votes):
        given = y.labels._replace(codes=y.labels.codes.to(device)).without_gaps(ignore_index, names)
        rows = y.rows.to(device)
    elif y.shape[1:] in ((), (1,)):
        given = encode_labels(_column(y, names == [0, 1]), "y", device, ignore_index, names)
        rows = torch.arange(len(y), device=device)
    else:
        given = _columns_as_classes(data, y.shape[1])
        known, expected = {str(name): name for name in names}, share_columns or names
        by_name = [known.get(str(name), name) for name in given.names]
        numbered = given.names == list(range(len(expected))) and (
            data.target_names is None or {*by_name} != {*expected}
        )
        given = given._replace(names=expected if numbered else by_name)
        if sorted(map(str, given.names)) not in (sorted(map(str, expected)), sorted(known)):
            raise ValueError(
                f"`y` must have a column of shares for each of the fit's {len(expected)} classes, got {given.names}."
            )
        return as_evidence(data, given, names, None, ignore_index), ~data.present
    if given.names and isinstance(given.names[0], str | bytes) != isinstance(names[0], str | bytes):
        raise TypeError(f"`y` must hold labels like the fit's, such as {names[0]!r}, got {given.names[0]!r}.")
    voters = y.names_among(annotators) if isinstance(y, Votes) else None
    labels = as_evidence(data, given, names, annotators, ignore_index, voters)
    recorded = torch.zeros_like(data.present).index_fill_(0, rows[given.codes >= 0], True)
    return labels, recorded & (labels.given[:, 0] < 0)


def as_evidence(
    data: Dataset,
    given: Coded,
    names: list[Any],
    annotators: list[Any] | None,
    ignore_index: Any,
    voter_names: Any = None,
) -> Labels:
    """`voter_names` stand in for the names that the votes came with."""
    y, rows, codes = data.y, data.every_row, given.recoded(names)
    none = torch.full((rows.count, 1), -1, device=rows.device)
    if isinstance(y, Votes):
        assert annotators is not None
        voters = Coded(y.voters.to(rows.device), voter_names or y.names, None).recoded(
            annotators, unknown=len(annotators)
        )
        positions, voters, codes = (part[codes >= 0] for part in (y.rows.to(rows.device), voters, codes))
        commonest = _commonest(positions, codes, len(names), rows.count, rows.offset)
        return VoteLists(
            len(names), commonest, none, positions.bincount(minlength=rows.count), voters, codes, len(annotators)
        )
    if len(y.shape) < 2 or y.shape[1] == 1 or not rows.count:
        return Labels(len(names), codes[: rows.count, None], none)
    shares = _read_shares(data, ignore_index)
    shares = shares.new_zeros(rows.count, len(names)).index_copy_(1, codes, shares)
    # Even shares name no class. Other ties are broken by a hash, so that no class is favoured.
    shares *= shares.amax(1, keepdim=True) > shares.amin(1, keepdim=True)
    positions, tied = ((shares == shares.amax(1, keepdim=True)) & (shares > 0)).nonzero(as_tuple=True)
    return Shares(len(names), _commonest(positions, tied, len(names), rows.count, rows.offset), none, shares[:, None])


def read_tags(data: Dataset, ignore_index: Any) -> ReadLabels:
    check_tags(data.every_row.count, max(getattr(data.y, "shape", (0,))[1:], default=1), data.rows.features)
    values, shape = read_values(data.y, data.rows.device, data.rows.group, ignore_index)
    values = unsmoothed(values)
    gaps = values.isnan() | (values == IGNORED_LABEL)
    for row, column in (~gaps & (values != 0) & (values != 1)).nonzero()[:1].tolist():
        raise ValueError(
            f"`y` must hold 0 or 1 for each row and tag, or NaN for no label, got {values[row, column].item()} at row "
            f"{row}. If that means no label, pass it as `ignore_index`."
        )
    given = values.long().masked_fill(gaps, -1)
    return ReadLabels(Labels(2, given, torch.full_like(given, -1)), torch.arange(2, device=given.device), shape)


def _column(y: Array, is_binary: bool = False) -> Array:
    return y.reshape(-1) if is_text(y) else unsmoothed(to_tensor(y).reshape(-1), expected=is_binary)


def _columns_as_classes(data: Dataset, count: int) -> Coded:
    """The classes of a matrix of shares are its columns' names, or else their numbers."""
    names, codes = data.target_names, torch.arange(count, device=data.rows.device)
    numbered = names is None or names == [str(number) for number in range(count)]
    if names is None or numbered:
        return Coded(codes, list(range(count)), torch.int64)
    if len(set(map(str, names))) < count:
        raise ValueError(f"`y` must name each class once, got the columns {names}.")
    if all(isinstance(name, Real | np.bool_) and not name % 1 for name in names):
        return Coded(codes, np.array(names).tolist(), torch.from_numpy(np.array(names)).dtype)
    return Coded(codes, [str(name) for name in names], None)


def _read_shares(data: Dataset, ignore_index: Any) -> Tensor:
    shares = read_values(data.y, data.rows.device, Group(), ignore_index)[0].float()
    shares = shares.masked_fill(shares.isnan() | (shares == IGNORED_LABEL), 0.0)
    sums = shares.sum(1, keepdim=True)
    unlabelled = (shares == 0).all(1) | ~data.present
    fine = unlabelled | ((shares >= 0).all(1) & ((sums[:, 0] - 1).abs() <= SHARE_SLACK))
    for row in (~fine).nonzero()[:1, 0].tolist():
        raise ValueError(
            "`y` must hold shares that are not negative and sum to 1 in each row, got a least of "
            f"{shares[row].min():.3g} and a sum of {sums[row, 0]:.3g} at row {row}. For annotators' labels pass "
            "Votes(y), and for tags task='multilabel'."
        )
    return (shares / sums).nan_to_num(0.0)


def _commonest(rows: Tensor, labels: Tensor, classes: int, count: int, offset: int) -> Tensor:
    """Each row's commonest label, or -1. Ties are broken by a hash, so that no class is favoured."""
    cells, tallies = (rows * classes + labels).unique(return_counts=True)
    ranks = tallies * 1024 + (1024 * uniform_hash(cells + offset * classes)).long()
    best = rows.new_full((count,), -1).scatter_reduce_(0, cells // classes, ranks * classes + cells % classes, "amax")
    return (best % classes).where(best >= 0, -1)[:, None]


def _merge_classes(shards: list[tuple[list[Any], Any, list[Any], Any]]) -> tuple[list[Any], torch.dtype | None]:
    given = {name for names, *_ in shards for name in names}
    checked = {name for _, _, names, _ in shards for name in names}
    dtypes = [dtype for names, dtype, *_ in shards if names]
    if len({dtype is None for dtype in dtypes}) > 1:
        raise TypeError("`y` must hold labels of one kind on every rank, got text on some and numbers on others.")
    example = next(iter(given or checked), 0)
    dtype = dtypes[0] if dtypes else None if isinstance(example, str | bytes) else torch.int64
    if dtype is not None and any(name % 1 for name in given):
        raise ValueError("`y` must hold class labels when task='classification', got continuous values.")
    for name in checked - given:
        if type(name) is not type(example) if dtype is None else isinstance(name, str | bytes) or name % 1:
            raise TypeError(f"`verified` must hold labels like those of `y`, such as {example!r}, got {name!r}.")
    if dtype is not None and not dtype.is_floating_point and checked - given:
        dtype = torch.int64 if dtype != torch.bool or not checked <= {0, 1} else dtype
        checked = set(map(int, checked))
    names = sorted(given | checked)
    if len(names) < 2:
        raise ValueError(
            f"`y` must hold at least two classes, got {f'one class: {names[0]!r}' if names else 'no label'}."
            + " For chosen and rejected rows, use fit_preferences." * (names == [1])
        )
    return names, dtype
