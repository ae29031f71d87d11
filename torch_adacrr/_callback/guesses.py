"""Guesses at what the user's training step does. A guess may be wrong, so none stops training or drops a row."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

OTHER_ROWS = (
    "`head` seems to be called on other rows than the labelled ones too. The filter masks only its first call that "
    "lines up with the labels, and calls on other views of those rows. To be sure, make the other call with "
    "torch.nn.functional.linear(x, head.weight, head.bias), which the filter leaves alone."
)
MIXUP = (
    "The step seems to blend each row's label with another's, as mixup and CutMix do, so the head's inputs no longer "
    "match `labels`. From here on the filter masks nothing, and its suspects mean little. Mix in the loader's collate "
    "function, so that the batch holds the soft labels."
)
MORE_WEIGHTS = (
    "The output of `head` seems to go through more weights, as in a cosine head or a 1 × 1 convolution. Masked rows "
    "still train those. Make the classifier an nn.Linear or nn.Conv2d, and set head= to it."
)
NO_GRADIENT = (
    "Rows labelled {label} seem to get no gradient, as if the loss ignored them, but the filter takes them for a "
    "class. If they have no label, pass the loss's `ignore_index` to NoisyLabelFilter too."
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


def seems_mixed(logits: Tensor, gradient: Tensor, y: Tensor) -> bool:
    """Return whether a cross-entropy's gradient shows targets that are shared by exactly two classes, as under mixup.

    It takes at least four classes to tell that from label smoothing.
    """
    smallest = torch.finfo(gradient.dtype).tiny
    chances, gradient = logits.float().softmax(1), gradient.float()
    # A gradient near underflow, as in float16, is rounded too coarsely to show the loss's scale.
    ratios = (gradient / chances).where(gradient.abs() >= smallest, -torch.inf).scatter(1, y, -torch.inf)
    scale = ratios.amax(1, keepdim=True)
    second, third = (chances - gradient / scale).scatter(1, y, -torch.inf).topk(2).values.T
    two_hot = (scale[:, 0] > 0) & (second > 0.02) & (second < 1.02) & (third.abs() < 0.02 * second)
    return bool(two_hot.sum() > len(y) / 3 + 2)


def class_without_gradient(gradient: Tensor, given: np.ndarray) -> int | None:
    """Return a class of several rows none of which gets any gradient, though other rows do."""
    moved = gradient.any(1).cpu().numpy()
    classes, counts = np.unique(given[given >= 0], return_counts=True)
    idle = np.setdiff1d(classes[counts > 2], given[moved])
    return int(idle[0]) if len(idle) and moved.any() else None


def follows_old_labels(gradient: Tensor, old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether the loss still pulls most relabelled rows hard towards their `old` label."""
    by_class = gradient if gradient.shape[1] > 1 else torch.cat([-gradient, gradient], 1)
    changed = (old != new).nonzero()[0]
    pulls = -by_class.float().cpu()[changed, old[changed]]
    return bool((pulls > 0.3 * gradient.abs().max().cpu()).float().mean() > 0.5)


def feeds_more_weights(loss: Tensor, output: Any) -> bool:
    """Return whether a product with other weights seems to follow the head's `output` node."""
    # For each node: whether it depends on the head's output, and whether on other weights by any other path.
    found: dict[Any, tuple[bool, bool]] = {None: (False, False), output: (True, False)}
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
        if after_head and weighted and any(word in node.name() for word in ("Mm", "mm", "Convolution")):
            return True
        found[node] = (after_head, weighted and not after_head)
    return False
