"""The memory of a callback that an older version pickled."""

from typing import Any

import torch

from .._core.numerics import CPU
from .._filter.reservoir import Seen
from .._filter.row_filter import RowFilter
from .._results import storage


def filter_state(memory: Any) -> dict[str, Any]:
    """Return what that version would have put in a checkpoint."""
    fit, parts = memory.fit, memory.reservoir.parts
    flagged = {row: value for row, value in (memory.flagged | memory.rejudged).items() if value is not None}
    result = fit and storage.encode(fit.result.task, vars(fit.result))
    return {
        "settings": memory.settings,
        "rows": Seen(*map(torch.cat, zip(*parts, strict=True)))._asdict() if parts else None,
        "opinion": fit and {"result": result, "keys": fit.keys, "numbers": fit.numbers},
        "offered": memory.offered,
        "next_fit": memory.next_fit,
        "flagged_rows": torch.tensor(list(flagged), dtype=torch.int64, device=CPU),
        "flagged_suspicion": torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU),
        "numbers_clash": memory.numbers_clash,
    }


def pickled_filter_state(own: RowFilter) -> dict[str, Any]:
    """Return the state of a filter that version 0.4 pickled, with its suspects outside the sample."""
    flagged = vars(own)["outside"].current()
    return own.state() | {
        "flagged_rows": torch.tensor(list(flagged), dtype=torch.int64, device=CPU),
        "flagged_suspicion": torch.tensor(list(flagged.values()), dtype=torch.float64, device=CPU),
    }
