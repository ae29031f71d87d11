"""Finding the heads in a user's module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

Layer = nn.Linear | nn.Conv1d | nn.Conv2d
Heads = str | Layer | nn.ModuleList | Sequence[str | Layer] | None


def is_linear(layer: nn.Module) -> bool:
    """Return whether the layer is one linear map of each row, patch or token."""
    if isinstance(layer, nn.Conv1d | nn.Conv2d):
        is_padded = not isinstance(layer.padding, str) and any(layer.padding)
        return {*layer.kernel_size, *layer.stride, layer.groups} == {1} and not is_padded
    return isinstance(layer, nn.Linear)


def channels_last(layer: Layer, values: Tensor) -> Tensor:
    return values if isinstance(layer, nn.Linear) else values.movedim(1, -1)


def sizes_of(layer: Layer) -> tuple[int, int]:
    """Return the numbers of its outputs and of its features."""
    if isinstance(layer, nn.Linear):
        return layer.out_features, layer.in_features
    return layer.out_channels, layer.in_channels


def find_candidates(module: nn.Module, head: Heads) -> dict[str, Layer]:
    """Return the heads by name, or with `None` all the layers that may be one."""
    modules = dict(module.named_modules(remove_duplicate=False))
    linears: dict[str, Any] = {name: layer for name, layer in modules.items() if is_linear(layer)}
    trainable = [name for name, _ in module.named_modules() if name in linears and linears[name].weight.requires_grad]
    named: Any = modules.get(head, head) if isinstance(head, str) else head
    if isinstance(named, nn.ModuleDict):
        named = list(named.values())
    wanted = trainable if head is None else named if isinstance(named, list | tuple | nn.ModuleList) else [head]
    names = [next((name for name, layer in linears.items() if one is layer or one == name), None) for one in wanted]
    if not names or None in names:
        raise ValueError(
            f"`head` must be an nn.Linear or a 1 × 1 convolution of the module, its dotted name, or a list of those, "
            f"got {head!r}. Set head= to any of the trainable ones: {trainable or 'there are none'}."
        )
    heads = {name: linears[name] for name in names if name is not None}
    if head is not None and len({sizes_of(layer)[0] for layer in heads.values()}) > 1:
        sizes = {name: sizes_of(layer)[0] for name, layer in heads.items()}
        raise ValueError(f"`head` must list heads with the same outputs, got {sizes}. Give each task its own filter.")
    return heads


class LastLayers:
    """Watches one forward pass to see which of several layers feed no other."""

    def __init__(self) -> None:
        self.calls: dict[str, tuple[Tensor, Tensor]] = {}  # each layer's first features and output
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
        self.calls.setdefault(name, (features, output))

    def last(self) -> list[str]:
        return [name for name in self.calls if name not in self.inner]

    def heads(self, layers: dict[str, Layer]) -> list[str]:
        """Return the first pass's last layers, which must read the same features and have as many outputs.

        Beside an `nn.Linear`, a convolution is taken for the head of some other task.
        """
        last = [name for name in self.last() if isinstance(layers[name], nn.Linear)] or self.last()
        calls = [self.calls[name] for name in last]
        if not last or not all(torch.equal(X, calls[0][0]) and out.shape == calls[0][1].shape for X, out in calls[1:]):
            raise ValueError(
                f"`head` is in doubt: expected last trainable linear layers that read the same features and have "
                f"as many outputs, got {len(last)} that differ. Set head= to any of {sorted(last or self.calls)}."
            )
        return last
