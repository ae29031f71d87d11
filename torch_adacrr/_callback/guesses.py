"""Guesses at what the user's training step does. A guess may be wrong, so none stops training or drops a row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.batch_shares import kind_of

# The arguments under which autograd saves the targets of torch's losses, and of those written by hand.
SAVED = ("target", "self", "other", "index")
OTHER_ROWS = (
    "`head` seems to be called on other rows than the labelled ones too. The filter masks only its first call that "
    "lines up with the labels, and calls on other views of those rows. To be sure, make the other call with "
    "torch.nn.functional.linear(x, head.weight, head.bias), which the filter leaves alone."
)
MIXUP = (
    "The step seems to blend each row's label with another's, as mixup and CutMix do, so the head's inputs no longer "
    "match `labels`. From here on the filter masks nothing, and names no suspects. Mix in the loader's collate "
    "function, so that the batch holds the soft labels."
)
MORE_WEIGHTS = (
    "The output of `head` seems to go through more weights, as in a cosine head or a 1 × 1 convolution. Masked rows "
    "still train those. Make the classifier an nn.Linear or nn.Conv2d, and set head= to it."
)
UNFILTERED_HEAD = (
    "The layer {name!r} seems to be a head, and gets gradients that are not filtered. If it learns the same labels "
    "from the same features, call it in training_step and list it in `head`. Otherwise set head= to the others."
)
UNFILTERED_BATCH = "NoisyLabelFilter left a batch unfiltered, as it will any others like it. {error}"
COPIED_LABELS = (
    "The step seems to copy or convert the labels before it calls the head, so relabel=True cannot reach them. Set "
    "`indices`, so that the new labels are known before the step, or read the labels after the call."
)


def likeness(first: Tensor, second: Tensor) -> float:
    """Return the mean cosine between matching rows of two sets of centred features."""
    first, second = (X.detach().float().flatten(0, -2) for X in (first, second))
    return float(torch.cosine_similarity(first - first.mean(0), second - second.mean(0)).mean())


def are_views(first: Tensor, second: Tensor) -> bool:
    """Return whether two calls of a head seem to be on views of the same rows."""
    return first.shape == second.shape and (first.shape[:-1].numel() < 2 or likeness(first, second) > 0.3)


def seems_mixed(read: Tensor, labels: Tensor) -> bool:
    """Return whether the targets that a loss `read` are the `labels`, shuffled or blended as mixup does it."""
    targets, y = (part.double().reshape(len(labels), -1).numpy() for part in (read, labels))
    if targets.shape != y.shape:
        return (
            targets.shape[1] > 1 and np.allclose(abs(targets).sum(1), 1, atol=0.02) and kind_of(abs(targets)) == "mixed"
        )
    # Mixing keeps each column's sum, and unlike smoothing or scaling it does not keep the rows' order.
    same_sums = (abs(targets.sum(0) - y.sum(0)) <= 1e-5 * abs(y).sum(0)).all()
    return bool(same_sums and (np.diff(np.take_along_axis(targets, y.argsort(0), 0), axis=0) < 0).any())


def class_without_gradient(logits: Tensor, gradient: Tensor, y: Tensor) -> int | None:
    """Return a class that the loss skips: none of its rows gets a gradient, though the head is unsure of several."""
    unsure = logits.float().softmax(1).gather(1, y.long().clamp(0, logits.shape[1] - 1)) < 0.99
    moved, wanted, given = torch.stack([gradient.any(1), unsure[:, 0], y[:, 0]]).cpu().numpy()
    classes, counts = np.unique(given[(given >= 0) & (wanted > 0)], return_counts=True)
    idle = np.setdiff1d(classes[counts > 2], given[moved > 0])
    return int(idle[0]) if len(idle) == 1 and moved.any() else None


def constants_read(loss: Tensor, outputs: list[Any], rows: int) -> list[Tensor]:
    """Return the tensors of as many `rows` that were combined with the heads' `outputs` and take no gradient.

    Those are the loss's targets. Autograd holds them for the backward pass, whatever the precision.
    """
    saved = [
        value
        for node, _ in _nodes_after(loss, outputs)
        for value in (*getattr(node, "saved_tensors", ()), *(getattr(node, f"_saved_{name}", None) for name in SAVED))
        if isinstance(value, Tensor) and not value.requires_grad and value.shape[:1] == (rows,)
    ]
    return [value for value in saved if value.dtype != torch.bool]


def feeds_more_weights(loss: Tensor, outputs: list[Any]) -> bool:
    """Return whether a product with other weights seems to follow one of the heads' `outputs`."""
    names = (node.name() for node, weighted in _nodes_after(loss, outputs) if weighted)
    return any(word in name for name in names for word in ("Mm", "mm", "Convolution"))


def _nodes_after(loss: Tensor, outputs: list[Any]) -> Iterator[tuple[Any, bool]]:
    """Yield each node of the graph between the `outputs` and the loss, and whether it reads other weights."""
    # For each node: whether it depends on the head's output, and whether on other weights by any other path.
    found: dict[Any, tuple[bool, bool]] = {None: (False, False)} | dict.fromkeys(outputs, (True, False))
    pending = [loss.grad_fn]
    while pending:
        node: Any = pending.pop()
        if node in found:
            continue
        parents = [parent for parent, _ in node.next_functions]
        if unseen := [parent for parent in parents if parent not in found]:
            pending += [node, *unseen]
            continue
        after_head = any(found[parent][0] for parent in parents)
        weighted = any(found[parent] == (False, True) for parent in parents) or getattr(node, "variable", loss).ndim > 1
        found[node] = (after_head, weighted and not after_head)
        if after_head:
            yield node, weighted


def compares_rows(gradients: list[Tensor], labels: int) -> bool:
    """Return whether the loss is of differences between more outputs than labels. Their gradients then cancel."""
    joined = torch.cat([own.flatten() for own in gradients]).float()
    half = len(joined) // 2
    opposed = (joined[:half], joined[half:]), (joined[::2], joined[1::2])
    return len(joined) == 2 * labels and bool(joined.any()) and any(first.equal(-second) for first, second in opposed)
