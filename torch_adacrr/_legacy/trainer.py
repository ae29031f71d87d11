"""Trainers before format 5. They kept no rows of real targets, so their head stands in for the rows that it saw."""

from typing import Any, NamedTuple

from .._filter.row_filter import RowFilter
from .._filter.stored_fit import StoredFit
from .._trainer.updates import ROWS_PER_WEIGHT, Updates


class Memory(NamedTuple):
    """What a pickled trainer of version 0.4 holds of one output's earlier batches."""

    rows: Any
    size: float
    unseen: float
    residuals: Any


def migrated(attributes: dict[str, Any], state: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return today's attributes, from those of an older pickled trainer, or of one that has read an older `state`."""
    attributes, layer = dict(attributes), attributes["head"]
    pickled = state is None
    if state is None:
        attributes["_memory"], attributes["_told"] = attributes.pop("_memory_size", None), set()
        memories = [memory._asdict() for memory in attributes.pop("_memories", ())]
        state = {"memories": memories, "fitted_rows": attributes.pop("_fitted_rows", None)}
    head, row_filter = attributes["_own"], attributes.get("_filter")
    if pickled and row_filter is not None:
        row_filter = attributes["_filter"] = _completed(row_filter)
    if layer is not None and state.get("weight", True) is not None:
        weight = layer.weight.detach()
        head = weight, weight.new_zeros(len(weight)) if layer.bias is None else layer.bias.detach()

    task = "regression" if state.get("memories") else "classification" if attributes["_classes"] is not None else None
    rows = max((memory["size"] + memory["unseen"] for memory in state.get("memories", ())), default=None)
    rows = state.get("fitted_rows") if rows is None else rows
    if rows is None:  # formats 1 to 3 do not say. The head is taken to have seen enough rows for each weight
        rows = 0 if head is None else ROWS_PER_WEIGHT * head[0].shape[1]
    stored = row_filter.offered if row_filter else 0
    updates = Updates.after_fit(head, int(rows) + stored, stored) if head else Updates(stored)
    return attributes | {"_task": row_filter.task if row_filter else task or attributes["task"], "_updates": updates}


def _completed(old: RowFilter) -> RowFilter:
    """Return a pickled filter with all that today's has."""
    new = RowFilter(old.task, old.features, old.outputs, old.options)
    vars(old.reservoir).update(vars(new.reservoir) | vars(old.reservoir))
    vars(new).update(vars(old))
    new.fit = old.fit and StoredFit(old.fit.result, old.fit.keys, old.fit.numbers, old.fit.verified)
    return new
