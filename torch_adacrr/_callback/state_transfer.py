"""Under `ddp_spawn` the callback runs in child processes. A temporary file takes its state back to the main one."""

import multiprocessing
import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

from .._stored import format as storage


class StateTransfer:
    def __init__(self) -> None:
        self.owner, self.path = os.getpid(), Path(tempfile.gettempdir()) / f"torch_adacrr-{uuid.uuid4().hex}.pt"
        weakref.finalize(self, _remove, self.owner, self.path)

    def address(self) -> tuple[int, str]:
        """Return what a copy in a child needs. One that was unpickled long after its owner ended starts anew."""
        if os.getpid() != self.owner and not self.in_child:
            StateTransfer.__init__(self)
        return self.owner, str(self.path)

    def follow(self, owner: int, path: str) -> None:
        """Send to this address. A copy within its owner keeps a file of its own."""
        if owner != os.getpid():
            self.owner, self.path = owner, Path(path)

    @property
    def in_child(self) -> bool:
        parent = multiprocessing.parent_process()
        return parent is not None and parent.pid == self.owner

    def send(self, state: dict[str, Any]) -> None:
        storage.write(state, self.path)

    def receive(self) -> dict[str, Any] | None:
        if os.getpid() != self.owner or not self.path.exists():
            return None
        state = storage.read(self.path)
        self.path.unlink()
        return state


def _remove(owner: int, path: Path) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
