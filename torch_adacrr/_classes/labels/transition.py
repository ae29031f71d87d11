"""How labels go wrong: flips counted on the rows whose class is surest, and shrunk where counts are few."""

import torch
from torch import Tensor

from ..._rows.rows import row_slices


def anchors(sureness: Tensor, predicted: Tensor, counted: Tensor) -> Tensor:
    """Return whether each row is an anchor: in the surer half of the `counted` rows of its `predicted` class.

    All three are `(rows, outputs)`, and `sureness` runs from 0 to 1.
    """
    classes = predicted.where(counted, -1).int()
    order = sureness.double().neg_().add_(classes, alpha=2).argsort(dim=0, stable=True)
    ordered = classes.gather(0, order).T.contiguous()
    middle = torch.searchsorted(ordered, ordered, out_int32=True)
    middle += torch.searchsorted(ordered, ordered, right=True, out_int32=True)
    surer = torch.arange(0, 2 * len(order), 2, dtype=torch.int32, device=order.device) < middle
    return torch.empty_like(counted).scatter_(0, order, surer.T) & counted


def tabulate(classes: Tensor, values: Tensor) -> Tensor:
    """Sum `(rows, outputs, classes)` values over the rows of each class, into `(outputs, classes, classes)`."""
    _, outputs, count = values.shape
    cells = classes + count * torch.arange(outputs, device=classes.device)
    table = values.new_zeros(outputs * count, count).index_add_(0, cells.flatten(), values.flatten(0, 1))
    return table.view(outputs, count, count)


def shrunk_ratio(counts: Tensor, expected: Tensor) -> Tensor:
    """Return each count over its expectation, shrunk towards 1.

    Each count is taken as Poisson, with a rate drawn from one gamma distribution. Its posterior mean is then
    `(counts + k) / (expected + k)`, and the marginal likelihood of all the counts gives `k`.
    """
    k = torch.logspace(-2, 5, 15, dtype=torch.float64, device=counts.device)[:, None]
    # A large table is read at intervals: `k` is one number, and does not need a million cells.
    every = counts.numel() // 2**15 | 1
    seen, mean = counts.flatten()[::every], expected.flatten()[::every]
    fit = ((seen + k).lgamma() - k.lgamma() + k * k.log() - (seen + k) * (mean + k).log()).sum(1)
    strength = (fit.softmax(0) @ k.log()).exp().float()
    return (counts + strength) / (expected + strength)


def estimate_transition(counts: Tensor, expected: Tensor) -> Tensor:
    """Return P(label j | class i), as `(outputs, classes, classes)`, from the anchors' `counts` by class and label.

    A flip's rate is what was `expected`, up to scale, times three factors, each shrunk to 1: the label's, the class's
    and its own. Where none was expected, there is none.
    """
    sizes, rates = counts.sum(-1, keepdim=True), expected.clone()
    rates.diagonal(dim1=1, dim2=2).zero_()
    flips = counts * (rates > 0)
    rates *= (flips.sum() + 0.5) / ((rates * sizes).sum() + 5)  # with no counts at all, one label in ten flips
    for pooled in ((0, 1), (0, 2)):
        rates *= shrunk_ratio(flips.sum(pooled, keepdim=True), (rates * sizes).sum(pooled, keepdim=True))
    rates *= shrunk_ratio(flips, rates * sizes)
    # A class must be its own likeliest label, or nothing would tie classes to their names.
    transition = rates + torch.maximum(1 - rates.sum(-1), rates.amax(-1)).diag_embed()
    return transition / transition.sum(-1, keepdim=True)


def expected_counts(classes: Tensor, masses: Tensor, given: Tensor, count: int) -> Tensor:
    """Return `(outputs, true class, label)` counts, from each row's likeliest `classes` and their `masses`."""
    outputs = torch.arange(given.shape[1], device=given.device)[:, None]
    table = masses.new_zeros(len(outputs) * count**2)
    for place in row_slices(len(given), masses.shape[1:].numel(), given.device):
        cells = (outputs * count + classes[place]) * count + given[place, :, None].clamp(min=0)
        table.index_add_(0, cells.flatten(), (masses[place] * (given[place, :, None] >= 0)).flatten())
    return table.view(-1, count, count)


def scaled_flips(transition: Tensor, scale: Tensor) -> Tensor:
    """Return the transition matrices with the odds of every flip multiplied by each output's `scale`."""
    scaled = transition * scale[:, None, None]
    scaled.diagonal(dim1=1, dim2=2).copy_(transition.diagonal(dim1=1, dim2=2))
    return scaled.div_(scaled.sum(-1, keepdim=True))
