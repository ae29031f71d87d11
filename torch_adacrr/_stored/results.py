"""Opening a saved or pickled result of any format."""

import os
from dataclasses import replace
from typing import Any, cast

import torch

from .._classes.answers.fair import row_draws
from .._core.numerics import CPU
from .._core.record import Record
from .._results import AnyResult
from . import label_models
from .cuts import CutResult
from .format import KIND, check_version, read, restored


def load(path: str | os.PathLike[str]) -> AnyResult:
    """Read a result written by `Result.save`, onto the CPU. No code in the file is run."""
    return decode_result(read(path), f"`path` ({os.fspath(path)})")


def decode_result(state: Any, source: str) -> AnyResult:
    """Return the result that `encode_result` saved. `source` names it in errors."""
    if not isinstance(state, dict) or state.get("kind") != KIND or not isinstance(state.get("fields"), dict):
        raise ValueError(f"{source} must hold a torch_adacrr result, got something else ({type(state).__name__}).")
    check_version(state, source)
    try:
        return upgraded(state["task"], restored(state["fields"]))
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{source} must hold a whole torch_adacrr result, got a damaged one: {error}") from error


def upgraded(task: str, fields: dict[str, Any]) -> AnyResult:
    """Return the result with these fields, and with those that its release lacked."""
    given = {name: value for name, value in fields.items() if value is not None}
    if fields.pop("_of_callback", False):  # its index held the user's row numbers
        fields["_numbers"] = torch.tensor(fields["index"], device=fields["mask"].device)
    if task == "regression":
        if "_odds" not in given or "_cuts" in given:
            return cast(AnyResult, CutResult.of(given))
        fields = {name: value for name, value in fields.items() if name not in ("_cuts", "_local_scale")}
    else:
        model = given.get("_model") or label_models.model_of_format_1(given)
        odds = torch.ones_like(model.head[0, :, 0]) if model.flip_odds is None else model.flip_odds
        suggesting = odds if model.suggestion_odds is None else model.suggestion_odds
        fields = fields | {"_model": replace(model, flip_odds=odds, suggestion_odds=suggesting)}
        if task == "classification" and "given_index" in given:
            fields |= _review_fields(given)
        if "annotators" in given and "held_out_score" not in given and fields["verified"].any():
            fields["annotators"] = replace(given["annotators"], measure="accuracy")
    return cast(AnyResult, Record.kinds[f"{task.title()}Result"](**fields))


def _review_fields(given: dict[str, Any]) -> dict[str, Any]:
    """Format 1 holds no answers and no order of review. Before format 4, only corrections stand out for a recheck."""
    present = given["present"]
    found = {"verified": (verified := given.get("verified", torch.zeros_like(present)))}
    if "_review_order" not in given:
        rows = present.to(CPU).nonzero()[:, 0]
        found["_review_order"] = rows[row_draws(rows, 0).argsort()].to(present.device)
    if "_recheck_order" not in given:
        found["_recheck_order"] = verified.nonzero()[:, 0][given["confidence"][verified].argsort(stable=True)]
    if "_alternative_index" not in given:
        found["_alternative_index"] = label_models.alternatives(
            given["given_index"], given["suggested_index"], given["transition"]
        )
    return found


def pickled_estimator(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, with defaults for the parameters that came later. A classifier lost one."""
    defaults = vars(kind())
    return defaults | {name: value for name, value in state.items() if name in defaults or name != "schedule"}
