"""The hooks on the heads, for one call of `trainer.fit`: they read the inputs, and gate the gradient of the outputs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._core.numerics import converted
from .._core.warnings import FitWarning, warn
from .._inputs.batch_labels import misaligned
from .._inputs.task import IGNORED_LABEL
from . import guesses
from .batches import LinedUp, line_up
from .heads import LastLayers
from .relabel import LabelCopy

# Mixup may be drawn only now and then, so this many steps are checked for it.
CHECKED_STEPS = 32
TRAINED_BACKBONE = (
    "The head's inputs need gradients, so the layers before it learn from the labels. They learn the wrong ones too, "
    "and hide them from the filter. Freeze those layers, or detach the head's inputs, for the verdicts to hold."
)
# From a head, a batch and whether the head trains its inputs, to the batch's mask and the labels to train under.
Judge = Callable[[nn.Linear, LinedUp, bool], tuple[np.ndarray, np.ndarray | None]]


class Gate:
    """Hooks last one batch, so that the module can be pickled, copied or exported at any other time.

    Unless they are `known`, the heads are picked from the `candidates` by what the first forward pass shows.
    """

    def __init__(self, candidates: dict[str, nn.Linear], known: bool, judge: Judge) -> None:
        self.heads, self.judge = candidates, judge
        self.last_layers = None if known or len(candidates) == 1 else LastLayers()
        self.hooks: list[RemovableHandle] = []
        self.labels: LabelCopy | None = None
        self.guessed: dict[str, bool] = {}  # each message, and whether it was given
        self.stacked = self.checked_relabelling = False
        self.steps = self.kept = self.dropped = 0
        self.detach()

    def attach(self, y: Tensor, numbers: Tensor | None, labels: LabelCopy | None, as_given: bool) -> None:
        """`as_given` says that no filter changes the labels, so that the gradient can be held against them."""
        self.y, self.numbers, self.labels, self.as_given = y, numbers, labels, as_given
        self.hooks = [head.register_forward_hook(self._on_forward, with_kwargs=True) for head in self.heads.values()]

    def detach(self) -> None:
        if self.labels is not None:
            self.labels.restore()
        self.labels = None
        self.features: Tensor | None = None  # of the call that was judged
        self.factors: Tensor | None = None
        self.nodes: dict[nn.Module, Any] = {}  # each head's first output in the graph
        self.refusal: ValueError | None = None
        while self.hooks:
            self.hooks.pop().remove()

    def before_backward(self, loss: Tensor) -> None:
        if self.last_layers is not None and self.last_layers.calls:
            watched, self.last_layers = self.last_layers, None
            self.heads = {name: self.heads[name] for name in watched.heads()}
            for name, head in self.heads.items():
                self._gate(head, *watched.calls[name], in_time=False)
        if not self.steps and any(guesses.feeds_more_weights(loss, node) for node in self.nodes.values()):
            self._guess(guesses.MORE_WEIGHTS)

    def end_step(self) -> None:
        attached, called, refusal = bool(self.hooks), bool(self.nodes) or self.last_layers is not None, self.refusal
        watched = self.last_layers is not None and bool(self.last_layers.calls)
        self.detach()
        if refusal is not None and not called:
            raise refusal
        if attached and not self.steps and not (watched or (called and self.last_layers is None)):
            raise ValueError(
                f"`head` must be called, with gradients on, in training_step, but {list(self.heads)} was not. Set "
                "head= to the layer that makes the predictions. If the module was compiled and run before this fit, "
                "the compiled code skips new hooks: call torch.compiler.reset() first, or compile only the backbone."
            )
        if refusal is not None:
            self._guess(guesses.OTHER_ROWS)
        self.steps += attached and self.last_layers is None
        untold = [message for message, told in self.guessed.items() if not told]
        self.guessed |= dict.fromkeys(untold, True)
        warn(*map(FitWarning, untold))

    @torch.compiler.disable
    def _on_forward(self, head: nn.Linear, args: Any, kwargs: Any, output: Tensor) -> None:
        if not output.requires_grad:
            return
        features = args[0] if args else kwargs["input"]
        if self.last_layers is None:
            self._gate(head, features, output, in_time=True)
        else:
            self.last_layers.saw(next(name for name, layer in self.heads.items() if layer is head), features, output)

    def _gate(self, head: nn.Linear, features: Tensor, output: Tensor, in_time: bool) -> None:
        """Judge the step's first call that lines up with the labels. Other heads and views get the same mask."""
        if self.features is None:
            batch = line_up(features, self.y, self.numbers, head.out_features, self.stacked)
            if batch is None:
                self.refusal = misaligned(self.y, features.shape[:-1].numel(), head.out_features, "labels")
                return
            self.features, self.stacked = features.detach(), self.stacked or batch.copies is not None
            self.factors = self._factors(head, batch, features.requires_grad, output, self.labels if in_time else None)
        elif features.shape[:-1] != self.features.shape[:-1] or (
            head in self.nodes
            and features.shape == self.features.shape
            and not guesses.are_views(self.features, features)
        ):
            return self._guess(guesses.OTHER_ROWS)
        self.nodes.setdefault(head, output.grad_fn)
        if (factors := self.factors) is not None:
            repair = self.y.is_floating_point()  # a NaN target has a NaN gradient, which no factor could zero
            output.register_hook(lambda grad: (grad.masked_fill(factors == 0, 0) if repair else grad) * factors)

    def _factors(
        self, head: nn.Linear, batch: LinedUp, trains_inputs: bool, output: Tensor, labels: LabelCopy | None
    ) -> Tensor | None:
        """Change the `labels`, if any, and return what to multiply each row's gradient by. `None` is 1 for all."""
        if trains_inputs:
            self._guess(TRAINED_BACKBONE)
        mask, suggested = self.judge(head, batch, trains_inputs)
        copies = slice(None) if batch.copies is None else batch.copies
        given = batch.y[:, 0].float().numpy() if batch.y.is_floating_point() else batch.y.numpy()[:, 0]
        ignored = (given == IGNORED_LABEL) & (batch.y.shape[1] == 1)
        if guesses.MIXUP in self.guessed:
            mask, suggested = np.broadcast_to(~ignored[:, None], mask.shape), None
        kept = int(np.count_nonzero(mask[~ignored]))
        self.kept, self.dropped = self.kept + kept, self.dropped + mask[~ignored].size - kept

        if labels is not None and suggested is not None:
            self._relabel(labels, suggested if len(suggested) == len(labels.given) else suggested[copies], output)
            mask = mask | (suggested != given)[:, None]
        elif (
            self.steps < CHECKED_STEPS and head.out_features > 3 and not (batch.y.is_floating_point() or ignored.any())
        ):
            self._watch_for_mixup(output, batch.y[copies])
        if mask[~ignored].all():
            return None
        factors = mask * (np.count_nonzero(~ignored) / mask[~ignored].sum(0).clip(min=1))
        factors[ignored] = 1
        return converted(torch.from_numpy(factors[copies].reshape(*output.shape[:-1], -1)), output)

    def _relabel(self, labels: LabelCopy, new: np.ndarray, output: Tensor) -> None:
        old = labels.write(new)
        unnumbered = self.numbers is None and len(new) == output.shape[:-1].numel()
        if unnumbered and not self.checked_relabelling and (old != new).sum() > 2:
            self.checked_relabelling = True

            def check(gradient: Tensor) -> None:
                if guesses.follows_old_labels(gradient.reshape(len(old), -1), old, new):
                    self._guess(guesses.COPIED_LABELS)

            output.register_hook(check)

    def _watch_for_mixup(self, output: Tensor, y: Tensor) -> None:
        logits = output.detach().flatten(0, -2)

        def check(gradient: Tensor) -> None:
            if guesses.seems_mixed(logits, gradient.flatten(0, -2), y.long().to(logits.device)):
                self._guess(guesses.MIXUP)

        if self.as_given and y.shape[1] == 1:
            output.register_hook(check)

    def _guess(self, message: str) -> None:
        """Keep a warning for the end of the step. A gradient's hook may run in another thread."""
        self.guessed.setdefault(message, False)
