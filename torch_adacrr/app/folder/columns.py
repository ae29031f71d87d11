"""The columns that `fit` and `predict` add to a table."""

import math
from typing import Any

import numpy as np

from ..reading.labels import TableLabels
from ..reading.writing import AddedColumns
from ..settings import Settings
from .items import Items
from .rows import alternative_labels, given_labels, suggested_labels, tags_where

CLEANED, PREDICTED = ("suggested", "confidence", "suspect", "verified"), ("predicted", "probability")


def cleaned_columns(
    result: Any, items: Items, labels: TableLabels, settings: Settings, left_out: dict[int, str]
) -> AddedColumns:
    if result.task == "regression":
        columns = _value_columns(result, labels.y)
    else:
        columns = _tag_columns(result, labels, settings) if result.task == "multilabel" else _class_columns(result)
    if result.task == "classification" and items.rows.votes:
        columns["votes"] = [items.rows.describe_votes(row) or None for row in range(len(items.rows))]
    if settings.annotator:
        columns = _for_each_vote(columns, given_labels(result), items.of_row, labels.y)
    columns = _finished(columns, "suggested", result, settings, left_out)
    return columns | ({"left_out": [left_out.get(row) for row in range(len(items.of_row))]} if left_out else {})


def beside(names: list[str], columns: AddedColumns) -> AddedColumns:
    """Return the columns under names that the table does not have."""

    def free(name: str) -> str:
        return free(f"adacrr_{name}") if name in names else name

    return {free(name): column for name, column in columns.items()}


def predicted_columns(result: Any, X: np.ndarray, settings: Settings, left_out: dict[int, str]) -> AddedColumns:
    if result.task == "regression":
        predicted, chances = result.predict(X).tolist(), [None] * len(X)
    elif result.task == "multilabel":
        found = result.predict_proba(X).reshape(len(X), -1)
        predicted, chances = tags_where(result, found > 0.5), _rounded(found.maximum(1 - found).amin(1))
    else:
        (best, index), classes = result.predict_proba(X).max(1), result.classes.tolist()
        predicted, chances = [classes[at] for at in index.tolist()], _rounded(best)
    return _finished(dict(zip(PREDICTED, (predicted, chances), strict=True)), "predicted", result, settings, left_out)


def class_numbers(result: Any, settings: Settings) -> dict[str, int]:
    """Return each class's number in the user's file. Classes that the file lacks are numbered after its own."""
    numbers = dict(settings.class_numbers)
    for name in result.tag_names if result.task == "multilabel" else result.classes.tolist():
        numbers.setdefault(name, max(numbers.values()) + 1)
    return numbers


def _finished(
    columns: AddedColumns, label: str, result: Any, settings: Settings, left_out: dict[int, str]
) -> AddedColumns:
    """Give the column `label` the file's own class numbers, and empty the cells of the rows that were left out."""
    if settings.class_numbers:
        numbers, columns[f"{label}_name"] = class_numbers(result, settings), columns[label]
        columns[label] = [
            [numbers[tag] for tag in own] if isinstance(own, list) else numbers[own] for own in columns[label]
        ]
    for name, column in columns.items():
        for row in left_out:
            column[row] = False if name == "verified" else None
    return columns


def _class_columns(result: Any) -> AddedColumns:
    alternatives = zip(alternative_labels(result), result.present.tolist(), strict=True)
    return {
        "suggested": suggested_labels(result),
        "confidence": _rounded(result.confidence.where(result.present, math.nan)),
        "suspect": (result.present & ~result.mask).tolist(),
        "verified": result.verified.tolist(),
        "changed": ((result.suggested_index != result.given_index) & result.present).tolist(),
        "suggested_confidence": _rounded(result.suggested_confidence.masked_fill(result.verified, 1)),
        "alternative": [label if present else None for label, present in alternatives],
    }


def _for_each_vote(columns: AddedColumns, commonest: list[Any], of_row: list[int], votes: Any) -> AddedColumns:
    """An item's verdict is on its commonest vote. Another vote is a suspect unless it is the suggestion."""
    columns = {name: [column[item] for item in of_row] for name, column in columns.items()}
    for row, (item, vote) in enumerate(zip(of_row, votes, strict=True)):
        if vote != commonest[item]:
            columns["confidence"][row], columns["suspect"][row] = None, vote not in (None, columns["suggested"][row])
            columns["changed"][row], columns["alternative"][row] = columns["suspect"][row], None
    return columns


def _tag_columns(result: Any, labels: TableLabels, settings: Settings) -> AddedColumns:
    """A row's confidence is that of its most doubtful tag."""
    given, mask, confidence, suggested = (
        part.reshape(len(part), -1) for part in (result.given, result.mask, result.confidence, result.suggested)
    )
    labelled = (given >= 0) & result.present[:, None]
    least = confidence.where(labelled, 1).amin(1).where(labelled.any(1), math.nan)
    as_given = {str(tag): tag for tag in labels.classes}

    def as_cells(chosen: Any) -> list[Any]:
        tags = tags_where(result, chosen)
        return [labels.separator.join(own) if labels.separator else [as_given[tag] for tag in own] for own in tags]

    values = as_cells(suggested), _rounded(least), (labelled & ~mask).any(1).tolist(), [False] * len(given)
    columns = dict(zip(CLEANED, values, strict=True)) | {"suspect_tags": as_cells(labelled & ~mask)}
    if settings.form == "tags":
        columns |= {
            f"suggested_{tag}": own for tag, own in zip(result.tag_names, suggested.T.int().tolist(), strict=True)
        }
    return columns


def _value_columns(result: Any, targets: list[float]) -> AddedColumns:
    """A kept target is its own suggestion."""
    # The result's own copy of the targets is rounded on a device that has no float64.
    fitted = possible_values(result, targets)
    suggested = np.where(result.mask.tolist(), targets, fitted).tolist()
    values = suggested, _rounded(result.confidence), (result.present & ~result.mask).tolist(), [False] * len(targets)
    return dict(zip((*CLEANED, "fitted"), (*values, fitted.tolist()), strict=True))


def possible_values(result: Any, targets: list[float]) -> np.ndarray:
    """Return the predictions, held within the range of the kept targets. A line alone would give negative prices."""
    kept = np.array(targets)[result.mask.tolist()]
    return np.clip(result.fitted.tolist(), kept.min(), kept.max())


def _rounded(chances: Any) -> list[Any]:
    return [round(chance, 4) if chance == chance else None for chance in chances.tolist()]
