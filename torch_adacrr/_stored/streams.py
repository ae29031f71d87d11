"""The states and pickles of trainers and callbacks before format 7, in today's form."""

from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch

from .._core.numerics import CPU
from .._loop.options import Options
from .._stream.epochs import EpochFilter, unpacked_masks
from .._stream.filter import Filter, LastFit
from .._stream.judges import hard_labels, own_verdicts
from .._stream.sample import StoredRows
from .._stream.steps import StepFilter
from .._trainer.updates import ROWS_PER_WEIGHT, Updates
from . import format as storage
from .results import decode_result

_FLAGS = ("offered", "offered_at_fit", "surprise", "rejections", "outdated", "numbers_clash", "cautious")
# The whole filter of each older trainer that was unpickled, in case a callback is about to be that holds it.
_FILTERS: WeakKeyDictionary[object, Any] = WeakKeyDictionary()


def trainer_state(state: dict[str, Any], task: str) -> dict[str, Any]:
    """Return a trainer's state in today's format. `task` is the trainer's own, for a state that does not show one."""
    storage.check_version(state, "`state`")
    if state["format_version"] >= 7:
        return state
    own = state.get("filter") and _filter(StepFilter, state["filter"])
    if "updates" in state:
        updates = {name: value for name, value in state["updates"].items() if name != "whitening"}
        # The next step finds the columns' scales again. It solves for the stored rows only if it would have before.
        revision = state["filter"]["revision"] if own else 0
        if own:
            own.revision, own.overruled = revision + 1, revision
        task = state["task"]
    else:  # these kept no rows of real targets, so their head stands in for the rows that it saw
        memories = state.get("memories", ())
        task = own.task if own else "regression" if memories else task if state["classes"] is None else "classification"
        rows = max((memory["size"] + memory["unseen"] for memory in memories), default=state.get("fitted_rows"))
        stored, found = own.offered if own else 0, Updates()
        if state["weight"] is not None:
            # Formats 1 to 3 do not say. The head is taken to have seen enough rows for each weight.
            rows = stored + int(ROWS_PER_WEIGHT * state["weight"].shape[1] if rows is None else rows)
            found = Updates(stepped=rows).standing_in((state["weight"], state["bias"]), rows, stored, None)
        updates = storage.plain(found)
    d0 = None if state["d0"] is None else state["d0"].flatten()
    state = state | {"columns": [None] * 3}
    return state | {"task": task, "d0": d0, "updates": updates, "filter": own and own.state(keep_rows=True)}


def callback_state(state: dict[str, Any]) -> dict[str, Any]:
    storage.check_version(state, "The checkpoint")
    if state["format_version"] >= 7:
        return state
    if (old := state["memory"]) is None:
        return {"memory": None, "tally": None}
    own = cast(EpochFilter, _filter(EpochFilter, old))
    if "dense" in old:
        pictures, own.dense, own.suspects = old["dense"]["pictures"], True, type(own.suspects)()
        own.masks = unpacked_masks(old["dense"]["masks"], [(number, shape) for number, _, shape in pictures])
        if own.fit is not None:
            own.note_stored(own.fit.numbers, own_verdicts(own.fit.result, own.fit.classes)[0].amax(1), first=True)
        shares = [np.count_nonzero(~own.masks[number]) / max(labelled, 1) for number, labelled, _ in pictures]
        numbers = torch.tensor(list(own.masks), dtype=torch.int64, device=CPU)
        own.suspects.note(numbers, torch.tensor(shares, dtype=torch.float32, device=CPU))
    return {"memory": own.state(keep_rows=True), "tally": None}


def repaired_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    states = checkpoint["callbacks"].items()
    own = {key: storage.plain(state) for key, state in states if state.keys() == {"format_version", "memory"}}
    return checkpoint | {"callbacks": checkpoint["callbacks"] | own}


def _filter(kind: type[Filter], state: dict[str, Any]) -> Filter:
    state = storage.with_float64(state)
    own = kind(*storage.plain(list(state["settings"].values()))[:3], Options())  # type: ignore[call-arg]
    own.offered_at_fit = int(state.get("next_fit", 0) / 3)
    vars(own).update(storage.plain({name: state[name] for name in (*_FLAGS, "holds_mixed") if name in state}))
    if (rows := state["rows"]) is not None:
        keys, numbers, X, y = (rows[name].to(CPU) for name in ("keys", "numbers", "X", "y"))
        arrivals, clock, _ = state.get("arrivals", ({}, 0, 0))
        seen = keys.new_tensor([arrivals.get(key, place) for place, key in enumerate(keys.tolist())])
        kept = keys.new_zeros(len(y), 1 if own.task == "classification" else y.shape[1]).float()
        rows = StoredRows(
            keys, numbers, X, y, torch.ones_like(kept[:, 0]), kept, hard_labels(y, own.task).clone(), seen, seen
        )
        own.sample.use(rows := rows.take(keys.argsort()))
        own.sample.clock = own.sample.merged_at = own.clock_at_fit = max(clock, len(keys))
        own.sample.admitted, own.numbered = len(keys), bool((numbers >= 0).any())
    if "flagged_rows" in state:  # the suspects outside the sample. Their scores only ranked them
        scores = state["flagged_suspicion"].to(CPU).float()
        scores = scores.exp() if own.task == "regression" else -(-2 * scores).log()
        own.suspects.note(state["flagged_rows"].to(CPU), scores.clamp(min=1e-30))
    if (saved := state["opinion"]) is not None:
        result = decode_result(saved["result"], "The checkpoint").to(CPU)
        classes, numbers = result.classes.long() if own.task == "classification" else None, saved["numbers"].to(CPU)
        suspicion, suggested = own_verdicts(result, classes)
        own.use(LastFit.of(result, numbers, classes))
        own.note_stored(numbers, suspicion.amax(1), first=True)
        if rows is not None and not own.outdated:
            places, known = own.sample.find(saved["keys"].to(CPU))
            rows.suspicion[places[known]], rows.suggested[places[known]] = suspicion[known], suggested[known]
            own.admitted_at_fit = int(known.sum())
    return own


def pickled_trainer(trainer: object, pickled: dict[str, Any]) -> dict[str, Any]:
    """Return what a trainer pickles today. Older ones pickled their attributes."""
    if "arguments" in pickled:
        return pickled
    options = {name: value for name, value in vars(pickled["_options"]).items() if name != "max_iter"}
    memory, layer = pickled.get("_memory", pickled.get("_memory_size")), pickled["head"]
    arguments = options | {name: pickled[name] for name in ("head", "task", "mask_fn") if name in pickled}
    weight, bias = pickled["_own"] or (None, None)
    if layer is not None:
        weight = layer.weight.detach()
        bias = weight.new_zeros(len(weight)) if layer.bias is None else layer.bias.detach()
    state = {"format_version": 5, "weight": weight, "bias": bias, "fitted_rows": pickled.get("_fitted_rows")}
    state |= {name: pickled[f"_{name}"] for name in ("classes", "steps", "d0")}
    state |= {"memories": [own._asdict() for own in pickled.get("_memories", ())]}
    state |= {"filter": pickled.get("_filter") and _filter_state(pickled["_filter"])}
    _FILTERS[trainer] = state["filter"]
    if "_updates" in pickled:
        state |= {"task": pickled["_task"], "updates": storage.plain(pickled["_updates"])}
    return {"arguments": arguments | {"memory": "auto" if memory is None else memory}, "state": state}


def pickled_callback(pickled: dict[str, Any]) -> dict[str, Any]:
    if "arguments" in pickled:
        return pickled
    own = pickled.get("_filter") or pickled.get("_memory")
    memory: Any = own and _filter_state(own)
    if (trainer := pickled.get("_trainer")) is not None:  # version 0.4 held its filter in a trainer
        memory = _FILTERS.pop(trainer, None)
    if (pictures := pickled.get("_pictures")) is not None:
        bits = np.concatenate([np.zeros(0, bool), *(picture[0].ravel() for picture in pictures.known.values())])
        listed = [(number, picture[1], picture[0].shape) for number, picture in pictures.known.items()]
        memory["dense"] = {"pictures": listed, "masks": torch.from_numpy(np.packbits(bits))}
    names = ("head", "labels", "indices", "task", "seed", "verified", "device", "relabel", "outliers", "ignore_index")
    arguments = {name: pickled[name] for name in names if name in pickled}
    if arguments.get("ignore_index") == -100:  # the default then, which real targets did not heed
        del arguments["ignore_index"]
    rest = {"name": pickled["_name"], "restored": pickled["_restored"], "transfer": (0, "")}
    return rest | {"arguments": arguments, "state": {"format_version": 5, "memory": memory}}


def _filter_state(own: Any) -> dict[str, Any]:
    """Return what the pickled filter would have put in a checkpoint."""
    found, fit, reservoir = vars(own), getattr(own, "opinion", None) or vars(own).get("fit"), vars(own.reservoir)
    state = {name: found[name] for name in (*_FLAGS, "next_fit", "revision") if name in found}
    state["settings"] = found.get("settings") or {name: found[name] for name in ("task", "features", "outputs")}
    state["rows"] = None
    if parts := reservoir["parts"]:
        columns = [torch.cat([part.to(CPU) for part in column]) for column in zip(*parts, strict=True)]
        first = np.sort(np.unique(columns[0].numpy(), return_index=True)[1])
        state["rows"] = {name: own[first] for name, own in zip(("keys", "numbers", "X", "y"), columns, strict=True)}
    state["holds_mixed"] = reservoir.get("holds_mixed", False)
    state["arrivals"] = reservoir.get("arrivals", {}), reservoir.get("clock", 0), 0
    result = fit and storage.encode_result(fit.result.task, vars(fit.result))
    state["opinion"] = fit and {"result": result, "keys": fit.keys, "numbers": fit.numbers}
    if "outside" in found or "flagged" in found:
        flagged = own.outside.flagged | own.outside.changes if "outside" in found else own.flagged | own.rejudged
        flagged = {row: value for row, value in flagged.items() if value is not None}
        state["flagged_rows"] = torch.tensor(list(flagged), dtype=torch.int64, device=CPU)
        state["flagged_suspicion"] = torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU)
    return state
