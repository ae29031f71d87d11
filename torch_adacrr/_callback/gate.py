"""The hooks on the head, for one call of `trainer.fit`: they read its inputs, and gate the gradient of its output."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from . import batches, steps
from .heads import LastLayer
from .memory import Memory

# Mixup may be drawn only now and then, so this many steps are checked for it.
CHECKED_STEPS = 32


class Gate:
    """`memory_for` returns the filter's memory, making it from the first batch's head, labels and row count."""

    def __init__(
        self, candidates: dict[str, nn.Linear], memory_for: Callable[[nn.Linear, Tensor, int], Memory], indexed: bool
    ) -> None:
        self.candidates, self.memory_for, self.indexed = candidates, memory_for, indexed
        self.hooks: list[RemovableHandle] = []
        self.last_layer = LastLayer()
        self.calls: dict[nn.Module, tuple[Tensor, Any, np.ndarray | None]] = {}  # features, node and factors
        self.steps = self.kept = self.dropped = 0

    def attach(self, y: Tensor, numbers: Tensor | None) -> None:
        """Hooks last one batch, so that the module can be pickled, copied or exported at any other time."""
        self.detach()
        self.y, self.numbers = y, numbers
        self.hooks = [
            layer.register_forward_hook(self._on_forward, with_kwargs=True) for layer in self.candidates.values()
        ]

    def detach(self) -> None:
        self.calls = {}
        while self.hooks:
            self.hooks.pop().remove()

    def before_backward(self, loss: Tensor) -> None:
        """In the first step, the head is picked from what the forward pass showed, and checked."""
        if self.steps or not self.calls:
            return
        if len(self.candidates) > 1:
            name = self.last_layer.name(list(self.candidates))
            head = self.candidates[name]
            self.candidates, self.last_layer = {name: head}, LastLayer()
            self._factors(head, self.calls[head][0])  # too late to mask, but its rows count
        for head in self.candidates.values():
            steps.check_last_layer(loss, self.calls[head][1])

    def end_step(self) -> None:
        called = bool(self.calls)
        self.detach()
        if not called and not self.steps:
            raise ValueError(
                f"`head` must be called, with gradients on, in training_step, but {list(self.candidates)} was not. Set "
                "head= to the layer that makes the predictions. If the module was compiled and run before this fit, "
                "the compiled code skips new hooks: call torch.compiler.reset() first, or compile only the backbone."
            )
        self.steps += len(self.candidates) == 1

    @torch.compiler.disable
    def _on_forward(self, head: nn.Linear, args: Any, kwargs: Any, output: Tensor) -> None:
        if not output.requires_grad:
            return
        features = args[0] if args else kwargs["input"]
        detached = features.detach()
        if len(self.candidates) > 1:
            self.last_layer.saw(
                next(name for name, layer in self.candidates.items() if layer is head), features, output
            )
            self.calls[head] = (detached, output.grad_fn, None)
            return
        if head in self.calls:
            steps.check_same_rows(self.calls[head][0], detached)
        else:
            self.calls[head] = (detached, output.grad_fn, self._factors(head, detached))
            if self.steps < CHECKED_STEPS and self.checkable is not None:
                logits, y = output.detach().flatten(0, -2), self.checkable.to(output.device)
                output.register_hook(lambda grad: steps.check_unmixed(logits, grad.flatten(0, -2), y))
        if (found := self.calls[head][2]) is not None:
            factors = torch.from_numpy(found.reshape(*output.shape[:-1], -1)).to(output)
            repair = self.y.is_floating_point()  # a NaN target has a NaN gradient, which no factor could zero
            output.register_hook(lambda grad: (grad.masked_fill(factors == 0, 0) if repair else grad) * factors)

    def _factors(self, head: nn.Linear, features: Tensor) -> np.ndarray | None:
        """What to multiply each row's gradient by, or `None` if it is 1 for all."""
        X = features if features.ndim == 2 else features.reshape(-1, head.in_features)
        memory = self.memory_for(head, self.y, len(X))
        y, ignored = batches.as_targets(self.y, len(X), head.out_features, memory.task)
        hard_labels = memory.task == "multilabel" or not y.is_floating_point()
        self.checkable = y if hard_labels and ignored is None else None
        by_number = self.indexed and self.numbers is not None and self.numbers.numel() == len(X)
        numbers = None if self.numbers is None else batches.as_numbers(self.numbers, len(X))
        if ignored is not None:
            X, y, numbers = X[~ignored], y[~ignored], None if numbers is None else numbers[~ignored]

        mask = memory.verdicts(X, y, numbers, by_number) if len(y) else np.ones((0, 1), bool)
        kept = int(np.count_nonzero(mask))
        self.kept, self.dropped = self.kept + kept, self.dropped + mask.size - kept
        if kept == mask.size:
            return None
        factors = mask * (len(mask) / (max(kept, 1) if mask.shape[1] == 1 else mask.sum(0).clip(min=1)))
        if ignored is not None:
            factors, judged = np.ones((len(ignored), 1)), factors
            factors[~ignored] = judged
        return factors
