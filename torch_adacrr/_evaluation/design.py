"""Which rows to check, and each checked row's chance of having been offered.

Each row has a uniform draw, which the seed fixes, and a weight. Rows are offered in the order of draw over weight, as
in priority sampling. So the rows looked at are those whose draw is under their weight times some threshold, and that
product is their chance. Finding it takes no state but the answers.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

# With several models, this share of the checks goes to rows on which they differ. The rest measure their accuracy.
DISPUTED_SHARE = 0.7
# A row that was passed over cancels this many answers, so the sample ends where over a quarter are passed over.
GAP_COST = 3


class Disputes:
    """How many pairs of models differ on each row: of them all, and of the sets that may have been checked earlier."""

    def __init__(self, predictions: list[Tensor]) -> None:
        self.by_model = [torch.zeros_like(own, dtype=torch.int32) for own in predictions]
        self.among_first = [torch.zeros_like(self.by_model[0])]
        for later in range(1, len(predictions)):
            for earlier in range(later):
                differ = predictions[earlier] != predictions[later]
                self.by_model[earlier] += differ
                self.by_model[later] += differ
            self.among_first.append(self.among_first[-1] + self.by_model[later])

    def weights(self) -> Tensor:
        return _weights(self.among_first[-1])

    def earlier_weights(self) -> Iterator[Tensor]:
        """Yield the weights of all the models, of the first few, and of all but one. A single model's are uniform."""
        yield from map(_weights, reversed(self.among_first))
        if len(self.by_model) > 2:
            yield from (_weights(self.among_first[-1] - own) for own in self.by_model[:-1])


def chances(draws: Tensor, looked_at: Tensor, disputes: Disputes) -> Tensor:
    """Return each row's chance of being in the sample. The sample is the rows whose draw is under their chance.

    The rows may have been offered for fewer models, or for several sets in turn. All of those share the draws, so a
    row's chance is the largest that any gives it. Only the set that fits the answers best may have rows passed over.
    """
    found, best_lead, with_gaps = torch.zeros_like(draws), 0, torch.zeros_like(draws)
    first = min(len(draws), 2 * int(looked_at.sum()) + 1)
    for weights in disputes.earlier_weights() if first > 1 or looked_at.any() else ():
        keys, order = (draws / weights).topk(first, largest=False)
        keys, seen = torch.nn.functional.pad(keys, (0, 1), value=torch.inf), looked_at[order]
        leads = torch.nn.functional.pad(torch.where(seen, 1, -GAP_COST).cumsum(0), (1, 0))
        found = torch.maximum(found, weights * keys[((~seen).cumsum(0) == 0).sum()])
        if (lead := int(leads.max())) > best_lead:
            best_lead, with_gaps = lead, weights * keys[leads.argmax()]
    # The row that sets a threshold is not in the sample, however the product rounds.
    return (torch.maximum(found, with_gaps) * (1 - 1e-12)).clamp(max=1 + 1e-12)


def _weights(pairs: Tensor) -> Tensor:
    disputed = pairs.double().sqrt()
    return (1 - DISPUTED_SHARE) + DISPUTED_SHARE * disputed / disputed.mean().clamp(min=1e-12)
