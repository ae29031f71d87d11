"""Run every public entry on a device, and compare what it gives with the CPU's answer.

python -m tests.devices cuda          a real device, by its name in torch
python -m tests.devices mock-cuda     the stand-in; also mock-deterministic, mock-default and mock-mps
"""

import contextlib
import sys
import traceback
import warnings

import torch

from .entries import ENTRIES

# With the device as torch's default, a user's own Lightning loop and loaders change too.
UNDER_A_DEFAULT_DEVICE = ("classes", "verified rows", "votes", "regression", "from the CPU", "a loader")


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def settings(name):
    """Return the device, the context to run in, and the names of the entries."""
    if not name.startswith("mock-"):
        return torch.empty(0, device=name).device, contextlib.nullcontext, ENTRIES
    from .stand_in import DEVICE, as_mps

    contexts = {
        "cuda": contextlib.nullcontext,
        "deterministic": deterministic,
        "mps": as_mps,
        "default": lambda: DEVICE,
    }
    return DEVICE, contexts[name.removeprefix("mock-")], UNDER_A_DEFAULT_DEVICE if name == "mock-default" else ENTRIES


def compare(found, expected, device):
    """Another device rounds in its own way, so a few verdicts near the cut may differ."""
    for part, wanted in zip(found, expected, strict=True):
        assert part.device == device, f"a result is on {part.device}"
        if part.is_floating_point():
            assert (part.cpu() - wanted).norm() <= 0.05 * wanted.norm() + 1e-3, "the numbers differ from the CPU's"
        elif part.dtype == torch.bool:
            assert (part.cpu() == wanted).float().mean() > 0.97, "the verdicts differ from the CPU's"
        else:
            assert len(set(part.tolist()) ^ set(wanted.tolist())) <= 2 + len(wanted) / 10, "the rows differ"


def main(name):
    warnings.simplefilter("ignore")
    device, context, names = settings(name)
    failures = 0
    for entry in names:
        try:
            expected = ENTRIES[entry](torch.device("cpu"))
            with context():
                found = ENTRIES[entry](device)
            compare(found, expected, device)
            print(f"ok      {entry}")
        except Exception:
            failures += 1
            print(f"FAILED  {entry}\n{traceback.format_exc()}")
    print(f"{len(names) - failures} of {len(names)} entries agree with the CPU")
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
