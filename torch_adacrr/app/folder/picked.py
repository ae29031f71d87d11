"""Keeping answers on picked rows, such as suspects, out of the audit.

`fit` takes as its fair sample the start of a fixed order of the rows, as far as verified rows outnumber the others.
It cannot know why a row was verified. So the picked rows that would join that sample are held back from the fit,
and their answers are put into its result afterwards. They are few, unless nearly half of all rows are picked.

The audit also takes every answer as true, but these were given with the labels in view, and perhaps unread. So it is
checked against that of a fit without them.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np


def held_back(order: np.ndarray, asked: Collection[int], picked: Collection[int]) -> list[int]:
    """Return the `picked` rows to leave out, so that the fair sample is the one that the `asked` rows give alone."""
    lead = np.cumsum(np.where(np.isin(order, list(asked)), 1, -1))
    # How far the lead stays under its peak from each place on. Each answer that is let in uses up two of that.
    room = max(lead.max(), 0) - np.maximum.accumulate(lead[::-1])[::-1]
    held, used = [], 0
    for place in np.flatnonzero(np.isin(order, list(picked))).tolist():
        if used + 2 < room[place]:
            used += 2
        else:
            held.append(int(order[place]))
    return held


def with_answers(result: Any, answers: dict[int, Any]) -> Any:
    """Return the result with these rows verified, as the fit would have marked them."""
    if not answers:
        return result
    rows, places = list(answers), {label: at for at, label in enumerate(result.classes.tolist())}
    told = result.suggested_index.new_tensor([places[label] for label in answers.values()])
    given = result.given_index[rows]
    changes = {"suggested_index": told, "confidence": told == given, "mask": told == given}
    changes |= {"relabelled": (told != given) & (given >= 0), "verified": told >= 0}
    fields = {name: getattr(result, name).clone() for name in changes}
    for name, values in changes.items():
        fields[name].view(-1)[rows] = values.to(fields[name].dtype)
    if audit := result.audit:  # a suggestion that an answer has corrected is no longer wrong
        mended = int(((told != result.suggested_index[rows]) & (given >= 0)).sum()) / int(result.present.sum())
        ends = {name: max(getattr(audit.remaining, name) - mended, 0.0) for name in ("estimate", "low", "high")}
        fields["audit"] = replace(audit, remaining=replace(audit.remaining, **ends))
    return replace(result, **fields)


def with_unswayed_audit(result: Any, unswayed: Any) -> Any:
    """Return the result with an audit that holds whether the picked answers are right, or only echo the suggestions.

    `unswayed` is the audit of a fit without them.
    """
    if unswayed is None:
        return replace(result, audit=None)
    remaining = replace(result.audit.remaining, high=max(result.audit.remaining.high, unswayed.remaining.high))
    return replace(result, audit=replace(result.audit, noise=unswayed.noise, remaining=remaining))
