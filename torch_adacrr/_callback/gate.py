"""The hooks on the head, for one call of `trainer.fit`: they read its inputs, and gate the gradient of its output."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from . import batches
from .heads import LastLayer
from .memory import Memory


class Gate:
    """`memory_for` returns the filter's memory, making it from the first batch's head, labels and row count."""

    def __init__(
        self,
        candidates: dict[str, nn.Linear],
        memory_for: Callable[[nn.Linear, Tensor, int], Memory],
        indexed: bool,
        dataset_size: int,
    ) -> None:
        self.candidates, self.memory_for, self.indexed, self.dataset_size = (
            candidates,
            memory_for,
            indexed,
            dataset_size,
        )
        self.hooks: list[RemovableHandle] = []
        self.last_layer = LastLayer()
        self.first_calls: dict[str, tuple[nn.Linear, Tensor, Tensor, Tensor | None]] = {}
        self.head_seen = self.first_epoch = False
        self.kept = self.dropped = 0

    def attach(self, y: Tensor, numbers: Tensor | None, first_epoch: bool) -> None:
        """Hooks last one batch, so that the module can be pickled, copied or exported at any other time."""
        self.first_epoch = first_epoch
        self.hooks = [
            layer.register_forward_hook(functools.partial(self._on_forward, name, y, numbers), with_kwargs=True)
            for name, layer in self.candidates.items()
        ]

    def detach(self) -> None:
        while self.hooks:
            self.hooks.pop().remove()

    def confirm_head(self) -> None:
        """After a batch, the head must be known, and must have been seen."""
        if len(self.candidates) > 1:
            name = self.last_layer.name(list(self.candidates))
            self.candidates = {name: self.candidates[name]}
            self._factors(*self.first_calls[name])  # too late to mask, but its rows count
            self.last_layer, self.first_calls = LastLayer(), {}
        if not self.head_seen:
            raise ValueError(
                f"`head` must be called, with gradients on, in training_step, but {list(self.candidates)} was not. "
                "Set head= to the layer that makes the predictions."
            )

    @torch.compiler.disable
    def _on_forward(
        self, name: str, y: Tensor, numbers: Tensor | None, head: nn.Linear, args: Any, kwargs: Any, output: Tensor
    ) -> None:
        if not output.requires_grad:
            return
        features = args[0] if args else kwargs["input"]
        if len(self.candidates) > 1:
            self.last_layer.saw(name, features, output)
            self.first_calls[name] = (head, features.detach(), y, numbers)
        elif (factors := self._factors(head, features.detach(), y, numbers)) is not None:
            factors = factors.to(output).view(*output.shape[:-1], -1)
            # A NaN target has a NaN gradient, which no factor could zero.
            repair = y.is_floating_point()
            output.register_hook(lambda grad: (grad.masked_fill(factors == 0, 0) if repair else grad) * factors)

    def _factors(self, head: nn.Linear, features: Tensor, y: Tensor, numbers: Tensor | None) -> Tensor | None:
        """What to multiply each row's gradient by, or `None` if it is 1 for all."""
        X = features.reshape(-1, head.in_features)
        memory, self.head_seen = self.memory_for(head, y, len(X)), True
        y, ignored = batches.as_targets(y, len(X), head.out_features, memory.task)
        by_number = self.indexed and numbers is not None and numbers.numel() == len(X)
        numbers = None if numbers is None else batches.as_numbers(numbers, len(X))
        if ignored is not None:
            X, y, numbers = X[~ignored.to(X.device)], y[~ignored], None if numbers is None else numbers[~ignored]

        # Features that change between epochs make old rows look new, so only one data set's worth is let in.
        admit = by_number or self.first_epoch or memory.offered < self.dataset_size or memory.opinion is None
        mask = memory.verdicts(X, y, numbers, by_number, admit) if len(y) else None
        mask = y.isfinite() if mask is None else mask

        kept = int(mask.count_nonzero())
        self.kept, self.dropped = self.kept + kept, self.dropped + mask.numel() - kept
        if kept == mask.numel():
            return None
        factors = mask * (len(mask) / (max(kept, 1) if mask.shape[1] == 1 else mask.sum(0).clamp(min=1)))
        if ignored is None:
            return factors
        return factors.new_ones(len(ignored), 1).masked_scatter_(~ignored[:, None], factors)
