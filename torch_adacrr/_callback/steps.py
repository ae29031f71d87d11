"""Checks that a training step is one whose rows can be masked at the head. Each names the cause and the way out."""

from typing import Any

import torch
from torch import Tensor

OWN_LOOP = "Or filter in your own loop, with torch_adacrr.fit and result.judge."


def check_same_rows(first: Tensor, again: Tensor) -> None:
    """A second call in one step must be on another view of the same rows, or the labels fit only one of them."""
    if first.shape == again.shape:
        first, again = (X.float().flatten(0, -2) for X in (first, again))
        if len(first) < 2 or torch.cosine_similarity(first - first.mean(0), again - again.mean(0)).mean() > 0.3:
            return
    raise ValueError(
        "`head` must see only the labelled rows in a step, but was called again on other rows. Make that call with "
        "torch.nn.functional.linear(x, head.weight, head.bias), which the filter leaves alone."
    )


def check_unmixed(logits: Tensor, gradient: Tensor, y: Tensor) -> None:
    """A cross-entropy's gradient shows the targets that it was given: under mixup, those of two rows."""
    smallest = torch.finfo(gradient.dtype).tiny
    logits, gradient = logits.float(), gradient.float()
    if y.shape[1] > 1 or logits.shape[1] <= 2:
        positive = y > 0.5 if y.shape[1] > 1 or logits.shape[1] == 1 else torch.cat([y == 0, y == 1], 1)
        against = gradient * (1 - 2 * positive.float()) < -0.2 * gradient.abs().mean()
        # A loss on the labels as given can only pull a logit away from its label if that is smoothed, and nearly met.
        unsure = (logits if y.shape[1] > 1 or logits.shape[1] == 1 else logits - logits.flip(1)).abs() < 0.5
        mixed = bool((against & unsure).sum() > 0.05 * positive.sum() + 2)
    else:
        # A gradient near underflow, as in float16, is rounded too coarsely to show the loss's scale.
        ratios = (gradient / logits.softmax(1)).where(gradient.abs() >= smallest, -torch.inf).scatter(1, y, -torch.inf)
        scale = ratios.amax(1, keepdim=True)
        second, third = (logits.softmax(1) - gradient / scale).scatter(1, y, -torch.inf).topk(2).values.T
        two_hot = (scale[:, 0] > 0) & (second > 0.02) & (second < 1.02) & (third.abs() < 0.02 * second)
        # With three classes, any target looks like that. Only mixup gives every row the same share.
        same = (second - second[two_hot].sum() / two_hot.sum()).abs() < 0.01
        mixed = bool((two_hot & (same | (logits.shape[1] > 3))).sum() > len(y) / 3 + 2)
    if mixed:
        raise ValueError(
            "`labels` must be what the loss gets, but the step blends each row's label with another's, as mixup and "
            f"CutMix do. Mix in the loader's collate function, so that the batch holds the soft labels. {OWN_LOOP}"
        )


def check_last_layer(loss: Tensor, output: Any) -> None:
    """No weights may work on the head's `output` node, as masked rows would still train those."""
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
            raise ValueError(
                "`head` must be the layer that gives the logits, but its output goes through more weights, as in a "
                "cosine head or a 1 × 1 convolution. Make the classifier an nn.Linear, and set head= to it. "
                f"{OWN_LOOP}"
            )
        found[node] = (after_head, weighted and not after_head)
