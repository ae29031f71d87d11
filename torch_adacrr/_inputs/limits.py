"""Refuses labels that cannot be meant, or that cannot fit in memory, before any time is spent on them."""

import os
import sys
from typing import Any

from torch import Tensor

from .._core.checks import MAX_SIDE

# About how many bytes a fit holds at its peak, for each of these.
BYTES_PER_ROW_AND_TAG = 100
BYTES_PER_WEIGHT = 800
BYTES_PER_PAIR_OF_CLASSES = 60
BYTES_PER_VOTE_AND_CLASS = 45
# Labels are ids if over this share of them are distinct, among more than `FEW_LABELS`.
ID_SHARE = 0.9
FEW_LABELS = 20
# With task="classification", one row for each class may be meant, up to this many.
MOST_SINGLE_ROW_CLASSES = 2000


def check_tags(rows: int, tags: int, features: int) -> None:
    way_out = "Drop the rarest tags, or fit them in several parts."
    if tags > MAX_SIDE:
        raise ValueError(f"`y` must have at most {MAX_SIDE:,} tags, got {tags:,}. {way_out}")
    needed = tags * (rows * BYTES_PER_ROW_AND_TAG + 2 * features * BYTES_PER_WEIGHT)
    _check_memory(needed, f"{tags:,} tags on {rows:,} rows", way_out)


def check_classes(classes: int, features: int) -> None:
    way_out = "Merge rare classes, or pass task='regression'."
    if classes > MAX_SIDE:
        raise ValueError(f"`y` must have at most {MAX_SIDE:,} classes, got {classes:,}. {way_out}")
    needed = classes * (classes * BYTES_PER_PAIR_OF_CLASSES + features * BYTES_PER_WEIGHT)
    _check_memory(needed, f"{classes:,} classes on {features:,} features", way_out)


def check_votes(votes: int, annotators: int, classes: int, rows: int, sampled: int) -> None:
    """Only the votes on the `sampled` rows are held against every class at once."""
    needed = int(votes * min(sampled / max(rows, 1), 1) * classes * BYTES_PER_VOTE_AND_CLASS)
    found = f"{votes:,} votes from {annotators:,} annotators on {classes:,} classes"
    _check_memory(needed, found, "Merge rare classes, or pass each row's shares of the votes.")


def refuse_ids(distinct: int, labelled: int, example: Any, most: int) -> None:
    if distinct > most and distinct > ID_SHARE * labelled:
        way_out = " If each row is a class of its own, pass task='classification'." * (most < MOST_SINGLE_ROW_CLASSES)
        raise ValueError(
            f"`y` must hold classes that several rows share, got {distinct:,} distinct labels in {labelled:,} rows, "
            f"such as {example!r}. That looks like a column of ids or file names.{way_out}"
        )


def refuse_id_voter(voters: Tensor, labels: Tensor, names: list[Any]) -> None:
    """An annotator is a column of ids if most of its labels, and most of all the classes, are used only once."""
    tallies = labels.bincount()
    single = voters[tallies[labels] == 1].bincount(minlength=len(names))
    ids = (single > FEW_LABELS) & (2 * single > voters.bincount(minlength=len(names)))
    if 2 * single[ids].sum() > tallies.count_nonzero():
        voter = int(ids.nonzero()[0])
        raise ValueError(
            f"`y` must hold only votes, got the annotator {names[voter]!r} with {int(single[voter]):,} labels that "
            "occur nowhere else. That looks like a column of ids: leave it out of Votes."
        )


def _check_memory(needed: int, found: str, way_out: str) -> None:
    if needed > (available := _memory_limit()):
        raise ValueError(
            f"`y` must fit in the {available / 2**30:,.1f} GiB of memory here, got {found}, which need about "
            f"{needed / 2**30:,.1f} GiB. {way_out}"
        )


def _memory_limit() -> float:
    """Return the machine's memory, or what is left under the process's own limit if that is less."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    physical, cap = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
    # Torch's own libraries and threads take up to half of a small address space.
    return physical if cap == resource.RLIM_INFINITY else min(physical, max(cap - 3 * 2**30, cap / 2))
