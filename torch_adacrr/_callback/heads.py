"""Finding the head in a user's module."""

from typing import Any

from torch import Tensor, nn


def find_candidates(module: nn.Module, head: nn.Linear | str | None) -> dict[str, nn.Linear]:
    """The layers that may be the head, by name."""
    linears = {
        name: layer for name, layer in module.named_modules(remove_duplicate=False) if isinstance(layer, nn.Linear)
    }
    trainable = [name for name, layer in module.named_modules() if name in linears and layer.weight.requires_grad]
    if head is None:
        names = trainable
    else:
        names = [name for name, layer in linears.items() if head is layer or head == name][:1]
    if not names:
        raise ValueError(
            f"`head` must be an nn.Linear of the module, or its dotted name, got {head!r}. "
            f"Set head= to one of the trainable ones: {trainable or 'there are none'}."
        )
    return {name: linears[name] for name in names}


class LastLayer:
    """Watches one forward pass to see which of several layers feeds no other."""

    def __init__(self) -> None:
        self.outputs: dict[Any, str] = {}
        self.inner: set[str] = set()
        self.visited: set[Any] = set()

    def saw(self, name: str, features: Tensor, output: Tensor) -> None:
        pending: list[Any] = [features.grad_fn]
        while pending:
            node = pending.pop()
            if node is not None and node not in self.visited:
                self.visited.add(node)
                self.inner.add(self.outputs.get(node, ""))
                pending += [parent for parent, _ in node.next_functions]
        self.outputs[output.grad_fn] = name

    def name(self, candidates: list[str]) -> str:
        last = sorted(set(self.outputs.values()) - self.inner)
        if len(last) != 1:
            raise ValueError(
                f"`head` is in doubt: expected one last trainable nn.Linear, got {len(last)}. "
                f"Set head= to one of {last or candidates}."
            )
        return last[0]
