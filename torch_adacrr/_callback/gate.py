"""The hooks on the head, for one call of `trainer.fit`: they read its inputs, and gate the gradient of its output."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._core.numerics import converted
from . import batches, steps
from .heads import LastLayer
from .memory import Memory
from .relabel import LabelCopy, follows_old_label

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
        self.labels: LabelCopy | None = None
        self.probed = False
        self.steps = self.kept = self.dropped = 0

    def attach(self, y: Tensor, numbers: Tensor | None, labels: LabelCopy | None, memory: Memory | None) -> None:
        """Hooks last one batch, so that the module can be pickled, copied or exported at any other time.

        With `labels` to change, those already known by row number are changed now, before the step can read them.
        """
        self.y, self.numbers, self.labels = y, numbers, labels
        self.relabelled: tuple[np.ndarray, np.ndarray] | None = None
        self.probing = labels is not None and numbers is None and not self.probed and len(self.candidates) == 1
        self.probed |= self.probing
        if labels is not None and memory is not None and numbers is not None and numbers.numel() == y.numel():
            labels.write(memory.known_labels(labels.values, batches.as_numbers(numbers, y.numel())))
        elif labels is not None and self.probing:
            # These stand only until the head is called. A loss that follows them could never be given new labels.
            labels.write(np.where(labels.values < 0, labels.values, labels.values == 0))
        self.hooks = [
            layer.register_forward_hook(self._on_forward, with_kwargs=True) for layer in self.candidates.values()
        ]

    def detach(self) -> None:
        if self.labels is not None:
            self.labels.restore()
        self.calls, self.labels = {}, None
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
            self._factors(head, self.calls[head][0], None)  # too late to mask, but its rows count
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
            self.calls[head] = (detached, output.grad_fn, self._factors(head, detached, self.labels))
            if self.relabelled is not None:
                output.register_hook(self._mask_unreached)
            if self.steps < CHECKED_STEPS and self.checkable is not None:
                logits, y = output.detach().flatten(0, -2), self.checkable.to(output.device)
                output.register_hook(lambda grad: steps.check_unmixed(logits, grad.flatten(0, -2), y))
        if (found := self.calls[head][2]) is not None:
            factors = converted(torch.from_numpy(found.reshape(*output.shape[:-1], -1)), output)
            repair = self.y.is_floating_point()  # a NaN target has a NaN gradient, which no factor could zero
            output.register_hook(lambda grad: (grad.masked_fill(factors == 0, 0) if repair else grad) * factors)

    def _mask_unreached(self, gradient: Tensor) -> Tensor:
        """Mask the rows whose new label came too late for the loss."""
        assert self.relabelled is not None
        old, new = self.relabelled
        unreached = follows_old_label(gradient.reshape(len(old), -1), old, new)
        if self.probing and 2 * int(unreached.sum()) > (old != new).sum():
            raise ValueError(
                "`indices` is needed with relabel=True here, got None. The step copies or converts the labels before "
                "it calls the head, and without row numbers the new labels are known only after that. Set indices=, or "
                "convert the labels after the call."
            )
        return gradient.masked_fill(unreached.view(*gradient.shape[:-1], 1), 0)

    def _factors(self, head: nn.Linear, features: Tensor, labels: LabelCopy | None) -> np.ndarray | None:
        """Change the `labels`, if any, and return what to multiply each row's gradient by. `None` is 1 for all."""
        X = features if features.ndim == 2 else features.reshape(-1, head.in_features)
        memory = self.memory_for(head, self.y, len(X))
        y, ignored = batches.as_targets(self.y, len(X), head.out_features, memory.task)
        if self.labels is not None and y.is_floating_point():
            found = "shares of classes" if memory.task == "classification" else f"the task {memory.task}"
            raise ValueError(f"`relabel` must be False unless each row has one class label, got True and {found}.")
        every_label = y
        hard_labels = memory.task == "multilabel" or not y.is_floating_point()
        self.checkable = y if hard_labels and ignored is None else None
        by_number = self.indexed and self.numbers is not None and self.numbers.numel() == len(X)
        numbers = None if self.numbers is None else batches.as_numbers(self.numbers, len(X))
        if ignored is not None:
            X, y, numbers = X[~ignored], y[~ignored], None if numbers is None else numbers[~ignored]

        mask, suggested = memory.verdicts(X, y, numbers, by_number) if len(y) else (np.ones((0, 1), bool), None)
        kept = int(np.count_nonzero(mask))
        self.kept, self.dropped = self.kept + kept, self.dropped + mask.size - kept
        if labels is not None:
            given = y.numpy()[:, 0]
            wanted = memory.with_answers(
                given if suggested is None else np.where(mask[:, 0], given, suggested), numbers
            )
            new = every_label.numpy()[:, 0].copy()
            new[slice(None) if ignored is None else ~ignored] = wanted
            old, mask = labels.write(new), mask | (wanted != given)[:, None]
            self.relabelled, kept = (old, new) if (old != new).any() else None, int(np.count_nonzero(mask))
            if self.checkable is not None and (wanted != given).any():
                self.checkable = None
        if kept == mask.size:
            return None
        factors = mask * (len(mask) / (max(kept, 1) if mask.shape[1] == 1 else mask.sum(0).clip(min=1)))
        if ignored is not None:
            factors, judged = np.ones((len(ignored), 1)), factors
            factors[~ignored] = judged
        return factors
