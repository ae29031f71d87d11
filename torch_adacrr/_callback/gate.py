"""The hooks on the heads, for one call of `trainer.fit`: they read the inputs, and gate the gradient of the outputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._core.numerics import constant, on_host, plain_numerics
from .._core.warnings import FitWarning, warn
from .._inputs.batch_labels import FOR_PAIRS, BatchLabels, misaligned
from .._stream.filter import BatchVerdicts
from . import guesses
from .batches import LinedUp, line_up
from .heads import LastLayers, Layer, channels_last, sizes_of
from .relabel import LabelCopy
from .tally import Tally

# The loss is checked for mixup in this many steps, and then once in as many.
CHECKED_STEPS = 32
# Other targets can look mixed by chance. So it takes this many steps that do, and one that does not takes back a third.
MIXED_STEPS = 3
TRAINED_BACKBONE = (
    "The head's inputs need gradients, so the layers before it learn from the labels. They learn the wrong ones too, "
    "and hide them from the filter. Freeze those layers, or detach the head's inputs, for the verdicts to hold."
)


class Decision(NamedTuple):
    verdicts: BatchVerdicts
    suggested: Tensor | None  # with `relabel`, the labels to train under, or -1
    labels: BatchLabels  # as the filter read them
    task: str


# It takes a head, a batch and whether the head trains its inputs.
Decide = Callable[[Layer, LinedUp, bool], Decision]


class Gate:
    """Hooks last one batch, so that the module can be pickled, copied or exported at any other time.

    Unless they are `known`, the heads are picked from the `candidates`, each in the first pass that calls it.

    Attributes:
        steps: How many batches have called a head. What cannot be handled is an error only in the first.
    """

    def __init__(self, candidates: dict[str, Layer], known: bool, judge: Decide, manual: bool, tally: Tally) -> None:
        known = known or len(candidates) == 1
        self.heads, self.undecided = (candidates, {}) if known else ({}, candidates)
        self.judge, self.manual, self.uncalled = judge, manual, dict(candidates)
        self.hooks: list[RemovableHandle] = []
        self.labels: LabelCopy | None = None
        self.guessed: dict[str, bool] = {}  # each message, and whether it was given
        self.layout: str | None = None
        self.ignored: int | None = None  # a class that the loss has just been seen to skip
        self.relabelling_checks, self.mixed_steps, self.steps, self.tally = 0, 0.0, 0, tally
        self.detach()

    def attach(self, y: Tensor, numbers: Tensor | None, labels: LabelCopy | None, as_given: Any) -> None:
        """`as_given` is the batch's own tensor of labels, unless a filter changes them."""
        self.y, self.numbers, self.labels, self.as_given = y, numbers, labels, as_given
        layers = (self.heads | self.undecided).values()
        self.hooks = [layer.register_forward_hook(self._on_forward, with_kwargs=True) for layer in layers]

    def refuse(self, error: Exception) -> None:
        """Raise on the first batch. Later, warn once, and let training go on."""
        if not self.steps:
            raise error
        if not any(message.startswith(guesses.UNFILTERED_BATCH[:40]) for message in self.guessed):
            self._guess(guesses.UNFILTERED_BATCH.format(error=error))

    def detach(self) -> None:
        if self.labels is not None:
            self.labels.restore()
        self.labels = None
        self.features: Tensor | None = None  # of the call that was judged
        self.factors: Tensor | None = None
        self.kept: Tensor | None = None  # for real targets, beside one factor for each output
        self.nodes: dict[nn.Module, Any] = {}  # each head's first output in the graph
        self.refusal: ValueError | None = None
        self.gradients: list[Tensor] = []  # of the first step's outputs, if the head has only one
        self.watched = LastLayers()
        while self.hooks:
            self.hooks.pop().remove()

    def before_backward(self, loss: Tensor) -> None:
        if self.watched.calls:
            self._decide(self.watched)
            self.watched = LastLayers()
        if not self.nodes or (self.steps >= CHECKED_STEPS and self.steps % CHECKED_STEPS):
            return
        if not self.steps and guesses.feeds_more_weights(loss, list(self.nodes.values())):
            self._guess(guesses.MORE_WEIGHTS)
        if self.as_given is not None and len(self.y) >= 8 and self.features.ndim == 2:  # type: ignore[union-attr]
            read = guesses.constants_read(loss, list(self.nodes.values()), len(self.y))
            others = [own for own in read if own is not self.as_given]
            y, *others = on_host(self.y, *others) if others else [self.y]
            mixed = any(guesses.seems_mixed(own, y) for own in others)
            self.mixed_steps = max(self.mixed_steps + (1 if mixed else -1 / 3), 0)
            if self.mixed_steps >= MIXED_STEPS:
                self._guess(guesses.MIXUP)
        elif self.labels is not None and self.relabelling_checks in (1, 2, 4, 8):
            read = guesses.constants_read(loss, list(self.nodes.values()), len(self.y))
            old, new, *read = (own.flatten() for own in on_host(self.labels.original, self.labels.copy, *read))
            if not any(own.equal(new.to(own)) for own in read) and any(own.equal(old.to(own)) for own in read):
                self._guess(guesses.COPIED_LABELS)

    def after_backward(self) -> None:
        """A layer that learns without being called has its weights used directly, where no hook can reach."""
        shapes = {sizes_of(head) for head in self.heads.values()} if self.uncalled else ()
        for name, layer in self.uncalled.items():
            if layer.weight.grad is not None and sizes_of(layer) in shapes:
                self._guess(guesses.UNFILTERED_HEAD.format(name=name))

    def end_step(self) -> None:
        attached, called, refusal, watched = bool(self.hooks), bool(self.nodes), self.refusal, bool(self.watched.calls)
        sees_no_pairs = bool(self.gradients) and guesses.compares_rows(self.gradients, len(self.y))
        self.detach()
        if sees_no_pairs:
            raise ValueError(f"`head` must give one output for each label, got rewards that are compared.{FOR_PAIRS}")
        if refusal is not None and not called:
            self.refuse(refusal)
        elif refusal is not None:
            self._guess(guesses.OTHER_ROWS)
        # Under manual optimisation a head may train only in some batches.
        if attached and not (self.steps or watched or called or self.manual):
            raise ValueError(
                f"`head` must be called, with gradients on, in training_step, but {list(self.heads | self.undecided)} "
                "was not. Set head= to the layer that makes the predictions. If the module was compiled and run before "
                "this fit, the compiled code skips new hooks: call torch.compiler.reset() first, or compile only the "
                "backbone."
            )
        self.steps += called
        untold = [message for message, told in self.guessed.items() if not told]
        self.guessed |= dict.fromkeys(untold, True)
        warn(*map(FitWarning, untold))

    def _decide(self, watched: LastLayers) -> None:
        """Take the last layers of this pass for heads. After the first pass, those must be like the earlier heads."""
        first = [] if self.heads else watched.heads(self.undecided)
        for name in watched.last():
            layer, (features, output) = self.undecided[name], watched.calls[name]
            alike = any(sizes_of(layer) == sizes_of(head) for head in self.heads.values())
            same_rows = self.features is None or guesses.are_views(self.features, channels_last(layer, features))
            if name in first or (alike and same_rows):
                self.heads[name] = layer
                self._gate(name, features, output, in_time=False)
            else:
                self._guess(guesses.UNFILTERED_HEAD.format(name=name))
        self.undecided = {name: layer for name, layer in self.undecided.items() if name not in watched.calls}

    @torch.compiler.disable
    def _on_forward(self, layer: Layer, args: Any, kwargs: Any, output: Tensor) -> None:
        name = next((name for name, own in (self.heads | self.undecided).items() if own is layer), None)
        if name is None or not output.requires_grad:
            return
        features = args[0] if args else kwargs["input"]
        self.uncalled.pop(name, None)
        if name in self.heads:
            self._gate(name, features, output, in_time=True)
        else:
            self.watched.saw(name, features, output)

    def _gate(self, name: str, features: Tensor, output: Tensor, in_time: bool) -> None:
        """Judge the step's first call that lines up with the labels. Other heads and views get the same mask."""
        head = self.heads[name]
        features = channels_last(head, features)
        if not self.steps and sizes_of(head)[0] == 1:
            output.register_hook(self.gradients.append)
        if self.features is None:
            try:
                self._judge_call(head, features, output, self.labels if in_time else None)
            except (ValueError, TypeError) as error:
                self.features = features.detach()
                return self.refuse(error)
            if self.features is None:
                return None
        elif features.shape[:-1] != self.features.shape[:-1] or (
            head in self.nodes
            and features.shape == self.features.shape
            and not guesses.are_views(self.features, features)
        ):
            return self._guess(guesses.OTHER_ROWS if head in self.nodes else guesses.UNFILTERED_HEAD.format(name=name))
        self.nodes.setdefault(head, output.grad_fn)
        if self.factors is not None:
            factors, kept = (
                part if part is None or isinstance(head, nn.Linear) else part.movedim(-1, 1)
                for part in (self.factors, self.kept)
            )
            zero = constant(0.0, output.device)

            def scaled(gradient: Tensor, factors: Any = factors) -> Tensor:
                # A NaN target has a NaN gradient, which no factor could zero.
                return ((gradient if kept is None else gradient.where(kept, zero)) * factors).to(gradient.dtype)

            output.register_hook(scaled)
        return None

    def _judge_call(self, head: Layer, features: Tensor, output: Tensor, copy: LabelCopy | None) -> None:
        """Change the labels in the `copy`, if any, and find what to multiply each row's gradient by."""
        outputs, logits = sizes_of(head)[0], channels_last(head, output.detach())
        batch = line_up(features, self.y, self.numbers, outputs, not isinstance(head, nn.Linear), self.layout)
        if batch is None:
            self.refusal = misaligned(self.y, features.shape[:-1].numel(), outputs, "labels")
            return
        self.layout = self.layout or (batch.layout if len(batch.y) > 1 else None)
        if features.requires_grad:
            self._guess(TRAINED_BACKBONE)
        with plain_numerics():
            verdicts, suggested, (y, labelled, _), task = self.judge(head, batch, features.requires_grad)
            self.features, rows, mask, counts = features.detach(), logits.shape[:-1], verdicts.mask, verdicts.counts
            first_view = logits.flatten(0, -2)[:: rows.numel() // len(y) if batch.layout == "interleaved" else 1]
            self.tally.add(first_view[: len(y)], y, task, mask, counts)
            if copy is not None and suggested is not None:
                copy.write(suggested if len(y) == len(copy.given) else batch.for_every_view(suggested, rows.numel()))
                self.relabelling_checks += verdicts.is_judged and self.numbers is None
                mask = labelled & (mask | (suggested != y))
                counts = torch.stack([labelled, mask]).sum(1)
            # The kept rows make up for the masked ones. A row with no label is left to the user's loss.
            scale = counts[0] / counts[1].clamp(min=1)
            factors = mask if task == "regression" else (mask * scale).where(labelled, constant(1.0, mask.device))
            factors = batch.for_every_view(factors, rows.numel()).view(*rows, -1)
            self.factors, self.kept = (
                (scale.view(*[1] * len(rows), -1), factors) if task == "regression" else (factors, None)
            )
        if self.steps < 2 and not batch.y.is_floating_point() and batch.y.shape[1] == 1 < outputs:
            self._watch_for_ignored_class(head, output, batch.for_every_view(batch.y, rows.numel()))

    def _watch_for_ignored_class(self, head: Layer, output: Tensor, given: Tensor) -> None:
        logits = output.detach()

        def check(gradient: Tensor) -> None:
            rows = (channels_last(head, part).flatten(0, -2) for part in (logits, gradient))
            self.ignored = guesses.class_without_gradient(*rows, given)  # type: ignore[call-arg]

        output.register_hook(check)

    def _guess(self, message: str) -> None:
        """Keep a warning for the end of the step. A gradient's hook may run in another thread."""
        self.guessed.setdefault(message, False)
